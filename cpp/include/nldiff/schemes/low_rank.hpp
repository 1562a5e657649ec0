// LowRank: a few slices chosen from the data, checked against the exact sum.
#pragma once

#include "nldiff/low_rank/expansion.hpp"
#include "nldiff/schemes/ptw.hpp"

namespace nldiff {

/// Conserves mass. `tol` bounds |result - Ptw|_1 / |Ptw|_1.
struct LowRank {
    double tol = 1e-4;
};

namespace detail {

// With a linear A, one convolution on a coarse grid, where that is cheaper and provably within tol.
inline std::optional<Report> coarse_linear_sum(double tol, const Problem& problem,
                                               const Field& field, double* out,
                                               const Executor& executor) {
    const Stencil& stencil = problem.stencil();
    // On a smooth field the result is far smaller than its terms, and the cost is only
    // logarithmic in the kernel's error.
    const double error = std::max(2e-4 * tol, 1.2e-8);
    const ConvolutionPlan plan = plan_convolution<double>(stencil, field, 1, error);
    if (plan.error == 0 || error > 0.01 * tol) return std::nullopt;
    const double passes = 4 * static_cast<double>(volume(field.shape));
    if (plan.cycles + passes > plan_convolution<double>(stencil, field, 1).cycles)
        return std::nullopt;
    linear_sum(problem, field, plan, Unchanged{}, Unchanged{}, out, executor);
    const double norm = balance(problem, field, out);

    // The error is at most 2 |w - w'|_1 |u - c|_1 for any c.
    const Index size = volume(field.shape);
    std::vector<double> sample{field.range.lo};
    for (Index k = 0; k < 64; ++k) {
        const double u = field.values[static_cast<Index>(golden(k) * static_cast<double>(size))];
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

// Tries to meet tol in about `budget` cycles, with ever finer pieces.
class LowRankSum {
  public:
    LowRankSum(double tol, const Problem& problem, const Field& field, double budget)
        : tol_(tol), problem_(&problem), field_(&field), budget_(budget) {}

    std::optional<Report> run(double* out, const Executor& executor) {
        const double width = field_->range.width();
        if (!(width > 1e-290 && width < infinity) || !affords(coarsest, first_guess))
            return std::nullopt;
        const LocalRanges ranges(problem_->stencil(), *field_);
        for (const Index pieces : {coarsest, Index{128}, Index{400}}) {
            if (!affords(pieces, std::max(first_guess, forecast_slices_))) break;
            budget_ -= setup_cycles(pieces);
            if (auto done = attempt(pieces, ranges, out, executor)) return done;
        }
        return std::nullopt;
    }

  private:
    static constexpr Index coarsest = 32;
    static constexpr Index first_guess = 2 * Expansion::group;

    // Of the forecast; as many as cost little beside a pass.
    Index neighbours() const { return std::clamp<Index>(field_->target.size() / 256, 64, 2048); }

    double setup_cycles(Index pieces) const {
        const auto nodes = static_cast<double>(pieces * Pieces::order);
        return 2e5 + 20 * static_cast<double>(volume(field_->shape)) +
               nodes * nodes * (2 + problem_->range.cycles<double>()) +
               30 * static_cast<double>(std::max<Index>(pieces, 64) * neighbours());
    }

    double sum_cycles(Index slices) const {
        const double passes = Expansion::cycles(*problem_, *field_, slices, kernel_error_);
        return passes + Audit(*problem_, *field_, passes).cycles();
    }

    static double growth_cycles(Index pieces, Index slices) {
        return Residual::cycles(pieces * Pieces::order) * static_cast<double>(slices) / 2;
    }

    bool affords(Index pieces, Index slices) const {
        return setup_cycles(pieces) + growth_cycles(pieces, slices) + sum_cycles(slices) < budget_;
    }

    // Grows until the forecast is below `goal`. False if that takes too much.
    bool grow_to(Expansion& expansion, Index pieces, Index summed, double goal,
                 const Executor& executor) {
        for (;;) {
            const Index slices = expansion.slices() + Expansion::group;
            // Well before the rank reaches the nodes, it is the cubics that limit the accuracy.
            const Index most = pieces == 400 ? pieces + pieces / 2 : pieces + 24;
            if (expansion.is_exhausted() || slices > most || sum_cycles(slices - summed) > budget_)
                return false;
            const double before = expansion.slices() == 0 ? infinity : expansion.forecast().error();
            expansion.grow(executor);
            budget_ -= growth_cycles(expansion.pieces().count(), Expansion::group);
            const Forecast& forecast = expansion.forecast();
            if (forecast.is_blind() ? slices >= summed + summed / 2 : forecast.error() <= goal)
                return true;
            forecast_slices_ = slices + Expansion::group;
            if (!forecast.is_blind() && slices >= 24 && forecast.error() > 0.9 * before &&
                pieces < 400)
                return false;
        }
    }

    std::optional<Report> attempt(Index pieces, const LocalRanges& ranges, double* out,
                                  const Executor& executor) {
        Expansion expansion(*problem_, *field_, ranges, pieces, neighbours());
        kernel_error_ = std::min(kernel_error_, 0.3 * tol_ * expansion.forecast().cancellation());
        const Index size = field_->target.size();
        Buffer<double> sums;
        double goal = tol_;
        for (Index summed = 0; grow_to(expansion, pieces, summed, goal, executor);) {
            if (summed == 0) sums = Buffer<double>(size, 0);
            const double cycles = sum_cycles(expansion.slices() - summed);
            const ConvolutionPlan plan =
                expansion.add_slices(summed, kernel_error_, sums.data(), executor);
            budget_ -= cycles;
            summed = expansion.slices();
            limit(*problem_, *field_, ranges, expansion.noise(), sums.data(), out,
                  executor.for_cost(2 * static_cast<double>(size)));
            const double norm = balance(*problem_, *field_, out);
            const double error =
                Audit(*problem_, *field_, cycles).error(out, norm, &expansion.pieces(), executor);
            if (error <= accepted_share * tol_) {
                return report(summed, " slices by ", plan.name(), "; the error is about ", error,
                              ", by the exact sum at a sample of cells");
            }
            const double forecast = expansion.forecast().error();
            if (!(forecast >= 0.01 * error) && !expansion.forecast().is_blind()) {
                // The forecast missed something that more slices will not mend.
                kernel_error_ /= 30;
                break;
            }
            goal = forecast * 0.7 * accepted_share * tol_ / error;
        }
        return std::nullopt;
    }

    static constexpr double accepted_share = 0.8;

    double tol_;
    const Problem* problem_;
    const Field* field_;
    double budget_;
    double kernel_error_ = 0.1 * tol_;
    Index forecast_slices_ = 0;  // that a coarser attempt showed to be the least
};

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
    // Whoever asks for low rank gets it even where the exact sum is somewhat faster.
    const double budget = 3 * pointwise_cycles<double>(problem, field) + 1e7;
    if (auto done = LowRankSum(scheme.tol, problem, field, budget).run(out, executor)) return *done;
    return pointwise_sum(problem, field, out, executor) +
           ", since low rank cannot meet tol cheaply here";
}

}  // namespace detail

}  // namespace nldiff
