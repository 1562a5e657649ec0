// The inner loop of the pair sum for wide windows on three channels.
#pragma once

#include "nldiff/bilateral/sweep.hpp"

namespace nldiff::detail {

// A sweep may touch this many cells beyond its last neighbour, with weights of 0.
inline constexpr Index run_overshoot = 4;

// As RowSweep, for neighbours that lie side by side in one row. A few cells in turn keep their
// weights, and each neighbour's sums are then loaded and stored once for all of them. To spare the
// differences, the sums are of w K v_k, and so they must not be much larger than their changes.
template <class Bell>
class RunSweep {
    using T = typename Bell::Number;
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;

  public:
    static constexpr int channels = 3;

    static void run(const Bell& shared, const CellLayout&, T* cell, Index cells,
                    const Neighbour* neighbours, Index count) {
        const Bell bell = shared;  // A copy cannot alias the sums.
        const Index taps = round_up(count, group);
        std::array<V, room> starts;
        for (Index k = 0; k < taps; ++k)
            starts[k] = V(bell.start(k < count ? neighbours[k].log_weight : -infinity));
        // Row u holds the weights of the u-th cell of a block, from place u on.
        std::array<std::array<V, room>, block> weights;
        std::memset(static_cast<void*>(&weights), 0, sizeof weights);
        const Index offset = neighbours[0].offset * n;
        for (Index i = 0; i < cells; i += block, cell += block * step) {
            for (Index u = 0; u < block; ++u) {
                T* const own = cell + u * step;
                if (i + u < cells) {
                    gather(bell, own, own + offset, starts.data(), taps, &weights[u][u]);
                } else {
                    std::memset(static_cast<void*>(&weights[u]), 0, sizeof weights[u]);
                }
            }
            scatter(cell, cell + offset, weights, count + block - 1);
        }
    }

  private:
    static constexpr Index step = (2 * channels + 1) * n;  // from a cell to the next
    static constexpr Index group = 4;  // neighbours whose weights are made together
    static constexpr Index block = 5;  // cells that a neighbour takes in together
    static constexpr Index room = round_up(most_in_run, group) + block - 1;
    static_assert(std::max(group, block) - 1 <= run_overshoot);

    // The sums of each channel, and then the norm.
    using Sums = std::array<V, channels + 1>;

    NLDIFF_INLINE static Sums sums_of(const T* cell) {
        Sums sums;
        NLDIFF_UNROLL
        for (int c = 0; c <= channels; ++c) sums[c] = load(cell + (channels + c) * n);
        return sums;
    }
    NLDIFF_INLINE static void set_sums(T* cell, const Sums& sums) {
        NLDIFF_UNROLL
        for (int c = 0; c <= channels; ++c) store(cell + (channels + c) * n, sums[c]);
    }

    // Adds the neighbours to one cell, and keeps their weights.
    NLDIFF_INLINE static void gather(const Bell& bell, T* own, const T* other, const V* starts,
                                     Index taps, V* weights) {
        Sums sums = sums_of(own);
        for (Index first = 0; first < taps; first += group, other += group * step) {
            std::array<V, group> weight;
            NLDIFF_UNROLL
            for (int c = 0; c < channels; ++c) {
                const V value = load(own + c * n);
                NLDIFF_UNROLL
                for (Index k = 0; k < group; ++k)
                    weight[k] = bell.narrowed(c == 0 ? starts[first + k] : weight[k],
                                              value - load(other + k * step + c * n));
            }
            bell.weigh(weight);
            // The values are loaded again, since the registers cannot hold them.
            const T* const again = disguised(other);
            NLDIFF_UNROLL
            for (Index k = 0; k < group; ++k) {
                NLDIFF_UNROLL
                for (int c = 0; c < channels; ++c)
                    sums[c] = xsimd::fma(weight[k], load(again + k * step + c * n), sums[c]);
                sums[channels] += weight[k];
                weights[first + k] = weight[k];
            }
        }
        set_sums(own, sums);
    }

    // Adds a block of cells to each of their neighbours.
    NLDIFF_INLINE static void scatter(const T* own, T* other,
                                      const std::array<std::array<V, room>, block>& weights,
                                      Index count) {
        std::array<V, block * channels> values;
        NLDIFF_UNROLL
        for (Index i = 0; i < block * channels; ++i)
            values[i] = load(own + i / channels * step + i % channels * n);
        for (Index k = 0; k < count; ++k, other += step) {
            Sums sums = sums_of(other);
            NLDIFF_UNROLL
            for (Index u = 0; u < block; ++u) {
                const V weight = in_order(weights[u][k]);
                NLDIFF_UNROLL
                for (int c = 0; c < channels; ++c)
                    sums[c] = xsimd::fma(weight, values[u * channels + c], sums[c]);
                sums[channels] += weight;
            }
            set_sums(other, sums);
        }
    }
};

}  // namespace nldiff::detail
