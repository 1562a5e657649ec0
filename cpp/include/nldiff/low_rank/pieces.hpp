// The range of a field, cut into pieces on each of which functions of u are taken to be cubic.
#pragma once

#include <numeric>

#include "nldiff/detail/field.hpp"

namespace nldiff::detail {

// A piece covers just the values that it holds. So gaps in the range cost nothing, and a piece
// with one value, such as an outlier or the side of a step, is exact.
class Pieces {
  public:
    static constexpr Index order = 4;  // nodes in a piece
    using Id = std::uint16_t;

    // Piece k holds the values in [cuts[k - 1], cuts[k]); empty pieces are dropped.
    template <class T>
    Pieces(const T* values, Index size, const Interval& range, const std::vector<double>& cuts)
        : ids_(size) {
        // Most values find their piece in a table; the rest walk on from there.
        constexpr Index bins = 4096;
        const double scale = (bins - 1) / range.width();
        const auto bin_of = [&](double u) { return static_cast<Index>((u - range.lo) * scale); };
        std::vector<Id> first(bins + 1, 0);
        for (const double cut : cuts) ++first[std::clamp<Index>(bin_of(cut) + 1, 0, bins)];
        std::partial_sum(first.begin(), first.end(), first.begin());
        std::vector<double> limits = cuts;
        limits.push_back(infinity);

        // Several tallies, so that a run of cells in one piece does not wait on itself.
        constexpr Index ways = 4;
        std::vector<Tally> tallies(limits.size() * ways);
        Id* ids = ids_.data();
        for (Index i = 0; i < size; ++i) {
            const double u = values[i];
            ids[i] = 0;
            if (std::isnan(u)) continue;
            Index k = first[bin_of(u)];
            while (u >= limits[k]) ++k;
            ids[i] = static_cast<Id>(k);
            Tally& tally = tallies[k * ways + (i & (ways - 1))];
            tally.range.include({u, u});
            ++tally.cells;
        }
        number_.resize(limits.size());
        for (Index k = 0; k < ssize(limits); ++k) {
            Tally all;
            for (Index w = 0; w < ways; ++w) {
                all.range.include(tallies[k * ways + w].range);
                all.cells += tallies[k * ways + w].cells;
            }
            if (all.cells == 0) continue;
            number_[k] = static_cast<Id>(pieces_.size());
            const double half = all.range.width() / 2;
            pieces_.push_back(
                {all.range.lo + half, half > 1e-300 ? 1 / half : 0, all.range, all.cells});
        }
    }

    Index count() const { return ssize(pieces_); }
    Index node_count() const { return order * count(); }
    Index cells_in(Index piece) const { return pieces_[piece].cells; }
    Index piece_of(Index cell) const { return number_[ids_[cell]]; }

    // Where in its piece a value lies, from -1 to 1.
    double position(Index piece, double u) const {
        return (u - pieces_[piece].centre) * pieces_[piece].scale;
    }

    // For each of `count` cells from `first` on: visit(i, piece, position), or skip(i) if absent.
    template <class T, class Skip, class Visit>
    NLDIFF_INLINE void locate(const T* values, Index first, Index count, const Skip& skip,
                              const Visit& visit) const {
        // Local copies, since a vector store may alias any member.
        const Id* ids = &ids_[first];
        const Id* numbers = number_.data();
        const Piece* pieces = pieces_.data();
        for (Index i = 0; i < count; ++i) {
            const double u = values[first + i];
            if (std::isnan(u)) {
                skip(i);
            } else {
                const Index piece = numbers[ids[i]];
                visit(i, piece, (u - pieces[piece].centre) * pieces[piece].scale);
            }
        }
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
    std::vector<Id> number_;  // of each cut's piece among those that hold values
    std::vector<Piece> pieces_;
};

// Several functions of u, evaluated side by side in the lanes of vectors: a cell costs a few loads
// from its piece's row, whatever the functions are.
template <class T>
class PiecewiseTable {
  public:
    PiecewiseTable(const Pieces& pieces, Index channels)
        : channels_(channels), coefficients_(pieces.node_count() * channels, 0) {}

    // Channel c is factor times the function with these values at the nodes.
    void set(Index c, const std::vector<double>& at_nodes, double factor = 1) {
        for (Index node = 0; node < ssize(at_nodes); node += Pieces::order) {
            const auto cubic = Pieces::cubic(&at_nodes[node]);
            for (Index k = 0; k < Pieces::order; ++k) {
                coefficients_[index(node / Pieces::order, c) + k * lanes<T>] =
                    static_cast<T>(factor * cubic[k]);
            }
        }
    }

    const T* row(Index piece) const { return &coefficients_[index(piece, 0)]; }

    // The channels from c on, where c is a multiple of the lanes.
    NLDIFF_INLINE static Vec<T> evaluate(const T* row, Index c, const Vec<T>& position) {
        const T* k = row + c * Pieces::order;
        const Vec<T> high = xsimd::fma(load(k + 3 * lanes<T>), position, load(k + 2 * lanes<T>));
        return xsimd::fma(xsimd::fma(high, position, load(k + lanes<T>)), position, load(k));
    }

  private:
    Index index(Index piece, Index c) const {
        return (piece * channels_ + c - c % lanes<T>)*Pieces::order + c % lanes<T>;
    }

    Index channels_;
    Buffer<T> coefficients_;
};

}  // namespace nldiff::detail
