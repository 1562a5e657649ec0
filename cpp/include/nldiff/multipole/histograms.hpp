// Local histograms: the passes between the cells of a bin and the nodes of the coarse grid.
#pragma once

#include "nldiff/multipole/bins.hpp"

namespace nldiff::detail::multipole {

// `order` numbers at each node of some rows along z. A vector holds one of them at neighbouring
// nodes along x, which make a column. The array is indexed by column, then z, then y, then number.
template <class T>
struct NodeArray {
    T* data;
    Index origin;  // where column 0 would lie, since the first few may be left out
    Index first_row;
    Index last_row;
    Index column_size;

    T* column(Index i) const { return data + (origin + i * column_size); }
};

template <class T, int order>
class Histograms {
  public:
    static constexpr Index node_size = order * lanes<T>;

    Histograms(const Gridding& gridding, const Region& source, const Region& target)
        : places_(source.shape()),
          along_z_(gridding, 0, source, target, 1),
          along_y_(gridding, 1, source, target, 1),
          along_x_(gridding, 2, source, target, lanes<T>) {}

    const NodeAxis<T>& along_z() const { return along_z_; }
    const NodeAxis<T>& along_x() const { return along_x_; }
    Index column_size(Index rows) const { return rows * along_y_.groups() * node_size; }

    // Adds `weight` times the powers of position(i) at the nodes around each of the cells.
    template <class Position>
    void spread(const Place* cells, Index count, const Position& position, T weight,
                const NodeArray<T> nodes) const {
        for_each_run(
            cells, count,
            [&](Index first, Index last, Index column, Index part, auto columns) NLDIFF_INLINE {
                constexpr int width = decltype(columns)::value;
                Block<width> moments = zero_vectors<T, width * order>();
                for (Index i = first; i < last; ++i) {
                    const T* bell = along_x_.bell(places_.x(cells[i])) + part;
                    const Vec<T> t(position(i));
                    NLDIFF_UNROLL
                    for (int c = 0; c < width; ++c) {
                        Vec<T> term = load(bell + c * lanes<T>);
                        NLDIFF_UNROLL
                        for (int k = 0; k < order; ++k, term *= t) moments[c * order + k] += term;
                    }
                }
                for_each_node(cells[first], nodes, column, [&](T* node, T across) NLDIFF_INLINE {
                    const Vec<T> factor(across * weight);
                    NLDIFF_UNROLL
                    for (int k = 0; k < width * order; ++k) {
                        T* moment = node + k / order * nodes.column_size + k % order * lanes<T>;
                        store(moment, xsimd::fma(factor, moments[k], load(moment)));
                    }
                });
            });
    }

    // Adds to sums[i] the polynomials at the nodes around each of the cells, at position(i).
    template <class Position>
    void read(const Place* cells, Index count, const Position& position, const NodeArray<T> nodes,
              T* sums) const {
        for_each_run(
            cells, count,
            [&](Index first, Index last, Index column, Index part, auto columns) NLDIFF_INLINE {
                constexpr int width = decltype(columns)::value;
                Block<width> terms = zero_vectors<T, width * order>();
                for_each_node(
                    cells[first], nodes, column, [&](const T* node, T across) NLDIFF_INLINE {
                        NLDIFF_UNROLL
                        for (int k = 0; k < width * order; ++k) {
                            const T* term =
                                node + k / order * nodes.column_size + k % order * lanes<T>;
                            terms[k] = xsimd::fma(Vec<T>(across), load(term), terms[k]);
                        }
                    });
                for (Index i = first; i < last; ++i) {
                    const T* bell = along_x_.bell(places_.x(cells[i])) + part;
                    const Vec<T> t(position(i));
                    Vec<T> total(0);
                    NLDIFF_UNROLL
                    for (int c = 0; c < width; ++c) {
                        Vec<T> value = terms[c * order + order - 1];
                        NLDIFF_UNROLL
                        for (int k = order - 2; k >= 0; --k)
                            value = xsimd::fma(value, t, terms[c * order + k]);
                        total = xsimd::fma(value, load(bell + c * lanes<T>), total);
                    }
                    sums[i] += xsimd::reduce_add(total);
                }
            });
    }

