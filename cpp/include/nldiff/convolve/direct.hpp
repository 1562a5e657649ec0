// Convolution by the plain sum, for small stencils that are not separable.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/taps.hpp"

namespace nldiff::detail {

// The weights of a stencil in the order of the cells that they multiply, which is the reverse of
// the order of their jumps. Zeros are left out, but for short gaps within a run.
template <class T>
struct Taps {
    // Weights for consecutive cells along the axis.
    struct Run {
        Index3 offset;
        Index count;
        Index first_weight;
    };

    Taps(const Stencil& stencil, int axis) {
        Region starts = stencil.offsets();
        starts.hi[axis] = starts.lo[axis] + 1;
        for_each_index(starts, [&](Index3 d) {
            Index gap = longest_gap + 1;
            for (; d[axis] <= stencil.radius()[axis]; ++d[axis]) {
                const double weight = stencil.at(-d[0], -d[1], -d[2]);
                if (weight == 0) {
                    ++gap;
                    continue;
                }
                if (gap > longest_gap) {
                    runs.push_back({d, 0, ssize(weights)});
                    gap = 0;
                }
                weights.insert(weights.end(), gap, T(0));
                weights.push_back(static_cast<T>(weight));
                runs.back().count += gap + 1;
                gap = 0;
            }
        });
    }

    std::size_t bytes() const { return runs.size() * sizeof(Run) + weights.size() * sizeof(T); }

    // Starting a run costs about as much as this many weights.
    static constexpr Index longest_gap = 2;

    std::vector<Run> runs;
    std::vector<T> weights;
};

template <class T>
class DirectConvolution {
  public:
    DirectConvolution(const Stencil& stencil, const Layout& layout, Index channels)
        : stencil_(&stencil), layout_(layout), channels_(channels) {}

    // The axis along which taps share their loads. With one channel x fills the lanes, so near
    // neighbours along it have no vector in common. Runs along z do, if they are longer than 3.
    int run_axis() const {
        const bool is_deep = stencil_->radius()[0] > 1 && layout_.target.extent(0) >= tap_block;
        return channels_ == 1 && is_deep ? 0 : 2;
    }

    double cycles() const {
        const bool shares_loads = channels_ > 1 || run_axis() == 0;
        const double per_tap =
            shares_loads ? cost::direct::per_tap : cost::direct::per_tap_one_channel;
        return static_cast<double>(layout_.target.size() * channels_) *
               (cost::direct::per_vector + per_tap * static_cast<double>(tap_count())) / lanes<T>;
    }

    void run(const Signal<T>& signal, const Taps<T>& taps, const Executor& executor) const {
        const Index3& r = stencil_->radius();
        const Index3 extent = layout_.target.shape();
        // Rows are cut so that the ring of planes stays in the inner caches.
        const Index width = extent[0] * extent[1] == 1 ? 16384 : channels_ == 1 ? 1280 : 80;
        // Cuts along z change no sum, so these may follow the threads.
        const Index parts = executor.threads() == 1 ? 1 : 4 * executor.threads();
        const Index planes = std::max(ceil_div(extent[0], parts), 4 * r[0]);
        const Tiling tiles(
            layout_.target,
            {round_up(planes, block()), even_part(extent[1], std::max<Index>(16, 4 * r[1])),
             even_part(extent[2], width, channels_ == 1 ? lanes<T> : 1)});
        executor.for_each(tiles.size(),
                          [&](Index i) { run_tile(tiles[i], taps, signal, executor); });
    }

  private:
    // The zeros of a larger stencil would take too long to count at each evaluation.
    static constexpr Index most_counted = 1024;

    Index tap_count() const {
        if (stencil_->size() > most_counted) return stencil_->size();
        const Index radius = stencil_->radius()[2];
        Index zeros = 0;
        stencil_->offsets().for_each_row([&](Index dz, Index dy) {
            const double* centre = stencil_->row(dz, dy).centre;
            zeros += std::count(centre - radius, centre + radius + 1, 0.0);
        });
        return stencil_->size() - zeros;
    }

