// The pointwise sum made cheaper: without the pairs that carry next to no flux, and with a cheaper
// form of A.
#pragma once

#include "nldiff/low_rank/sampled_error.hpp"
#include "nldiff/pairs/cut_choice.hpp"
#include "nldiff/pairs/outer_ring.hpp"
#include "nldiff/schemes/pair_form.hpp"

namespace nldiff::detail {

// The bounds on the error are known before the sum, and a sample foretells the norm of the result.
// Together they decide how much is left out. A result is kept only if the bounds put its error
// within the tolerance of its actual norm. A rough form of A in the outer ring has no bound, so
// such a result must also pass the sampled check that low rank does.
class ReducedSum {
  public:
    // Looks at the field if that costs little, since cycles() is otherwise only an upper estimate.
    // It does not where another way, which costs `rival` cycles, is sure to win.
    ReducedSum(double tol, const Problem& problem, const Field& field,
               const Executor& executor = Executor(), double rival = infinity)
        : tol_(tol), problem_(&problem), field_(&field), form_(problem, field) {
        const Stencil& stencil = problem.stencil();
        const double pairs = pair_count(stencil, field);
        const double kept = usual_share();
        const PairForm exact = std::exchange(form_, {problem, field, tol, pairs * kept});
        if (form_.is_exact() && !problem.range.is_vectorised()) return;
        const double whole = form_.sum_cycles(kept, 1);
        cycles_ = whole + cost::pruning::setup;
        if (pairs * exact.cycles_per_pair() < cost::pruning::setup) return;
        if (form_.has_rough_form()) {
            const double with_ring = form_.sum_cycles(kept, 1, usual_inner_share * kept) +
                                     ring_cycles() + check_cycles();
            tries_ring_ = with_ring < cost::choice::ring_share * whole;
            if (tries_ring_) cycles_ = with_ring + cost::pruning::setup;
        }
        const double study = study_cycles();
        cycles_ += study;
        if (rival < cost::choice::clear_win_share * cycles_) return;
        const double affordable =
            cost::choice::study_pairs_per_cell * form_.cycles_per_pair() * cells();
        if (study > std::min(affordable, cost::choice::study_share * cycles_)) return;
        study_ = std::make_unique<const Study>(*this, executor.for_cost(study));
        plan_ = first_plan(*study_);
        cycles_ = plan_ ? plan_cycles(*plan_) : infinity;
    }

    // What run() will cost.
    double cycles() const { return cycles_; }

    // Returns nothing, with `out` undefined, if the result may not be within the tolerance.
    std::optional<Report> run(double* out, const Executor& executor) const {
        std::optional<Study> late;
        if (!study_) late.emplace(*this, executor.for_cost(study_cycles()));
        const Study& study = study_ ? *study_ : *late;
        std::optional<Plan> chosen = study_ ? plan_ : first_plan(study);
        if (chosen && tries_ring_) add_ring(study, *chosen, executor);
        for (int attempt = 0; attempt < 2 && chosen; ++attempt) {
            const double norm = sum(study, *chosen, out, executor);
            if (!(norm < infinity)) break;
            const double bound = chosen->rounding + chosen->choice.lost;
            if (!(bound <= allowed() * norm)) {
                chosen = plan(study, {measured_share * norm, norm});
                continue;
            }
            if (double& largest_rough = chosen->choice.pruning.largest_rough; largest_rough > 0) {
                const double error =
                    SampledError(*problem_, *field_, 0).estimate(out, norm, nullptr, executor);
                if (error <= SampledError::accepted_share * tol_) {
                    return report("the sum over pairs of neighbours ", chosen->form.words(),
                                  ", and roughly at the small weights; the error is about ", error,
                                  ", by the exact sum at a sample of cells");
                }
                largest_rough = 0;
                continue;
            }
            // The bound assumes that the errors of many additions are independent.
            if (!(study.sample.distance(out) <= sampled_share * tol_ * norm + chosen->choice.lost))
                break;
            return report("the sum over pairs of neighbours ", chosen->form.words(),
                          "; the error is below ", bound > 0 ? bound / norm : 0);
        }
        return std::nullopt;
    }

  private:
    // The bound and the sampled rounding may take these shares of the tolerance.
    static constexpr double bound_share = 0.9;
    static constexpr double sampled_share = 0.5;
    // A plan counts on this share of a norm that the sample foretells, or that a sum has given.
    static constexpr double forecast_share = 0.75;
    static constexpr double measured_share = 0.9;
    // The outer ring is planned to take this share of the tolerance.
    static constexpr double ring_share = 0.55;
    // This share of the pairs that are kept usually lies within the outer ring.
    static constexpr double usual_inner_share = 0.4;