    // Reads at one cell and then spreads it, in one pass. Only for order 1.
    NLDIFF_INLINE T read_and_spread(Place cell, T weight, const NodeArray<T> nodes) const {
        Vec<T> total(0);
        for_each_run(&cell, 1,
                     [&](Index, Index, Index column, Index part, auto columns) NLDIFF_INLINE {
                         constexpr int width = decltype(columns)::value;
                         const T* bell = along_x_.bell(places_.x(cell)) + part;
                         Block<width> terms = zero_vectors<T, width * order>();
                         Block<width> own;
                         NLDIFF_UNROLL
                         for (int c = 0; c < width; ++c)
                             own[c] = weight * load(bell + c * lanes<T>);
                         for_each_node(cell, nodes, column, [&](T* node, T across) NLDIFF_INLINE {
                             NLDIFF_UNROLL
                             for (int c = 0; c < width; ++c) {
                                 const Vec<T> term = load(node + c * nodes.column_size);
                                 terms[c] = xsimd::fma(Vec<T>(across), term, terms[c]);
                                 store(node + c * nodes.column_size,
                                       xsimd::fma(Vec<T>(across), own[c], term));
                             }
                         });
                         NLDIFF_UNROLL
                         for (int c = 0; c < width; ++c)
                             total = xsimd::fma(terms[c], load(bell + c * lanes<T>), total);
                     });
        return xsimd::reduce_add(total);
    }

  private:
    template <int width>
    using Block = std::array<Vec<T>, std::size_t{width} * order>;

    // Cells of one row that start in the same column share their pass over z and y. This calls
    // visit(first, last, column, its place in the cells' bells, width) for each such run of cells,
    // and for the run's columns one or two at a time.
    template <class Visit>
    NLDIFF_INLINE void for_each_run(const Place* cells, Index count, const Visit& visit) const {
        for (Index first = 0, last = 0; first < count; first = last) {
            const Index x = places_.x(cells[first]);
            const Place end = cells[first] + static_cast<Place>(along_x_.end_of_run(x) - x);
            last = first + 1;
            while (last < count && cells[last] < end) ++last;
            const Index lo = along_x_.window(x).first;
            const Index hi = along_x_.window(places_.x(cells[last - 1])).last;
            Index column = lo;
            for (; column + 1 < hi; column += 2)
                visit(first, last, column, (column - lo) * lanes<T>,
                      std::integral_constant<int, 2>());
            if (column < hi)
                visit(first, last, column, (column - lo) * lanes<T>,
                      std::integral_constant<int, 1>());
        }
    }

    // Calls visit(node, bell along z and y) for the nodes of one column around a cell.
    template <class Visit>
    NLDIFF_INLINE void for_each_node(Place cell, const NodeArray<T>& nodes, Index column,
                                     const Visit& visit) const {
        const auto z = along_z_.window(places_.z(cell));
        const Index top = std::max<Index>(z.first, nodes.first_row);
        const Index rows = std::min<Index>(z.last, nodes.last_row) - top;
        const T* bell_z = along_z_.bell(places_.z(cell)) + (top - z.first);
        const Index row_size = along_y_.groups() * node_size;
        T* row = nodes.column(column) + (top - nodes.first_row) * row_size;
        if (row_size == node_size) {
            for (Index r = 0; r < rows; ++r) visit(row + r * node_size, bell_z[r]);
            return;
        }
        const auto y = along_y_.window(places_.y(cell));
        const T* bell_y = along_y_.bell(places_.y(cell));
        for (Index r = 0; r < rows; ++r, row += row_size) {
            const T outer = bell_z[r];
            for (Index k = y.first; k < y.last; ++k)
                visit(row + k * node_size, outer * bell_y[k - y.first]);
        }
    }

    Places places_;
    NodeAxis<T> along_z_;
    NodeAxis<T> along_y_;
    NodeAxis<T> along_x_;
};

}  // namespace nldiff::detail::multipole
