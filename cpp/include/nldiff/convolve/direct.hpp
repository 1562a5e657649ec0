// Convolution by the plain sum, for small stencils that are not separable.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/taps.hpp"

namespace nldiff::detail {

// The weights of a stencil in the order of the cells that they multiply, which is the reverse of
// the order of their jumps. Zeros are left out, but for short gaps within a long run.
template <class T>
struct Taps {
    // Weights for consecutive cells of a row.
    struct Run {
        Index3 offset;
        Index count;
        Index first_weight;
    };

    explicit Taps(const Stencil& stencil) {
        const Index radius = stencil.radius()[2];
        stencil.offsets().for_each_row([&](Index dz, Index dy) {
            bool started = false;
            Index gap = 0;
            for (Index dx = -radius; dx <= radius; ++dx) {
                const double weight = stencil.at(-dz, -dy, -dx);
                if (weight == 0) {
                    ++gap;
                    continue;
                }
                if (!started || gap > longest_gap) {
                    runs.push_back({{dz, dy, dx}, 0, ssize(weights)});
                    gap = 0;
                }
                weights.insert(weights.end(), gap, T(0));
                weights.push_back(static_cast<T>(weight));
                runs.back().count += gap + 1;
                started = true;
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

    double cycles() const {
        const double per_tap =
            channels_ == 1 ? cost::direct::per_tap_one_channel : cost::direct::per_tap;
        return static_cast<double>(layout_.target.size() * channels_) *
               (cost::direct::per_vector + per_tap * static_cast<double>(tap_count())) / lanes<T>;
    }

    void run(const Signal<T>& signal, const Taps<T>& taps, const Executor& executor) const {
        const Index3& r = stencil_->radius();
        const Index3 extent = layout_.target.shape();
        const Index width = extent[0] * extent[1] == 1 ? 16384 : channels_ == 1 ? 1280 : 80;
        // Cuts along z change no sum, so these may follow the threads.
        const Index planes =
            ceil_div(extent[0], executor.threads() == 1 ? 1 : 4 * executor.threads());
        const Tiling tiles(layout_.target, {even_part(extent[0], std::max(planes, 4 * r[0])),
                                            even_part(extent[1], std::max<Index>(16, 4 * r[1])),
                                            even_part(extent[2], width)});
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

    // The source passes through a ring of planes, which for a small stencil fits the first cache.
    void run_tile(const Region& tile, const Taps<T>& taps, const Signal<T>& signal,
                  const Executor& executor) const {
        const RowBlocks<T> blocks(channels_);
        const Index3& r = stencil_->radius();
        const Region halo = tile.grown(r);
        // The tile's first cell starts a cache line, so that weights with dx = 0 load whole lines.
        const Index indent = wrap(-r[2] * channels_, cache_line<T>);
        const Index pitch = padded_pitch<T>(indent + halo.extent(2) * channels_ + blocks.slack());
        const Index slots = 2 * r[0] + 1;
        Buffer<T> ring(slots * halo.extent(1) * pitch, 0);
        const auto plane = [&](Index slot) {
            return &ring[(slot < slots ? slot : slot - slots) * halo.extent(1) * pitch + indent];
        };
        const auto fill = [&](Index z, T* rows) {
            for (Index y = halo.lo[1]; y < halo.hi[1]; ++y, rows += pitch) {
                produce_padded(signal, layout_.shape, z, y, halo.lo[2], halo.hi[2], rows);
            }
        };
        for (Index slot = 0; slot + 1 < slots; ++slot) fill(halo.lo[0] + slot, plane(slot));

        Buffer<T> out(pitch);
        std::vector<const T*> lines(taps.runs.size());
        Pacer pacer(executor);
        Index oldest = 0;
        for (Index z = tile.lo[0]; z < tile.hi[0]; ++z) {
            fill(z + r[0], plane(oldest + slots - 1));
            for (std::size_t k = 0; k < lines.size(); ++k) {
                const Index3& d = taps.runs[k].offset;
                lines[k] =
                    plane(oldest + r[0] + d[0]) + (r[1] + d[1]) * pitch + (r[2] + d[2]) * channels_;
            }
            for (Index y = 0; y < tile.extent(1); ++y) {
                const auto add_runs = [&](TapSums<T>& sums, Index at) NLDIFF_INLINE {
                    for (std::size_t k = 0; k < lines.size(); ++k) {
                        const auto& run = taps.runs[k];
                        blocks.add(sums, lines[k] + y * pitch + at, &taps.weights[run.first_weight],
                                   run.count);
                    }
                };
                blocks.fill(out.data(), tile.extent(2), add_runs);
                signal.consume({z, tile.lo[1] + y, tile.lo[2], tile.extent(2)}, out.data(), 0);
                pacer.add(pitch * (1 + ssize(taps.weights)));
            }
            oldest = oldest + 1 == slots ? 0 : oldest + 1;
        }
    }

    const Stencil* stencil_;
    Layout layout_;
    Index channels_;
};

}  // namespace nldiff::detail
