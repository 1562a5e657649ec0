// Auto: the cheapest way to meet a tolerance, by exact identities and a fixed cost model.
#pragma once

#include "nldiff/multipole/sum.hpp"
#include "nldiff/schemes/low_rank.hpp"
#include "nldiff/schemes/reduced.hpp"
#include "nldiff/schemes/rr.hpp"

namespace nldiff {

/// The fastest way to keep |result - Ptw|_1 / |Ptw|_1 within `tol`. Where that is low rank, local
/// histograms or a pair sum with a rough outer ring, the error is estimated, as in LowRank; every
/// other way is exact or has a bound.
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

// Low rank or the multipole sum, if either meets `tol` within `budget` cycles.
inline std::optional<Report> sum_without_pairs(double tol, const Problem& problem,
                                               const Field& field, const MultipoleSum& by_bins,
                                               double budget, double* out,
                                               const Executor& executor) {
    const auto by_low_rank = [&](LowRankSum sum) {
        auto done = sum.run(out, executor);
        return done ? std::optional("low rank is cheapest: " + *done) : done;
    };
    const auto without_bins = [&] {
        // Below this power, only a field of few values has a low rank.
        constexpr double least_smooth_exponent = 1.5;
        const bool is_long_shot =
            problem.range.is_power() && problem.range.exponent() < least_smooth_exponent;
        return by_low_rank(
            {tol, problem, field, budget * (is_long_shot ? cost::choice::long_shot_share : 1)});
    };
    if (!(by_bins.least_cycles() < budget)) return without_bins();
    const multipole::RangeShape shape(problem.range, field.range.width());
    if (!(by_bins.cycles(shape) < budget)) return without_bins();
    // Bins seldom fail, so low rank is tried only where it is likely to beat them.
    const LowRankSum low_rank(tol, problem, field, by_bins.cycles(shape));
    if (low_rank.affords_slices(shape.usual_slices(tol))) {
        if (auto done = by_low_rank(low_rank)) return done;
    }
    return by_bins.run(shape, cost::multipole::give_up_factor * budget, out, executor);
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
    const double over_levels =
        holds_whole_numbers(field) ? level_sum_cycles(problem, field) : infinity;
    const double exact = std::min(pointwise, over_levels);
    const MultipoleSum by_bins(scheme.tol, problem, field);
    const ReducedSum reduced(scheme.tol, problem, field, executor, by_bins.cycles());
    const double handicap = problem.range.is_power() ? cost::choice::power_handicap : 1;
    const double by_pairs = handicap * std::min(pointwise, reduced.cycles());
    const double budget = cost::choice::low_rank_share * std::min(over_levels, by_pairs);
    if (auto done = sum_without_pairs(scheme.tol, problem, field, by_bins, budget, out, executor))
        return *done;

    const std::string reason = "low rank would cost more: ";
    if (reduced.cycles() < cost::choice::single_share * exact) {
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
