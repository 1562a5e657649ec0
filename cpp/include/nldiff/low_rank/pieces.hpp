// The range of a field, cut into pieces on each of which functions of u are taken to be cubic.
#pragma once

#include <numeric>

#include "nldiff/detail/field.hpp"
#include "nldiff/detail/parallel.hpp"

namespace nldiff::detail {

// A piece covers just the values that it holds. So gaps in the range cost nothing, and a piece
// with one value, such as an outlier or the side of a step, is exact.
class Pieces {
  public:
    static constexpr Index order = 4;  // nodes in a piece
    using Id = std::uint16_t;
    // The reciprocal of a smaller width could overflow.
    static constexpr double narrowest_range = 1e-290;

    // Piece k holds the values in [cuts[k - 1], cuts[k]); empty pieces are dropped.
    template <class T>
    Pieces(const T* values, Index size, const Interval& range, const std::vector<double>& cuts,
           const Executor& executor = Executor())
        : ids_(size) {
        // Most values find their piece in a table; the rest walk on from there.
        constexpr Index bins = 4096;
        const double scale = range.width() > narrowest_range ? (bins - 1) / range.width() : 0;
        const auto bin_of = [lo = range.lo, scale](double u) {
            return static_cast<Index>((u - lo) * scale);
        };
        std::vector<Id> first(bins + 1, 0);
        for (const double cut : cuts) ++first[std::clamp<Index>(bin_of(cut) + 1, 0, bins)];
        std::partial_sum(first.begin(), first.end(), first.begin());
        std::vector<double> limits = cuts;
        limits.push_back(infinity);

        // Each piece has several tallies, so that a run of cells in one piece does not wait on
        // itself.
        constexpr Index ways = 4;
        // Each thread has its own too. They add up to the same however the cells are shared out.
        const Executor threads =
            executor.for_cost(cost::low_rank::setup_per_cell * static_cast<double>(size));
        const Index per_thread = ssize(limits) * ways;
        std::vector<Tally> all_tallies(per_thread * threads.threads());
        Id* ids = ids_.data();
        const Index share = round_up(ceil_div(size, threads.threads()), run);
        threads.for_each(threads.threads(), [&](Index thread) {
            // The loop holds copies of what it needs, since a tally may alias any double.
            Tally* const tallies = &all_tallies[thread * per_thread];
            const auto sort_in = [=, bin_starts = first.data(), ends = limits.data(),
                                  none = ssize(limits)](Index i) NLDIFF_INLINE {
                const double u = values[i];
                Index k = none;
                if (!std::isnan(u)) {
                    for (k = bin_starts[bin_of(u)]; u >= ends[k];) ++k;
                    Tally& tally = tallies[k * ways + (i & (ways - 1))];
                    tally.range.include({u, u});
                    ++tally.cells;
                }
                ids[i] = static_cast<Id>(k);
                return k;
            };
            const Index last = std::min((thread + 1) * share, size);
            for (Index start = thread * share; start < last; start += run) {
                const Index end = std::min(start + run, last);
                // In a smooth field, most runs lie within what one piece has held so far.
                if (const Index k = sort_in(start); end - start == run && k < ssize(limits)) {
                    Tally& tally = tallies[k * ways];
                    if (all_within(values + start, tally.range)) {
                        std::fill_n(ids + start, run, static_cast<Id>(k));
                        tally.cells += run - 1;
                        continue;
                    }
                }
                for (Index i = start + 1; i < end; ++i) sort_in(i);
            }
        });
        std::vector<Id> numbers;
        for (Index k = 0; k < ssize(limits); ++k) {
            Tally all;
            for (Index w = 0; w < ways * threads.threads(); ++w) {
                const Tally& tally = all_tallies[w / ways * per_thread + k * ways + w % ways];
                all.range.include(tally.range);
                all.cells += tally.cells;
            }
            numbers.push_back(static_cast<Id>(count()));
            const double half = all.range.width() / 2;
            if (all.cells > 0)
                pieces_.push_back(
                    {all.range.lo + half, half > 1e-300 ? 1 / half : 0, all.range, all.cells});
        }
        numbers.push_back(static_cast<Id>(count()));
        for (Index i = 0; i < size && count() < ssize(limits); ++i) ids[i] = numbers[ids[i]];
    }

    // The piece of each cell; an absent one has count().
    const Id* ids() const { return ids_.data(); }

    Index count() const { return ssize(pieces_); }
    Index node_count() const { return order * count(); }
    Index cells_in(Index piece) const { return pieces_[piece].cells; }

    // Where in its piece a value lies, from -1 to 1.
    double position(Index piece, double u) const {
        return (u - pieces_[piece].centre) * pieces_[piece].scale;
    }

    // The position of each cell; an absent one has 0.
    template <class T, class Value>
    Buffer<T> positions(const Value* values, const Executor& executor = Executor()) const {
        Buffer<T> all(ids_.size());
        std::vector<std::pair<double, double>> maps;
        maps.reserve(pieces_.size() + 1);
        for (const Piece& piece : pieces_) maps.emplace_back(piece.centre, piece.scale);
        maps.emplace_back(0, 0);
        executor.for_pass(all.size()).for_each_part(all.size(), [&](Index first, Index cells) {
            const Id* ids = ids_.data();
            const auto* of_piece = maps.data();
            T* const out = all.data();
            const Index end = first + cells;
            for (Index i = first; i < end; ++i) {
                const auto [centre, scale] = of_piece[ids[i]];
                out[i] = static_cast<T>((values[i] - centre) * scale);
            }
            map(out + first, cells, [](const Vec<T>& t) { return zero_if_absent(t); }, out + first);
        });
        return all;
    }

    // The nodes are at -1, -1/2, 1/2 and 1.
    std::vector<double> nodes() const {
        std::vector<double> all;
        for (const Piece& piece : pieces_) {
            const double quarter = piece.range.width() / 4;
            const auto [lo, hi] = piece.range;
            all.insert(all.end(), {lo, lo + quarter, hi - quarter, hi});
        }
        return all;
    }

    // The coefficients of the cubic through the values at one piece's nodes.
    static std::array<double, order> cubic(const double* at) {
        const double outer_even = (at[3] + at[0]) / 2;
        const double inner_even = (at[2] + at[1]) / 2;
        const double outer_odd = (at[3] - at[0]) / 2;
        const double inner_odd = at[2] - at[1];
        const double square = (outer_even - inner_even) * (4.0 / 3);
        const double cube = (outer_odd - inner_odd) * (4.0 / 3);
        return {outer_even - square, outer_odd - cube, square, cube};
    }

  private:
    static constexpr Index run = 16;  // cells that are tested together

    template <class T>
    static bool all_within(const T* values, const Interval& range) {
        const Vec<T> lo(static_cast<T>(range.lo));
        const Vec<T> hi(static_cast<T>(range.hi));
        xsimd::batch_bool<T> within(true);
        for (Index i = 0; i < run; i += lanes<T>) {
            const Vec<T> u = load(values + i);
            within = within && u >= lo && u <= hi;
        }
        return xsimd::all(within);
    }

    struct Tally {
        Interval range;
        Index cells = 0;
    };

    struct Piece {
        double centre;
        double scale;
        Interval range;
        Index cells;
    };

    Buffer<Id> ids_;
    std::vector<Piece> pieces_;
};

}  // namespace nldiff::detail
