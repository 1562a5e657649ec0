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
    double offset = 0;                 // subtracted from the values before they are rounded to T
    const Pruning* pruning = nullptr;  // null if no pair is left out
    double scale = 1;                  // a power of two, which then multiplies the values
    double sum_scale = 1;              // undoes that in the sums
};

// A PairRows::add that adds `scale` times the first array of sums to `out`, which it first clears.
template <class T>
auto add_rows_to(const Field& field, double scale, double* out, const Executor& executor) {
    const Index size = field.target.size();
    executor.for_pass(size).for_each_part(
        size, [=](Index first, Index count) { std::fill_n(out + first, count, 0.0); });
    return [&field, scale, out](const Segment& cells, const T* row, Index) {
        double* sums = out + field.target.offset(cells.z, cells.y, cells.x);
        std::transform(sums, sums + cells.count, row, sums,
                       [factor = scale](double sum, double more) { return sum + factor * more; });
    };
}

template <class T, class Range>
void flux_sum(const Stencil& stencil, const Field& field, const Range& range,
              const Rounding& rounding, double* out, const Executor& executor) {
    PairRows<T> rows;
    rows.read = [&](const Segment& cells, T* row, Index) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        std::transform(values, values + cells.count, row,
                       [offset = rounding.offset, scale = rounding.scale](double value) {
                           return static_cast<T>((value - offset) * scale);
                       });
    };
    rows.add = add_rows_to<T>(field, rounding.sum_scale, out, executor);
    const FluxPair<T, Range> pair{&range};
    TiledPairSum<T, FluxPair<T, Range>>(stencil, field, field.has_absent, pair, rounding.pruning)
        .run(rows, executor.for_cost(pair_count(stencil, field) * Range::cycles / lanes<T>));
}

template <class T>
void vector_pair_sum(const Stencil& stencil, const Field& field, const RangeKernel& range,
                     const Rounding& rounding, double* out, const Executor& executor) {
    range.visit<T>([&](const auto& a) { flux_sum<T>(stencil, field, a, rounding, out, executor); });
}

// The same in single precision for a general power above 1, whose short form needs differences
// below 2.
inline void short_power_pair_sum(const Stencil& stencil, const Field& field,
                                 const RangeKernel& range, Rounding rounding, double* out,
                                 const Executor& executor) {
    rounding.scale = std::ldexp(1.0, -std::ilogb(field.range.width()) - 1);
    rounding.sum_scale = std::pow(rounding.scale, -range.exponent());
    flux_sum<float>(stencil, field, range.general_power<ShortPowerOf<false>>(), rounding, out,
                    executor);
}

// The same for a field of whole numbers, with A(s) = centre[s].
template <class T>
void table_pair_sum(const Stencil& stencil, const Field& field, const T* centre, double* out,
                    const Executor& executor) {
    flux_sum<T>(stencil, field, TableOf<T>{centre}, {field.range.lo}, out, executor);
}

}  // namespace nldiff::detail
