// Auto: the cheapest way to meet a tolerance, by exact identities and a fixed cost model.
#pragma once

#include "nldiff/schemes/low_rank.hpp"
#include "nldiff/schemes/reduced.hpp"
#include "nldiff/schemes/rr.hpp"

namespace nldiff {

/// The fastest way to keep |result - Ptw|_1 / |Ptw|_1 within `tol`. Where that is low rank, the
/// error is estimated, as in LowRank; every other way is exact or has a bound.
struct Auto {
    double tol = 1e-4;
};

namespace detail {

// RR is exact on a field of whole numbers, such as an 8-bit or 16-bit image.
inline bool holds_whole_numbers(const Field& field) {
    constexpr double widest_range = 65535;
    if (field.range.width() > widest_range) return false;
    const Index size = volume(field.shape);
    for (Index i = 0; i < size; i += lanes<double>) {
        const Vec<double> u = zero_if_absent(load_first(field.values + i, size - i));
        if (xsimd::any(u != xsimd::nearbyint(u))) return false;
    }
    return true;
}

inline Report evaluate(const Auto& scheme, const Problem& problem, const Field& field, double* out,
                       const Executor& executor) {
    if (!(field.range.width() > 0)) return flat_field(field, out);
    if (!problem.is_convolution()) {
        return pointwise_sum(problem, field, out, executor) +
               ", since the kernel is not a convolution";
    }
    if (auto done = approximate_linear(scheme.tol, problem, field, out, executor)) return *done;

    const double pointwise = field.single ? pointwise_cycles<float>(problem, field)
                                          : pointwise_cycles<double>(problem, field);
    const ReducedSum reduced(scheme.tol, problem, field);
    const double over_levels =
        holds_whole_numbers(field) ? level_sum_cycles(problem, field) : infinity;
    const double cheapest = std::min({pointwise, reduced.cycles(), over_levels});
    const double budget = cost::choice::low_rank_share * cheapest;
    if (auto done = LowRankSum(scheme.tol, problem, field, budget).run(out, executor)) {
        return "low rank is cheapest: " + *done;
    }
    const std::string reason = "low rank would cost more: ";
    if (reduced.cycles() < cost::choice::single_share * std::min(pointwise, over_levels)) {
        if (auto done = reduced.run(out, executor)) return reason + *done;
    }
    if (over_levels < pointwise) {
        return reason + sum_over_levels(problem, field, 1, out, executor) +
               "; exact for whole numbers";
    }
    return reason + pointwise_sum(problem, field, out, executor);
}

}  // namespace detail

}  // namespace nldiff
