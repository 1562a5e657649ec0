// The pointwise sum made cheaper: in single precision, and without the far corners of a Gaussian.
#pragma once

#include "nldiff/low_rank/sampled_error.hpp"
#include "nldiff/pairs/split.hpp"
#include "nldiff/schemes/flux_bounds.hpp"

namespace nldiff::detail {

// A result is kept only if the bounds of FluxBounds put its error within the tolerance.
class ReducedSum {
  public:
    ReducedSum(double tol, const Problem& problem, const Field& field)
        : tol_(tol), problem_(&problem), field_(&field), precision_(choose_precision()) {
        const Stencil& stencil = problem.stencil();
        if (!problem.range.is_vectorised()) return;
        const double share = corner_share();
        negligible_ = share * stencil.at(0, 0, 0);
        if (precision_ == Precision::own && share == 0) return;
        sum_cycles_ = pair_count(stencil, field) * kept_share(share) * cycles_per_pair() +
                      cost::pairs::single_per_cell * static_cast<double>(volume(field.shape));
    }

    double cycles() const {
        return sum_cycles_ == infinity ? infinity : sum_cycles_ + check().cycles();
    }

    // Returns nothing, with `out` undefined, if the result may not be within the tolerance.
    std::optional<Report> run(double* out, const Executor& executor) const {
        if (precision_ == Precision::rounded && !is_promising()) return std::nullopt;
        const FluxBounds bounds(*problem_, *field_, offset());
        const double rounding = (precision_ == Precision::own ? 0 : bounds.of_arithmetic()) +
                                (precision_ == Precision::rounded ? bounds.of_rounded_values() : 0);
        double norm = sum(negligible_, out, executor);
        double bound = rounding + bounds.of_dropping(negligible_);
        const double allowed = bound_share * tol_ / (1 + tol_);
        if (bound > allowed * norm && rounding < allowed * norm && precision_ != Precision::own) {
            // The corners matter, but single precision is still cheaper than the exact sum.
            norm = sum(0, out, executor);
            bound = rounding;
        }
        if (!(bound <= allowed * norm)) return std::nullopt;
        // The bound assumes that the errors of many additions are independent.
        if (!(check().estimate(out, norm, nullptr, executor) <= sampled_share * tol_))
            return std::nullopt;
        return report("the sum over pairs of neighbours ",
                      precision_ == Precision::own ? "without the kernel's far corners"
                                                   : "in single precision",
                      "; the error is below ", bound / norm);
    }

  private:
    enum class Precision : std::uint8_t {
        own,      // that of the exact sum
        rounded,  // the values are rounded to single precision
        split,    // their differences are
    };

    // The bound and the sampled error may take these shares of the tolerance.
    static constexpr double bound_share = 0.9;
    static constexpr double sampled_share = 0.5;

    Precision choose_precision() const {
        // Fluxes stay far from overflow and underflow in this range of widths.
        constexpr double narrowest = 1e-6;
        constexpr double widest = 1e6;
        // Below this power, the flux of a difference that underflows is not negligible.
        constexpr double least_exponent = 0.2;
        // The gross flux is seldom less than this many times the result.
        constexpr double least_cancellation = 2;
        const RangeKernel& range = problem_->range;
        const double width = field_->range.width();
        const double terms = static_cast<double>(problem_->stencil().size()) / 2;
        if (field_->single || width < narrowest || width > widest ||
            least_cancellation * FluxBounds::arithmetic_error(range, terms) > tol_)
            return Precision::own;
        if (!range.is_power() || range.exponent() >= 1) return Precision::rounded;
        return range.exponent() >= least_exponent ? Precision::split : Precision::own;
    }

    // A Gaussian's weights are dropped up to this share of the largest.
    double corner_share() const {
        constexpr double share_of_tol = 0.003;
        constexpr double largest = 1e-5;
        // Far neighbours differ most, so each power above the square needs a smaller share.
        constexpr double per_power = 0.3;
        const RangeKernel& range = problem_->range;
        if (!problem_->stencil().gaussian()) return 0;
        const double excess = range.is_power() ? std::max(range.exponent() - 2, 0.0) : 0;
        return std::min(share_of_tol * tol_, largest) * std::pow(per_power, excess);
    }

    // The weights above `share` of the largest fill an ellipsoid, which takes this share of the
    // box.
    double kept_share(double share) const {
        constexpr std::array ball_in_box{1.0, 1.0, 0.79, 0.53};  // by the number of axes
        const Stencil& stencil = problem_->stencil();
        const auto& gaussian = stencil.gaussian();
        if (!gaussian) return 1;
        double kept = 1;
        int axes = 0;
        for (int a = 0; a < 3; ++a) {
            if (stencil.radius()[a] == 0) continue;
            const double reach = (*gaussian)[a].sigma * std::sqrt(-2 * std::log(share));
            kept *= reach / (static_cast<double>(stencil.radius()[a]) + 0.5);
            ++axes;
        }
        return std::min(kept * ball_in_box[axes], 1.0);
    }

    bool sums_doubles() const { return precision_ == Precision::own && !field_->single; }

    double cycles_per_pair() const {
        if (precision_ == Precision::split) return SplitPair::cycles / lanes<float>;
        return sums_doubles() ? problem_->range.cycles<double>() : problem_->range.cycles<float>();
    }

    double offset() const { return field_->range.nearest_to_zero(); }

    // What the bound leaves open would be widespread, so the smallest sample finds it.
    SampledError check() const { return {*problem_, *field_, 0}; }

    // Fills `out`, and returns its L1 norm.
    double sum(double negligible, double* out, const Executor& executor) const {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const Rounding rounding{precision_ == Precision::rounded ? offset() : 0, negligible};
        if (precision_ == Precision::split) {
            split_pair_sum(stencil, *field_, range, negligible, out, executor);
        } else if (sums_doubles()) {
            vector_pair_sum<double>(stencil, *field_, range, rounding, out, executor);
        } else {
            vector_pair_sum<float>(stencil, *field_, range, rounding, out, executor);
        }
        return restore_mass(*problem_, *field_, out);
    }

    // On a very smooth field the sum is far smaller than the values, whose rounding then swamps it.
    // A few cells show that, and save the time of a sum that its bound would reject.
    bool is_promising() const {
        constexpr Index samples = 24;
        constexpr double bound_over_sample = 12;  // typically
        CellSum exact(problem_->stencil(), *field_, problem_->range);
        double norm = 0;
        double change = 0;
        for (Index k = 0; k < samples; ++k) {
            const Index3 cell = field_->target_cell(quasi_random_index(k, field_->target.size()));
            const double u = *field_->at(cell[0], cell[1], cell[2]);
            if (std::isnan(u)) continue;
            const double result = exact(cell, u);
            norm += std::abs(result);
            change += std::abs(exact(cell, offset() + static_cast<float>(u - offset())) - result);
        }
        return bound_over_sample * change <= tol_ * norm;
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    Precision precision_;
    double negligible_ = 0;
    double sum_cycles_ = infinity;
};

}  // namespace nldiff::detail