    // The planes of results that are summed at once.
    Index block() const { return run_axis() == 0 ? tap_block : 1; }

    // The source passes through a ring of planes, which starts r[0] planes before the block.
    void run_tile(const Region& tile, const Taps<T>& taps, const Signal<T>& signal,
                  const Executor& executor) const {
        const RowBlocks<T> blocks(channels_);
        const Index3& r = stencil_->radius();
        const Region halo = tile.grown(r);
        // The tile's first cell starts a cache line, so that weights with dx = 0 load whole lines.
        const Index left = round_up(r[2] * channels_, cache_line<T>);
        const Index pitch =
            padded_pitch<T>(left + (tile.extent(2) + r[2]) * channels_ + blocks.slack());
        const Index plane_size = padded_pitch<T>(halo.extent(1) * pitch);
        std::vector<T*> ring(2 * r[0] + block());
        Buffer<T> source(ssize(ring) * plane_size, 0);
        for (Index i = 0; i < ssize(ring); ++i)
            ring[i] = &source[i * plane_size + r[1] * pitch + left];

        Buffer<T> out(block() * pitch);
        Pacer pacer(executor);
        Index filled = halo.lo[0];
        for (Index z = tile.lo[0]; z < tile.hi[0]; z += block()) {
            const Index count = std::min(block(), tile.hi[0] - z);
            for (; filled < z + count + r[0]; ++filled) {
                T* row = ring[filled - z + r[0]] - r[1] * pitch - r[2] * channels_;
                for (Index y = halo.lo[1]; y < halo.hi[1]; ++y, row += pitch) {
                    produce_padded(signal, layout_.shape, filled, y, halo.lo[2], halo.hi[2], row);
                }
            }
            for (Index y = 0; y < tile.extent(1); ++y) {
                if (block() == 1) {
                    sum_along_x(taps, &ring[r[0]], y, pitch, tile.extent(2), out.data());
                } else {
                    sum_along_z(taps, &ring[r[0]], y, pitch, tile.extent(2), out.data());
                }
                for (Index i = 0; i < count; ++i) {
                    signal.consume({z + i, tile.lo[1] + y, tile.lo[2], tile.extent(2)},
                                   &out[i * pitch], 0);
                }
                pacer.add(out.size() * (1 + ssize(taps.weights)));
            }
            std::rotate(ring.begin(), ring.begin() + block(), ring.end());
        }
    }

    // Sums row y of planes[0]. Each plane points to the tile's first cell.
    void sum_along_x(const Taps<T>& taps, const T* const* planes, Index y, Index pitch, Index cells,
                     T* out) const {
        const RowBlocks<T> blocks(channels_);
        blocks.fill(out, cells, [&](TapSums<T>& sums, Index at) NLDIFF_INLINE {
            for (const auto& run : taps.runs) {
                const Index3& d = run.offset;
                blocks.add(sums, planes[d[0]] + (y + d[1]) * pitch + d[2] * channels_ + at,
                           &taps.weights[run.first_weight], run.count);
            }
        });
    }

    // Sums row y of a whole block of planes, a vector of each at a time.
    static void sum_along_z(const Taps<T>& taps, const T* const* planes, Index y, Index pitch,
                            Index cells, T* out) {
        for (Index x = 0; x < cells; x += lanes<T>) {
            TapSums<T> sums = zero_vectors<T, tap_block>();
            for (const auto& run : taps.runs) {
                const Index3& d = run.offset;
                const auto input = [first = planes + d[0], at = (y + d[1]) * pitch + d[2] + x](
                                       Index i) NLDIFF_INLINE { return load(first[i] + at); };
                add_taps(sums, input, &taps.weights[run.first_weight], 1, run.count);
            }
            NLDIFF_UNROLL
            for (int i = 0; i < tap_block; ++i) store(out + i * pitch + x, sums[i]);
        }
    }

    const Stencil* stencil_;
    Layout layout_;
    Index channels_;
};

}  // namespace nldiff::detail
