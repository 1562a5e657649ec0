// The pointwise sum made cheaper: without the pairs that carry next to no flux, and with a cheaper
// form of A.
#pragma once

#include "nldiff/pairs/flux_sample.hpp"
#include "nldiff/pairs/ranks.hpp"
#include "nldiff/pairs/split.hpp"
#include "nldiff/pairs/tabulated.hpp"
#include "nldiff/schemes/flux_bounds.hpp"

namespace nldiff::detail {

// The bounds on the error are known before the sum, and a sample foretells the norm of the result.
// Together they decide how much is left out. A result is kept only if the bounds put its error
// within the tolerance of its actual norm.
class ReducedSum {
  public:
    // Looks at the field if that costs little, since cycles() is otherwise only an upper estimate.
    ReducedSum(double tol, const Problem& problem, const Field& field,
               const Executor& executor = Executor())
        : tol_(tol), problem_(&problem), field_(&field) {
        const Stencil& stencil = problem.stencil();
        const double pairs = pair_count(stencil, field);
        const double kept = usual_share();
        form_ = choose_form(pairs * kept);
        if (form_ == Form::exact && !problem.range.is_vectorised()) return;
        cycles_ = sum_cycles(form_, kept, 1) + cost::pruning::setup;
        if (pairs * cycles_per_pair(Form::exact) < cost::pruning::setup) return;
        const double study = study_cycles();
        cycles_ += study;
        const double affordable =
            cost::choice::study_pairs_per_cell * cycles_per_pair(form_) * cells();
        if (study > std::min(affordable, cost::choice::study_share * cycles_)) return;
        study_ = std::make_unique<const Study>(*this, executor.for_cost(study));
        plan_ = first_plan(*study_);
        cycles_ =
            plan_ ? sum_cycles(plan_->form, plan_->choice.kept, plan_->choice.busy) : infinity;
    }

    // What run() will cost.
    double cycles() const { return cycles_; }

    // Returns nothing, with `out` undefined, if the result may not be within the tolerance.
    std::optional<Report> run(double* out, const Executor& executor) const {
        std::optional<Study> late;
        if (!study_) late.emplace(*this, executor.for_cost(study_cycles()));
        const Study& study = study_ ? *study_ : *late;
        std::optional<Plan> chosen = study_ ? plan_ : first_plan(study);
        for (int attempt = 0; attempt < 2 && chosen; ++attempt) {
            const double norm = sum(study, *chosen, out, executor);
            if (!(norm < infinity)) break;
            const double bound = chosen->rounding + chosen->choice.lost;
            if (!(bound <= allowed() * norm)) {
                chosen = plan(study, {measured_share * norm, norm});
                continue;
            }
            // The bound assumes that the errors of many additions are independent.
            if (!(study.sample.distance(out) <= sampled_share * tol_ * norm + chosen->choice.lost))
                break;
            return report("the sum over pairs of neighbours ", words(chosen->form),
                          "; the error is below ", bound > 0 ? bound / norm : 0);
        }
        return std::nullopt;
    }

  private:
    enum class Form : std::uint8_t {
        exact,      // A and the precision are those of the exact sum
        rounded,    // the values are rounded to single precision
        split,      // their differences are
        ranked,     // the values are replaced by their ranks
        tabulated,  // a table stands for a user's function
    };

    // The bound and the sampled rounding may take these shares of the tolerance.
    static constexpr double bound_share = 0.9;
    static constexpr double sampled_share = 0.5;
    // A plan counts on this share of a norm that the sample foretells, or that a sum has given.
    static constexpr double forecast_share = 0.75;
    static constexpr double measured_share = 0.9;

    // All that is known of the field before the sum.
    struct Study {
        Study(const ReducedSum& sum, const Executor& executor)
            : table(sum.table()),
              bounds(sum.problem_->stencil(), *sum.field_, sum.envelope(table), executor),
              sample(sum.problem_->stencil(), *sum.field_, sum.problem_->range, bounds, executor),
              rounding(sum.rounding_bound(table, bounds, executor)) {}

        std::optional<TabulatedRange> table;
        BlockBounds bounds;
        FluxSample sample;
        double rounding;  // bounds the L1 error of the cheaper form of A
    };

    struct Plan {
        Form form;
        double rounding;
        BlockBounds::Choice choice;
    };

    double allowed() const { return bound_share * tol_ / (1 + tol_); }
    double cells() const { return static_cast<double>(volume(field_->shape)); }
    double offset() const { return field_->range.nearest_to_zero(); }

