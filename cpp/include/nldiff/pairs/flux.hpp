// The sum of w A(u_k - u_j) over neighbours, for the range kernels that have a vector form.
#pragma once

#include "nldiff/pairs/tiled.hpp"
#include "nldiff/range.hpp"

namespace nldiff::detail {

// Changes to the exact sum that make it cheaper.
struct Rounding {
    double offset = 0;                 // subtracted from the values before they are rounded to T
    const Pruning* pruning = nullptr;  // null if no pair is left out
    double scale = 1;                  // a power of two, which then multiplies the values
    double sum_scale = 1;              // undoes that in the sums
};

template <class T>
void kernel_sum(const Stencil& stencil, const Field& field, const PairKernel<T>& kernel,
                const Rounding& rounding, double* out, const Executor& executor,
                const PairKernel<T>& rough = {}) {
    const auto read = [&](const Segment& cells, T* row, Index) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        std::transform(values, values + cells.count, row,
                       [offset = rounding.offset, scale = rounding.scale](double value) {
                           return static_cast<T>((value - offset) * scale);
                       });
    };
    TiledPairSum<T>(stencil, field, kernel, rounding.pruning, rough)
        .run(read, rounding.sum_scale, out,
             executor.for_cost(pair_count(stencil, field) * kernel.cycles / lanes<T>));
}

template <class T, class Range>
void flux_sum(const Stencil& stencil, const Field& field, const Range& range,
              const Rounding& rounding, double* out, const Executor& executor) {
    kernel_sum(stencil, field, PairKernel<T>::of(range), rounding, out, executor);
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
    flux_sum<T>(stencil, field, TableOf<T>{centre}, {field.range.lo}, out, executor);
}

}  // namespace nldiff::detail
