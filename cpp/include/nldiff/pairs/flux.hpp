// The sum of w A(u_k - u_j) over neighbours, for the range kernels that have a vector form.
#pragma once

#include "nldiff/pairs/tiled.hpp"
#include "nldiff/range.hpp"

namespace nldiff::detail {

// A is odd, so what one cell of a pair gains the other loses.
template <class T, class Range>
struct FluxPair {
    static constexpr int arrays = 1;
    static constexpr int rows = (Range::cycles > 5 ? 1 : 2) * (many_registers ? 4 : 2);
    using Values = std::array<Vec<T>, 1>;

    const Range* range;

    template <bool gaps>
    NLDIFF_INLINE void add(const Vec<T>& weight, const Values& cell, const Values& neighbour,
                           Values& ours, Values& theirs) const {
        Vec<T> difference = neighbour[0] - cell[0];
        if constexpr (gaps) difference = zero_if_absent(difference);
        const Vec<T> flux = (*range)(difference);
        ours[0] = xsimd::fma(weight, flux, ours[0]);
        theirs[0] = xsimd::fnma(weight, flux, theirs[0]);
    }
};

// Changes to the exact sum that make it cheaper.
struct Rounding {
    double offset = 0;      // subtracted from the values before they are rounded to T
    double negligible = 0;  // weights up to this may be dropped
};

// A PairRows::add that adds the first array of sums to `out`.
template <class T>
auto add_rows_to(const Field& field, double* out) {
    return [&field, out](const Segment& cells, const T* row, Index) {
        double* sums = out + field.target.offset(cells.z, cells.y, cells.x);
        std::transform(sums, sums + cells.count, row, sums, std::plus<double>());
    };
}

template <class T, class Range>
void flux_sum(const Stencil& stencil, const Field& field, const Range& range,
              const Rounding& rounding, double* out, const Executor& executor) {
    std::fill_n(out, field.target.size(), 0.0);
    PairRows<T> rows;
    rows.read = [&, offset = rounding.offset](const Segment& cells, T* row, Index) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        std::transform(values, values + cells.count, row,
                       [=](double value) { return static_cast<T>(value - offset); });
    };
    rows.add = add_rows_to<T>(field, out);
    const FluxPair<T, Range> pair{&range};
    TiledPairSum<T, FluxPair<T, Range>>(stencil, field, field.has_absent, pair, rounding.negligible)
        .run(rows, executor.for_cost(pair_count(stencil, field) * Range::cycles / lanes<T>));
}

template <class T>
void vector_pair_sum(const Stencil& stencil, const Field& field, const RangeKernel& range,
                     const Rounding& rounding, double* out, const Executor& executor) {
    range.visit<T>([&](const auto& a) { flux_sum<T>(stencil, field, a, rounding, out, executor); });
}

// The same for a field of whole numbers, with A(s) = centre[s].
template <class T>
void table_pair_sum(const Stencil& stencil, const Field& field, const T* centre, double* out,
                    const Executor& executor) {
    flux_sum<T>(stencil, field, TableOf<T>{centre}, {field.range.lo, 0}, out, executor);
}

}  // namespace nldiff::detail
