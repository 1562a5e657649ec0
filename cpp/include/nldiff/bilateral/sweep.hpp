// The inner loop of the pair sum: a row of cells against a list of neighbours.
#pragma once

#include "nldiff/bilateral/bells.hpp"

namespace nldiff::detail {

// A cell is some vectors side by side: its planes, then the sums of w K (v_k - v_j) for each of the
// image's values, then the sum of w K.
struct CellLayout {
    Index guides;
    Index values;
    Index planes;

    constexpr Index first_value() const { return planes - values; }
    constexpr Index norm() const { return planes + values; }
    constexpr Index vectors() const { return planes + values + 1; }
};

struct Neighbour {
    Index offset;  // from a cell, in vectors
    double log_weight;
};

// The cells that this many neighbours reach stay in the first cache as a sweep moves along.
inline constexpr Index most_neighbours = 48;
// Neighbours that lie side by side may be a few more, so that a run splits into fewer parts.
inline constexpr Index most_in_run = 56;

// Adds each pair to the sums of both its cells. `channels` is that of an image which guides itself,
// or 0 for any layout. The number of neighbours is even.
template <class Bell, int channels>
class RowSweep {
    using T = typename Bell::Number;
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;

  public:
    static void run(const Bell& shared, const CellLayout& any, T* cell, Index cells,
                    const Neighbour* neighbours, Index count) {
        const Bell bell = shared;  // A copy cannot alias the sums.
        std::array<Tap, most_neighbours> taps;
        for (Index k = 0; k < count; ++k)
            taps[k] = {neighbours[k].offset * n, bell.start(neighbours[k].log_weight)};
        const CellLayout layout = channels > 0 ? CellLayout{channels, channels, channels} : any;
        const Tap* const end = taps.data() + count;
        for (Index i = 0; i < cells; ++i, cell += layout.vectors() * n) {
            Sums sums;
            NLDIFF_UNROLL
            for (int c = 0; c <= channels; ++c) sums[c] = load(cell + (layout.norm() - c) * n);
            const Tap* tap = taps.data();
            for (; end - tap >= 4; tap += 4) add<4>(bell, layout, cell, tap, sums);
            if (tap != end) add<2>(bell, layout, cell, tap, sums);
            NLDIFF_UNROLL
            for (int c = 0; c <= channels; ++c) store(cell + (layout.norm() - c) * n, sums[c]);
        }
    }

  private:
    struct Tap {
        Index offset;
        typename Bell::Start start;
    };

    // The last vectors of a cell, from its end backwards. They stay in registers.
    using Sums = std::array<V, channels + 1>;

    // Each stage takes all the taps in turn, so that the processor finds independent work nearby.
    template <int taps>
    NLDIFF_INLINE static void add(const Bell& bell, const CellLayout& layout, T* cell,
                                  const Tap* tap, Sums& sums) {
        std::array<T*, taps> other;
        std::array<V, taps> weight;
        std::array<V, taps> d;
        const auto differences = [&](Index plane) NLDIFF_INLINE {
            const V own = load(cell + plane * n);
            NLDIFF_UNROLL
            for (int k = 0; k < taps; ++k) d[k] = bell.difference(own, load(other[k] + plane * n));
        };
        const auto narrow = [&](Index guide) NLDIFF_INLINE {
            differences(guide);
            NLDIFF_UNROLL
            for (int k = 0; k < taps; ++k) weight[k] = bell.narrowed(weight[k], d[k]);
        };
        const auto exchange = [&](Index value, V& ours) NLDIFF_INLINE {
            NLDIFF_UNROLL
            for (int k = 0; k < taps; ++k)
                bell.exchange(weight[k], d[k], ours, other[k] + (layout.planes + value) * n);
        };
        NLDIFF_UNROLL
        for (int k = 0; k < taps; ++k) {
            other[k] = cell + tap[k].offset;
            weight[k] = bell.exponent(tap[k].start);
        }
        if constexpr (channels > 0) {
            NLDIFF_UNROLL
            for (int c = 0; c < channels; ++c) narrow(c);
        } else {
            for (Index c = 0; c < layout.guides; ++c) narrow(c);
        }
        bell.weigh(weight);
        if constexpr (channels > 0) {
            NLDIFF_UNROLL
            for (int c = channels - 1; c >= 0; --c) {
                if (c < channels - 1) differences(c);
                exchange(c, sums[channels - c]);
            }
        } else {
            for (Index c = 0; c < layout.values; ++c) {
                V ours = load(cell + (layout.planes + c) * n);
                differences(layout.first_value() + c);
                exchange(c, ours);
                store(cell + (layout.planes + c) * n, ours);
            }
        }
        NLDIFF_UNROLL
        for (int k = 0; k < taps; ++k) {
            T* theirs = other[k] + layout.norm() * n;
            const V share = bell.share_of_norm(weight[k]);
            sums[0] += share;
            store(theirs, share + load(theirs));
        }
    }
};

}  // namespace nldiff::detail
