// The pair sum for A = sign in single precision. Only the order of the values matters to it, and
// their ranks hold that exactly.
#pragma once

#include "nldiff/detail/value_order.hpp"
#include "nldiff/pairs/flux.hpp"

namespace nldiff::detail {

// A float holds every whole number up to this.
inline constexpr Index most_ranked_cells = Index{1} << unsigned{std::numeric_limits<float>::digits};

// The sign of a whole number.
struct SignOfWhole {
    static constexpr double cycles = cost::range::sign_of_whole;
    NLDIFF_INLINE Vec<float> operator()(const Vec<float>& s) const {
        return xsimd::min(xsimd::max(s, Vec<float>(-1)), Vec<float>(1));
    }
};

// For each cell, the number of distinct values below its own; `absent` where it is absent.
inline Buffer<double> ranks_of(const Field& field, const Executor& executor) {
    const Index size = volume(field.shape);
    Buffer<double> ranks(size);
    // Absent cells sort as the greatest value, since NaN has no place in an order.
    const Vec<double> greatest(field.range.hi);
    map(ranks.data(), size, [=](auto u) { return lesser(u, greatest); }, field.values);
    const ValueOrder order(ranks.data(), size, executor);
    double rank = 0;
    double previous = field.range.lo;
    for (Index i = 0; i < size; ++i) {
        const double value = field.values[order[i]];
        if (value > previous) {
            ++rank;
            previous = value;
        }
        ranks[order[i]] = std::isnan(value) ? value : rank;
    }
    return ranks;
}

// The sum of w sign(u_k - u_j). The field has at most `most_ranked_cells` cells.
inline void ranked_pair_sum(const Stencil& stencil, const Field& field, const Pruning& pruning,
                            double* out, const Executor& executor) {
    const Buffer<double> ranks = ranks_of(field, executor);
    Field ranked = field;
    ranked.values = ranks.data();
    flux_sum<float>(stencil, ranked, SignOfWhole{}, {0, &pruning}, out, executor);
}

}  // namespace nldiff::detail
