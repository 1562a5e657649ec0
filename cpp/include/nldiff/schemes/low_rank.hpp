// LowRank: a few slices chosen from the data, checked against the exact sum.
#pragma once

#include "nldiff/low_rank/search.hpp"
#include "nldiff/schemes/coarse_linear.hpp"
#include "nldiff/schemes/ptw.hpp"

namespace nldiff {

/// Conserves mass. An estimate of |result - Ptw|_1 / |Ptw|_1, from the exact sum at a sample of
/// cells, is kept within `tol`.
struct LowRank {
    double tol = 1e-4;
};

namespace detail {

inline Report evaluate(const LowRank& scheme, const Problem& problem, const Field& field,
                       double* out, const Executor& executor) {
    if (!(field.range.width() > 0)) return flat_field(field, out);
    if (auto done = approximate_linear(scheme.tol, problem, field, out, executor)) return *done;
    const double budget =
        cost::choice::requested_low_rank_factor * pointwise_cycles<double>(problem, field) +
        cost::choice::requested_low_rank_allowance;
    if (auto done = LowRankSum(scheme.tol, problem, field, budget).run(out, executor)) return *done;
    return pointwise_sum(problem, field, out, executor) +
           ", since low rank cannot meet tol cheaply here";
}

}  // namespace detail

}  // namespace nldiff