    static const char* words(Form form) {
        if (form == Form::exact) return "without those that carry next to no flux";
        return form == Form::tabulated ? "with a table of cubics for A" : "in single precision";
    }

    Form choose_form(double pairs) const {
        // Fluxes stay far from overflow and underflow in this range of widths.
        constexpr Interval single_widths{1e-6, 1e6};
        // The gross flux is seldom less than this many times the result.
        constexpr double least_cancellation = 2;
        const RangeKernel& range = problem_->range;
        const auto spans = [width = field_->range.width()](const Interval& widths) {
            return width >= widths.lo && width <= widths.hi;
        };
        if (!range.is_vectorised())
            return spans(TabulatedRange::widths) ? Form::tabulated : Form::exact;
        if (field_->single && !range.is_general_power()) return Form::exact;
        if (least_cancellation * FluxBounds::arithmetic_error(range, problem_->stencil()) > tol_)
            return Form::exact;
        if (range.is_power() && range.exponent() == 0) {
            const double saved =
                pairs * (cycles_per_pair(Form::exact) - cycles_per_pair(Form::ranked));
            const bool repays =
                saved > cost::pairs::rank_setup + cost::pairs::rank_per_cell * cells();
            return repays && cells() <= most_ranked_cells ? Form::ranked : Form::exact;
        }
        if (!spans(single_widths)) return Form::exact;
        if (range.is_power() && range.exponent() < 1) return Form::split;
        // Single precision holds no power of a difference that is much smaller than the width.
        return range.is_power() && range.exponent() > PowerOf<float>::largest_exponent
                   ? Form::exact
                   : Form::rounded;
    }

    // Where A has a slope at 0, a front is pulled by its tail, however little that weighs in the
    // norm. Every cell then keeps the weights above this share of the central one.
    double tail_share() const {
        constexpr double share_of_tol = 0.03;
        constexpr double largest = 1e-5;
        return std::min(share_of_tol * tol_, largest);
    }

    double largest_dropped() const {
        // Below this power, the slope of A vanishes too slowly to stop a tail.
        constexpr double least_exponent = 1.25;
        const RangeKernel& range = problem_->range;
        if (range.is_power() && range.exponent() >= least_exponent) return infinity;
        return tail_share() * problem_->stencil().at(0, 0, 0);
    }

    // The share of the stencil's box that a field with flux everywhere keeps. A Gaussian's weights
    // then fill an ellipsoid.
    double usual_share() const {
        constexpr std::array ball_in_box{1.0, 1.0, 0.79, 0.53};  // by the number of axes
        constexpr double usual_over_tail_share = 0.1;
        const Stencil& stencil = problem_->stencil();
        const auto& gaussian = stencil.gaussian();
        if (!gaussian) return 1;
        const double sigmas = std::sqrt(-2 * std::log(usual_over_tail_share * tail_share()));
        double kept = 1;
        int axes = 0;
        for (int a = 0; a < 3; ++a) {
            if (stencil.radius()[a] == 0) continue;
            kept *=
                (*gaussian)[a].sigma * sigmas / (static_cast<double>(stencil.radius()[a]) + 0.5);
            ++axes;
        }
        return std::min(kept * ball_in_box[axes], 1.0);
    }

    double cycles_per_pair(Form form) const {
        const RangeKernel& range = problem_->range;
        switch (form) {
            case Form::exact:
                return field_->single ? range.cycles<float>() : range.cycles<double>();
            case Form::rounded:
                return range.is_general_power() ? ShortPowerOf<false>::cycles / lanes<float>
                                                : range.cycles<float>();
            case Form::split: return split_cycles(range) / lanes<float>;
            case Form::ranked: return SignOfWhole::cycles / lanes<float>;
            case Form::tabulated: break;
        }
        return TabulatedRange::cycles / lanes<double>;
    }

    double sum_cycles(Form form, double kept, double busy) const {
        const double per_cell = cost::pairs::reduced_per_cell + busy * cost::pairs::per_cell +
                                (form == Form::ranked ? cost::pairs::rank_per_cell : 0);
        return pair_count(problem_->stencil(), *field_) * kept * cycles_per_pair(form) +
               per_cell * cells();
    }

    double study_cycles() const {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const bool has_table = form_ == Form::tabulated;
        const double envelope = has_table ? cost::range::table_per_pair : range.cycles<double>();
        return BlockBounds::cycles(stencil, *field_, envelope) +
               FluxSample::count * CellSum::cycles(stencil, *field_, range) +
               (has_table ? TabulatedRange::setup_cycles(range) : 0) +
               (form_ == Form::rounded || form_ == Form::split
                    ? cost::pairs::norms_per_cell * cells()
                    : 0);
    }

