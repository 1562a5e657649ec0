// Approximate convolution with a wide Gaussian, through a coarse grid.
#pragma once

#include "nldiff/convolve/coarse_axis.hpp"
#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

template <class T>
class CoarseConvolution {
  public:
    // Nothing, unless the stencil is within `error` of a whole Gaussian on two or three axes.
    // `error` bounds the sum of the errors of the weights, as a share of their sum.
    static std::optional<CoarseConvolution> plan(const Stencil& stencil, const Layout& layout,
                                                 Index channels, double error) {
        const Index3& radius = stencil.radius();
        const auto& gaussian = stencil.gaussian();
        if (!gaussian || radius[0] == 0 || radius[2] == 0) return std::nullopt;
        for (int a = 0; a < 3; ++a) {
            const GaussianProfile& profile = (*gaussian)[a];
            if (radius[a] == 0) continue;
            if (profile.sigma < 1) return std::nullopt;
            error -= std::erfc((profile.reach + 0.5) / (profile.sigma * std::sqrt(2.0)));
        }
        if (error < 100 * std::numeric_limits<T>::epsilon()) return std::nullopt;
        const double share = std::min(error / (radius[1] == 0 ? 2 : 3), 1e-3);
        const auto nodes = [&](int a) {
            return CoarseNodes(stencil, (*gaussian)[a], layout, a, share);
        };
        return CoarseConvolution({nodes(0), nodes(1), nodes(2)}, layout.target, channels);
    }

    double cycles() const {
        auto cells = static_cast<double>(source_.size() + target_.size());
        double total = 0;
        double setup = 0;
        for (int a = 2; a >= 0; --a) {
            const double taps = nodes_[a].nodes_per_cell();
            const auto extent = static_cast<double>(source_.extent(a));
            const double ratio = nodes_[a].approximate_count() / extent;
            const bool scalar = a == 2 && channels_ == 1;
            total +=
                cells * (scalar ? 2 * taps + 25 * lanes<T> * ratio : 2 + 0.75 * taps + 4 * ratio);
            setup += 60 * extent * taps;
            cells *= ratio;
        }
        return total * static_cast<double>(channels_) / lanes<T> + setup;
    }

    void run(const Signal<T>& signal, const Executor& executor) const {
        const CoarseAxis<T> along_z(nodes_[0], false);
        const CoarseAxis<T> along_y(nodes_[1], false);
        const CoarseAxis<T> along_x(nodes_[2], channels_ == 1);
        const Index row_values = round_up(nodes_[2].count() * channels_, lanes<T>);
        const Index plane_values = nodes_[1].count() * row_values;
        const Index plane_pitch = padded_pitch<T>(plane_values);
        const bool flat = nodes_[1].count() == 1 && nodes_[1].weight(0, 0) == 1;
        Buffer<T> planes(source_.extent(0) * plane_pitch);

        const auto for_each_plane = [&](const Region& region, const auto& task) {
            const Index batch = ceil_div(1 << 13, region.extent(1) * region.extent(2));
            executor.for_each(ceil_div(region.extent(0), batch), [&](Index i) {
                Buffer<T> line(region.extent(2) * channels_);
                Buffer<T> rows(flat ? 0 : region.extent(1) * row_values);
                for (Index z = i * batch; z < std::min((i + 1) * batch, region.extent(0)); ++z) {
                    T* plane = &planes[z * plane_pitch];
                    task(region.lo[0] + z, line.data(), flat ? plane : rows.data(), plane);
                }
            });
        };

        for_each_plane(source_, [&](Index z, T* line, T* rows, T* plane) {
            for (Index y = 0; y < source_.extent(1); ++y) {
                signal.produce({z, source_.lo[1] + y, source_.lo[2], source_.extent(2)}, line);
                T* row = rows + y * row_values;
                store(row + row_values - lanes<T>, Vec<T>(0));
                along_x.down(line, row, channels_, channels_);
                along_x.fold(row, channels_);
            }
            if (flat) return;
            along_y.down(rows, plane, row_values, row_values);
            along_y.fold(plane, row_values);
        });

        Buffer<T> coarse(nodes_[0].count() * plane_pitch, 0);
        const auto for_each_strip = [&](const auto& task) {
            constexpr Index strip = 12 * lanes<T>;
            executor.for_each(ceil_div(plane_values, strip), [&](Index i) {
                task(i * strip, std::min(strip, plane_values - i * strip));
            });
        };
        for_each_strip(
            [&](Index x, Index n) { along_z.down(&planes[x], &coarse[x], plane_pitch, n); });
        along_z.fold(coarse.data(), plane_pitch);
        for_each_strip(
            [&](Index x, Index n) { along_z.up(&coarse[x], &planes[x], plane_pitch, n); });

        for_each_plane(target_, [&](Index z, T* line, T* rows, T* plane) {
            if (!flat) along_y.up(plane, rows, row_values, row_values);
            for (Index y = 0; y < target_.extent(1); ++y) {
                along_x.up(rows + y * row_values, line, channels_, channels_);
                signal.consume({z, target_.lo[1] + y, target_.lo[2], target_.extent(2)}, line, 0);
            }
        });
    }

  private:
    CoarseConvolution(const std::array<CoarseNodes, 3>& nodes, const Region& target, Index channels)
        : nodes_(nodes), target_(target), channels_(channels) {
        for (int a = 0; a < 3; ++a) std::tie(source_.lo[a], source_.hi[a]) = nodes[a].source();
    }

    std::array<CoarseNodes, 3> nodes_;
    Region source_;
    Region target_;
    Index channels_;
};

}  // namespace nldiff::detail
