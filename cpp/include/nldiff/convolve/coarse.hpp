// Approximate convolution with a wide Gaussian, through a coarse grid.
#pragma once

#include "nldiff/convolve/coarse_axis.hpp"
#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/transpose.hpp"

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
        if (error < 4 * std::numeric_limits<T>::epsilon()) return std::nullopt;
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
            const bool transposes = a == 2 && channels_ == 1;
            total +=
                cells * (transposes ? 12 + 1.2 * taps + 12 * ratio : 2 + 0.9 * taps + 4 * ratio);
            setup += 80 * extent * taps;
            cells *= ratio;
        }
        return total * static_cast<double>(channels_) / lanes<T> + setup;
    }

    void run(const Signal<T>& signal, const Executor& executor) const {
        const CoarseAxis<T> along_z(nodes_[0]);
        const CoarseAxis<T> along_y(nodes_[1]);
        const CoarseAxis<T> along_x(nodes_[2]);
        const Index row_values = round_up(nodes_[2].count() * channels_, lanes<T>);
        const Index plane_values = nodes_[1].count() * row_values;
        const Index plane_pitch = padded_pitch<T>(plane_values);
        const bool flat = nodes_[1].count() == 1 && nodes_[1].weight(0, 0) == 1;
        Buffer<T> planes(source_.extent(0) * plane_pitch);

        // task(cells, plane): a plane of the region, or a few if each is a single row.
        const auto for_each_slice = [&](const Region& region, const auto& task) {
            const Tiling slices(region,
                                {flat ? 2 * lanes<T> : 1, region.extent(1), region.extent(2)});
            executor.for_each(slices.size(), [&](Index i) {
                task(slices[i], &planes[(slices[i].lo[0] - region.lo[0]) * plane_pitch]);
            });
        };

        for_each_slice(source_, [&](const Region& cells, T* plane) {
            if (flat) return rows_down(along_x, cells, signal, plane, plane_pitch);
            Buffer<T> rows(cells.extent(1) * row_values);
            rows_down(along_x, cells, signal, rows.data(), row_values);
            along_y.down(rows.data(), plane, row_values, row_values);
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

        for_each_slice(target_, [&](const Region& cells, T* plane) {
            if (flat) return rows_up(along_x, cells, signal, plane, plane_pitch);
            Buffer<T> rows(cells.extent(1) * row_values);
            along_y.up(plane, rows.data(), row_values, row_values);
            rows_up(along_x, cells, signal, rows.data(), row_values);
        });
    }

  private:
    static Segment row_of(const Region& cells, Index i) {
        return {cells.lo[0] + i / cells.extent(1), cells.lo[1] + i % cells.extent(1), cells.lo[2],
                cells.extent(2)};
    }

    // A single channel cannot fill a vector along x, so then a group of rows does, transposed.
    void rows_down(const CoarseAxis<T>& axis, const Region& cells, const Signal<T>& signal, T* out,
                   Index pitch) const {
        const Index rows = cells.extent(0) * cells.extent(1);
        if (channels_ > 1) {
            Buffer<T> line(cells.extent(2) * channels_);
            for (Index i = 0; i < rows; ++i) {
                signal.produce(row_of(cells, i), line.data());
                axis.down(line.data(), out + i * pitch, channels_, channels_);
                axis.fold(out + i * pitch, channels_);
            }
            return;
        }
        RowGroup group(cells.extent(2), nodes_[2].count());
        for (Index first = 0; first < rows; first += lanes<T>) {
            const Index live = std::min(lanes<T>, rows - first);
            for (Index l = 0; l < live; ++l) signal.produce(row_of(cells, first + l), group.row(l));
            rows_to_lanes(group.row(0), group.pitch, live, cells.extent(2), group.fine.data());
            axis.down(group.fine.data(), group.coarse.data(), lanes<T>, lanes<T>);
            axis.fold(group.coarse.data(), lanes<T>);
            lanes_to_rows(group.coarse.data(), nodes_[2].count(), live, out + first * pitch, pitch);
        }
    }

    void rows_up(const CoarseAxis<T>& axis, const Region& cells, const Signal<T>& signal,
                 const T* in, Index pitch) const {
        const Index rows = cells.extent(0) * cells.extent(1);
        if (channels_ > 1) {
            Buffer<T> line(cells.extent(2) * channels_);
            for (Index i = 0; i < rows; ++i) {
                axis.up(in + i * pitch, line.data(), channels_, channels_);
                signal.consume(row_of(cells, i), line.data(), 0);
            }
            return;
        }
        RowGroup group(cells.extent(2), nodes_[2].count());
        for (Index first = 0; first < rows; first += lanes<T>) {
            const Index live = std::min(lanes<T>, rows - first);
            rows_to_lanes(in + first * pitch, pitch, live, nodes_[2].count(), group.coarse.data());
            axis.up(group.coarse.data(), group.fine.data(), lanes<T>, lanes<T>);
            lanes_to_rows(group.fine.data(), cells.extent(2), live, group.row(0), group.pitch);
            for (Index l = 0; l < live; ++l)
                signal.consume(row_of(cells, first + l), group.row(l), 0);
        }
    }

    struct RowGroup {
        RowGroup(Index cells, Index nodes)
            : pitch(padded_pitch<T>(cells)),
              rows(lanes<T> * pitch),
              fine(lanes<T> * pitch),
              coarse(lanes<T> * padded_pitch<T>(nodes)) {}

        T* row(Index l) { return &rows[l * pitch]; }

        Index pitch;
        Buffer<T> rows, fine, coarse;
    };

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
