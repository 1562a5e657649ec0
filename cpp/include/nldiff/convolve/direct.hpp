// Convolution by the plain sum, for small stencils that are not separable.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/taps.hpp"

namespace nldiff::detail {

template <class T>
class DirectConvolution {
  public:
    DirectConvolution(const Stencil& stencil, const Layout& layout, Index channels)
        : stencil_(&stencil), layout_(layout), channels_(channels) {}

    double cycles() const {
        const double per_tap =
            channels_ == 1 ? cost::direct::per_tap_one_channel : cost::direct::per_tap;
        return static_cast<double>(layout_.target.size() * channels_) *
               (cost::direct::per_vector + per_tap * static_cast<double>(stencil_->size())) /
               lanes<T>;
    }

    void run(const Signal<T>& signal, const Executor& executor) const {
        const Index3& r = stencil_->radius();
        std::vector<T> weights;
        std::vector<Run> runs;
        stencil_->offsets().for_each_row([&](Index dz, Index dy) {
            Index first = -r[2];
            Index last = r[2];
            while (first <= last && stencil_->at(dz, dy, first) == 0) ++first;
            while (first <= last && stencil_->at(dz, dy, last) == 0) --last;
            if (first <= last) runs.push_back({{dz, dy, first}, last - first + 1, ssize(weights)});
            for (Index dx = first; dx <= last; ++dx) {
                weights.push_back(static_cast<T>(stencil_->at(dz, dy, dx)));
            }
        });
        const Index3 extent = layout_.target.shape();
        const Index width = extent[0] * extent[1] == 1 ? 16384 : channels_ == 1 ? 640 : 80;
        const Tiling tiles(layout_.target, {even_part(extent[0], std::max<Index>(32, 4 * r[0])),
                                            even_part(extent[1], std::max<Index>(16, 4 * r[1])),
                                            even_part(extent[2], width)});
        executor.for_each(tiles.size(), [&](Index i) {
            run_tile(tiles[i], runs, weights.data(), signal, executor);
        });
    }

  private:
    // The non-zero part of one row of the stencil.
    struct Run {
        Index3 offset;
        Index count;
        Index first_weight;
    };

    void run_tile(const Region& tile, const std::vector<Run>& runs, const T* weights,
                  const Signal<T>& signal, const Executor& executor) const {
        const RowBlocks<T> blocks(channels_);
        const Region halo = tile.grown(stencil_->radius());
        const Index pitch = padded_pitch<T>(halo.extent(2) * channels_ + blocks.slack());
        Buffer<T> source(halo.extent(0) * halo.extent(1) * pitch, 0);
        const auto row = [&](Index z, Index y) {
            return &source[((z - halo.lo[0]) * halo.extent(1) + y - halo.lo[1]) * pitch];
        };
        halo.within(whole(layout_.shape)).for_each_row([&](Index z, Index y) {
            produce_padded(signal, layout_.shape, z, y, halo.lo[2], halo.hi[2], row(z, y));
        });
        Buffer<T> out(pitch);
        Pacer pacer(executor);
        tile.for_each_row([&](Index z, Index y) {
            blocks.fill(out.data(), tile.extent(2), [&](TapSums<T>& sums, Index at) NLDIFF_INLINE {
                for (const Run& run : runs) {
                    const T* line = row(z + run.offset[0], y + run.offset[1]) + at +
                                    (run.offset[2] + stencil_->radius()[2]) * channels_;
                    blocks.add(sums, line, weights + run.first_weight, run.count);
                }
            });
            signal.consume({z, y, tile.lo[2], tile.extent(2)}, out.data(), 0);
            pacer.add(pitch * stencil_->size());
        });
    }

    const Stencil* stencil_;
    Layout layout_;
    Index channels_;
};

}  // namespace nldiff::detail