    // All that is known of the field before the sum.
    struct Study {
        Study(const ReducedSum& sum, const Executor& executor)
            : table(sum.form_.table()),
              bounds(sum.problem_->stencil(), *sum.field_, sum.form_.envelope(table), executor),
              sample(sum.problem_->stencil(), *sum.field_, sum.problem_->range, bounds, executor),
              rounding(sum.form_.rounding_bound(table, bounds, executor)) {}

        PairForm::Table table;
        BlockBounds bounds;
        FluxSample sample;
        double rounding;  // bounds the L1 error of the cheaper form of A
    };

    struct Plan {
        PairForm form;
        double rounding;
        CutChoice choice;
    };

    double allowed() const { return bound_share * tol_ / (1 + tol_); }
    double cells() const { return static_cast<double>(volume(field_->shape)); }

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

    double ring_cycles() const {
        return OuterRing::cycles(problem_->stencil(), form_.flux_cycles());
    }
    double check_cycles() const { return SampledError(*problem_, *field_, 0).cycles(); }

    double plan_cycles(const Plan& plan) const {
        const PairForm& form = plan.form;
        const CutChoice& choice = plan.choice;
        const double whole = form.sum_cycles(choice.kept, choice.busy);
        if (!tries_ring_ || form.is_exact()) return whole;
        const double inner = usual_inner_share * usual_share();
        return std::min(whole, form.sum_cycles(choice.kept, choice.busy, inner) + check_cycles() +
                                   ring_cycles());
    }

    // Gives the plan an outer ring, if that is likely to repay its cost.
    void add_ring(const Study& study, Plan& plan, const Executor& executor) const {
        CutChoice& choice = plan.choice;
        const double whole = plan.form.sum_cycles(choice.kept, choice.busy);
        if (!(plan_cycles(plan) < whole)) return;
        const auto errors = [&](double own, double* values, Index count) {
            plan.form.rough_errors(study.table, own, values, count);
        };
        const OuterRing::Choice ring = OuterRing(problem_->stencil(), *field_, errors, study.sample,
                                                 executor.for_cost(ring_cycles()))
                                           .choose(ring_share * tol_ * study.sample.norm());
        if (plan.form.sum_cycles(choice.kept, choice.busy, ring.inner_share) + check_cycles() <
            whole)
            choice.pruning.largest_rough = ring.largest_weight;
    }

    double study_cycles() const {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const double envelope =
            form_.is_tabulated() ? cost::range::table_per_pair : range.cycles<double>();
        return BlockBounds::cycles(stencil, *field_, envelope) +
               FluxSample::count * CellSum::cycles(stencil, *field_, range) + form_.setup_cycles();
    }

    std::optional<Plan> first_plan(const Study& study) const {
        const double norm = study.sample.norm();
        return plan(study, {forecast_share * norm, norm + study.sample.uncertainty()});
    }

    // The cheapest sum for a result whose norm is expected in this interval.
    std::optional<Plan> plan(const Study& study, const Interval& norm) const {
        // A cheaper form is worth a try until its bound nears the whole of what is allowed. A try
        // that fails is lost, so only a form that at least halves the cost may count on luck.
        constexpr double most_rounding = 0.9;
        constexpr double least_dropping = 0.05;
        const PairForm exact(*problem_, *field_);
        const bool saves_half = 2 * form_.cycles_per_pair() <= exact.cycles_per_pair();
        const double hoped = saves_half ? norm.hi : (norm.lo + norm.hi) / 2;
        const bool bears_rounding = study.rounding <= most_rounding * allowed() * hoped;
        if (!bears_rounding && form_.is_tabulated()) return std::nullopt;
        const double rounding = bears_rounding ? study.rounding : 0;
        const double budget = allowed() * norm.lo;
        return Plan{
            bears_rounding ? form_ : exact, rounding,
            cheapest_cuts(study.bounds, std::max(budget - rounding, least_dropping * budget),
                          largest_dropped())};
    }

    // Fills `out`, and returns its L1 norm.
    double sum(const Study& study, const Plan& plan, double* out,
               const Executor& all_threads) const {
        const Executor executor =
            all_threads.for_cost(plan.form.sum_cycles(plan.choice.kept, plan.choice.busy));
        plan.form.sum(study.table, plan.choice.pruning, out, executor);
        // The other planes hold zeros.
        Field reached = *field_;
        Region& planes = reached.target;
        planes.lo[0] = std::clamp(plan.choice.first_plane, planes.lo[0], planes.hi[0]);
        planes.hi[0] = std::clamp(plan.choice.end_plane, planes.lo[0], planes.hi[0]);
        const Index first = field_->target.offset(planes.lo[0], planes.lo[1], planes.lo[2]);
        if (reached.wanted != nullptr) reached.wanted += first;
        return restore_mass(*problem_, reached, out + first, executor);
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    PairForm form_;  // the cheapest that may be accurate enough
    bool tries_ring_ = false;
    double cycles_ = infinity;
    std::unique_ptr<const Study> study_;
    std::optional<Plan> plan_;
};

}  // namespace nldiff::detail
