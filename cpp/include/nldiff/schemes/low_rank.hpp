// LowRank: a few slices chosen from the data, checked against the exact sum.
#pragma once

#include "nldiff/low_rank/search.hpp"
#include "nldiff/schemes/ptw.hpp"

namespace nldiff {

/// Conserves mass. An estimate of |result - Ptw|_1 / |Ptw|_1, from the exact sum at a sample of
/// cells, is kept within `tol`.
struct LowRank {
    double tol = 1e-4;
};

namespace detail {

// With a linear A the sum is one convolution. This takes it on a coarse grid, where that is cheaper
// and its error is bounded by tol.
inline std::optional<Report> coarse_linear_sum(double tol, const Problem& problem,
                                               const Field& field, double* out,
                                               const Executor& executor) {
    const Stencil& stencil = problem.stencil();
    // On a smooth field the result is far smaller than its terms, and the cost is only
    // logarithmic in the kernel's error. So the weights get a small share of the tolerance.
    constexpr double wanted_share = 2e-4;
    constexpr double largest_share = 0.01;
    // A Gaussian that is cut off at 6 sigma differs from a whole one by a good part of this.
    constexpr double least_error = 1.2e-8;
    const double error = std::max(wanted_share * tol, least_error);
    const ConvolutionPlan plan = kept_plan(stencil, field, problem.spectra, error);
    if (plan.error == 0 || error > largest_share * tol) return std::nullopt;
    const double passes =
        cost::coarse::linear_checks_per_cell * static_cast<double>(volume(field.shape));
    if (plan.cycles + passes > exact_cycles<double>(stencil, field)) return std::nullopt;
    linear_sum(problem, field, plan, Unchanged{}, Unchanged{}, out, executor);
    const double norm = restore_mass(problem, field, out);

    // The error is at most 2 |w - w'|_1 |u - c|_1 for any c, and the median is the best.
    constexpr Index median_samples = 64;
    const Index size = volume(field.shape);
    std::vector<double> sample{field.range.lo};
    for (Index k = 0; k < median_samples; ++k) {
        const double u = field.values[quasi_random_index(k, size)];
        if (!std::isnan(u)) sample.push_back(u);
    }
    std::sort(sample.begin(), sample.end());
    const double median = sample[sample.size() / 2];
    Vec<double> spread(0);
    for (Index i = 0; i < size; i += lanes<double>) {
        spread +=
            xsimd::abs(zero_if_absent(load_first(field.values + i, size - i, median) - median));
    }
    const double bound = 2 * error * stencil.total() * xsimd::reduce_add(spread) / norm;
    if (!(bound <= tol)) return std::nullopt;
    return report("one convolution by ", plan.name(), ", since A is linear; the error is below ",
                  bound);
}

inline std::optional<Report> approximate_linear(double tol, const Problem& problem,
                                                const Field& field, double* out,
                                                const Executor& executor) {
    if (!has_linear_shortcut(problem)) return std::nullopt;
    if (auto done = coarse_linear_sum(tol, problem, field, out, executor)) return done;
    return one_convolution(problem, field, out, executor);
}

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