    std::optional<TabulatedRange> table() const {
        if (form_ != Form::tabulated) return std::nullopt;
        return TabulatedRange(problem_->range, field_->range.width());
    }

    RangeKernel::Batch envelope(const std::optional<TabulatedRange>& table) const {
        if (table) return [&](double* values, Index count) { table->envelope(values, count); };
        if (problem_->range.is_power()) return batch_of(problem_->range);
        return [sigma = problem_->range.sigma()](double* values, Index count) {
            map(values, count, [=](auto s) { return xsimd::min(s, Vec<double>(sigma)); }, values);
        };
    }

    double rounding_bound(const std::optional<TabulatedRange>& table, const BlockBounds& blocks,
                          const Executor& executor) const {
        if (form_ == Form::exact) return 0;
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const double weight = cells() * stencil.total();
        double gross = 0;
        for_each_index(whole(blocks.frame().blocks),
                       [&](const Index3& block) { gross += blocks.gross_flux(block); });
        if (table) return table->error(weight, gross);
        double values = 0;  // the error that comes from the values or their differences
        if (form_ == Form::ranked) {
            gross = std::min(gross, weight);
        } else {
            const FluxBounds norms(*problem_, *field_, offset(), executor);
            gross = std::min(gross, norms.gross_flux());
            values = form_ == Form::split ? split_underflow(stencil, *field_, range)
                                          : norms.of_rounded_values();
        }
        return values + FluxBounds::arithmetic_error(range, stencil) * gross +
               cells() * FluxBounds::underflow(range, stencil, field_->range.width());
    }

    std::optional<Plan> first_plan(const Study& study) const {
        const double norm = study.sample.norm();
        return plan(study, {forecast_share * norm, norm + study.sample.uncertainty()});
    }

    // The cheapest sum for a result whose norm is expected in this interval.
    std::optional<Plan> plan(const Study& study, const Interval& norm) const {
        // A cheaper form is worth a try until its bound nears the whole of what is allowed.
        constexpr double most_rounding = 0.9;
        constexpr double least_dropping = 0.05;
        const bool bears_rounding = study.rounding <= most_rounding * allowed() * norm.hi;
        if (!bears_rounding && form_ == Form::tabulated) return std::nullopt;
        const double rounding = bears_rounding ? study.rounding : 0;
        const double budget = allowed() * norm.lo;
        return Plan{bears_rounding ? form_ : Form::exact, rounding,
                    study.bounds.choose(std::max(budget - rounding, least_dropping * budget),
                                        largest_dropped())};
    }

    // Fills `out`, and returns its L1 norm.
    double sum(const Study& study, const Plan& plan, double* out,
               const Executor& all_threads) const {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const Pruning& pruning = plan.choice.pruning;
        const Executor executor =
            all_threads.for_cost(sum_cycles(plan.form, plan.choice.kept, plan.choice.busy));
        const Rounding rounding{plan.form == Form::rounded ? offset() : 0, &pruning};
        if (plan.form == Form::split) {
            split_pair_sum(stencil, *field_, range, pruning, out, executor);
        } else if (plan.form == Form::ranked) {
            ranked_pair_sum(stencil, *field_, pruning, out, executor);
        } else if (study.table) {
            flux_sum<double>(stencil, *field_, *study.table, rounding, out, executor);
        } else if (plan.form == Form::rounded && range.is_general_power()) {
            short_power_pair_sum(stencil, *field_, range, rounding, out, executor);
        } else if (plan.form == Form::rounded || field_->single) {
            vector_pair_sum<float>(stencil, *field_, range, rounding, out, executor);
        } else {
            vector_pair_sum<double>(stencil, *field_, range, rounding, out, executor);
        }
        // The other planes hold zeros.
        Field reached = *field_;
        Region& planes = reached.target;
        planes.lo[0] = std::clamp(plan.choice.first_plane, planes.lo[0], planes.hi[0]);
        planes.hi[0] = std::clamp(plan.choice.end_plane, planes.lo[0], planes.hi[0]);
        const Index first = field_->target.offset(planes.lo[0], planes.lo[1], planes.lo[2]);
        if (reached.wanted != nullptr) reached.wanted += first;
        return restore_mass(*problem_, reached, out + first);
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    Form form_ = Form::exact;  // the cheapest that may be accurate enough
    double cycles_ = infinity;
    std::unique_ptr<const Study> study_;
    std::optional<Plan> plan_;
};

}  // namespace nldiff::detail
