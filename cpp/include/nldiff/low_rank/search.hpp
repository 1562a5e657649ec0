// The search for the fewest slices that meet a tolerance.
#pragma once

#include "nldiff/low_rank/expansion.hpp"

namespace nldiff::detail {

// The search adds slices until the forecast meets the tolerance, sums them, and checks the result.
// If that fails it starts again on finer pieces, for as long as `budget` cycles pay for the next
// step.
class LowRankSum {
  public:
    LowRankSum(double tol, const Problem& problem, const Field& field, double budget)
        : tol_(tol), problem_(&problem), field_(&field), budget_(budget) {}

    // Whether the budget would pay for this many slices.
    bool affords_slices(double slices) const {
        if (slices > static_cast<double>(finest_pieces)) return false;
        const Index count =
            round_up(std::max(static_cast<Index>(slices), least_slices_), Expansion::group);
        const Index pieces = count < coarsest() + spare_slices ? coarsest() : fine_pieces;
        return setup_cycles(pieces) + growth_cycles(pieces, count) + sum_cycles(pieces, count) <
               budget_;
    }

    std::optional<Report> run(double* out, const Executor& executor) {
        // The terms are antisymmetric, and the limiter's bounds are those of non-negative weights.
        if (problem_->is_uneven() || !problem_->stencil().is_non_negative()) return std::nullopt;
        const double width = field_->range.width();
        if (!(width > Pieces::narrowest_range && width < infinity) || !affords(coarsest()))
            return std::nullopt;
        const LocalRanges ranges(problem_->stencil(), *field_);
        for (const Index pieces : {coarsest(), fine_pieces, finest_pieces}) {
            if (!affords(pieces)) break;
            budget_ -= setup_cycles(pieces);
            if (auto done = attempt(pieces, ranges, out, executor)) return done;
        }
        return std::nullopt;
    }

  private:
    // Finer pieces need fewer slices but more set-up, which only a larger field repays.
    static constexpr std::array<Index, 3> coarse_pieces{32, 52, 96};
    static constexpr Index small_field = 30000;  // cells
    static constexpr Index large_field = 500000;
    static constexpr Index fine_pieces = 144;
    static constexpr Index finest_pieces = 400;
    // An expansion may have this many more slices than pieces.
    static constexpr Index spare_slices = 28;

    // Two parts of the error have shares of `tol` of their own: that of the coarse grid's weights,
    // and the bound on rounding, which is many times the rounding that occurs.
    static constexpr double kernel_share = 0.3;
    static constexpr double rounding_share = 0.6;
    static constexpr double single_epsilon = std::numeric_limits<float>::epsilon();
    static constexpr double least_single_tol = 1e-5;

    // Convergence has stalled when a group of slices leaves more than this share of the error.
    // The second group is expected to gain more than the later ones.
    static constexpr double first_stall_ratio = 0.7;
    static constexpr double stall_ratio = 0.9;
    // After a failed check, the next goal is this share of what would just pass.
    static constexpr double safety = 0.7;
    // A forecast below this share of the measured error is not trusted.
    static constexpr double least_forecast_ratio = 0.03;
    // The coarse grid may be why an attempt failed, so the next one's is this much more accurate.
    static constexpr double kernel_error_reduction = 30;

    Index coarsest() const {
        const Index size = field_->target.size();
        return coarse_pieces[size < small_field ? 0 : size < large_field ? 1 : 2];
    }

    // The forecast samples this many neighbours of a cell, which costs little beside a pass.
    Index neighbours() const {
        constexpr Index cells_per_neighbour = 512;
        constexpr Index fewest = 64;
        constexpr Index most = 2048;
        return std::clamp(field_->target.size() / cells_per_neighbour, fewest, most);
    }

    double setup_cycles(Index pieces) const {
        const auto nodes = static_cast<double>(pieces * Pieces::order);
        const Index sampled = std::max<Index>(pieces, cost::low_rank::fewest_forecast_cells);
        return cost::low_rank::setup +
               cost::low_rank::setup_per_cell * static_cast<double>(volume(field_->shape)) +
               nodes * nodes *
                   (cost::low_rank::setup_per_entry + problem_->range.cycles<double>()) +
               cost::low_rank::forecast_per_pair * static_cast<double>(sampled * neighbours());
    }

    static double growth_cycles(Index pieces, Index slices) {
        return Residual::cycles(pieces * Pieces::order) * static_cast<double>(slices) / 2;
    }

    double sum_cycles(Index pieces, Index slices) const {
        const double passes =
            single_ ? Expansion::cycles<float>(*problem_, *field_, pieces, slices, kernel_error_)
                    : Expansion::cycles<double>(*problem_, *field_, pieces, slices, kernel_error_);
        return passes +
               cost::low_rank::finish_per_cell * static_cast<double>(field_->target.size()) +
               SampledError(*problem_, *field_, passes).cycles();
    }

    bool affords(Index pieces) const {
        return setup_cycles(pieces) + growth_cycles(pieces, least_slices_) +
                   sum_cycles(pieces, least_slices_) <
               budget_;
    }

    // Adds terms until the forecast is below `goal`. Returns false if these pieces or the budget do
    // not get there.
    bool grow_to(Expansion& expansion, Index pieces, Index summed, double goal,
                 const Executor& executor) {
        const Forecast& forecast = expansion.forecast();
        // Well before the rank reaches the nodes, it is the cubics that limit the accuracy.
        const Index most = pieces == finest_pieces ? pieces + pieces / 2 : pieces + spare_slices;
        for (double before = infinity;; before = forecast.error()) {
            const Index slices = expansion.slices() + Expansion::group;
            if (expansion.is_exhausted() || slices > most ||
                sum_cycles(pieces, slices - summed) > budget_)
                return false;
            expansion.add_terms(executor);
            budget_ -= growth_cycles(expansion.pieces().count(), Expansion::group);
            if (forecast.saw_no_flux() ? slices >= summed + summed / 2 : forecast.error() <= goal)
                return true;
            least_slices_ = slices;
            const double stall = slices == 2 * Expansion::group ? first_stall_ratio : stall_ratio;
            if (forecast.error() > stall * before && pieces < finest_pieces) return false;
        }
    }

    // Adds the slices from `summed` on, and leaves the limited sum in `out`.
    Report add_slices(Expansion& expansion, Index summed, const LocalRanges& ranges, double* sums,
                      double* out, const Executor& executor) {
        const Index count = expansion.slices() - summed;
        Expansion::Passes passes;
        single_ = single_ && single_epsilon * expansion.rounding_bound() <
                                 rounding_share * tol_ * expansion.forecast().norm();
        if (single_) {
            passes = expansion.plan<float>(count, kernel_error_, executor);
            single_ = !passes.by_transform();
        }
        if (single_) {
            // The slices that fill up the last vector cost nothing.
            if (count % lanes<float> != 0) expansion.add_terms(executor);
            expansion.add_slices<float>(summed, passes, sums, executor);
        } else {
            passes = expansion.plan<double>(count, kernel_error_, executor);
            expansion.add_slices<double>(summed, passes, sums, executor);
        }
        precision_ =
            std::max<double>(summed == 0 ? 0 : precision_, single_ ? single_epsilon : epsilon);
        std::vector<double> noise = expansion.round_off(passes.by_transform());
        for (double& value : noise) value *= precision_;
        zeroed_ = limit(*problem_, *field_, ranges, &expansion.pieces(), noise, expansion.scale(),
                        sums, out,
                        executor.for_cost(cost::low_rank::limiter_per_cell *
                                          static_cast<double>(field_->target.size())));
        return report(expansion.slices(), " slices by ", passes.name(),
                      single_ ? " in single precision" : "");
    }

    // Whether the bound on the rounding of the passes so far is within its share of the tolerance.
    bool bears_rounding(const Expansion& expansion, double norm) const {
        return precision_ * expansion.rounding_bound() + zeroed_ <= rounding_share * tol_ * norm;
    }

    std::optional<Report> attempt(Index pieces, const LocalRanges& ranges, double* out,
                                  const Executor& executor) {
        Expansion expansion(*problem_, *field_, ranges, pieces, neighbours(), executor);
        const Forecast& forecast = expansion.forecast();
        kernel_error_ = std::min(kernel_error_, tol_ * forecast.cancellation());
        Scratch<double>::Loan loan(problem_->slice_scratch);
        const Index size = field_->target.size();
        double* sums = nullptr;
        const auto clear_sums = [&] {
            sums = loan.buffer().reserve(size);
            fill_with_zeros(sums, size, executor);
        };
        double goal = SampledError::accepted_share * tol_;
        for (Index summed = 0; grow_to(expansion, pieces, summed, goal, executor);) {
            if (summed == 0) clear_sums();
            Report how = add_slices(expansion, summed, ranges, sums, out, executor);
            double norm = restore_mass(*problem_, *field_, out, executor);
            if (!bears_rounding(expansion, norm)) {
                if (precision_ == epsilon) break;
                // The forecast overrated the result, so all slices are summed again in double
                // precision.
                budget_ -= sum_cycles(pieces, expansion.slices() - summed) / 2;
                single_ = false;
                summed = 0;
                if (sum_cycles(pieces, expansion.slices()) > budget_) break;
                clear_sums();
                how = add_slices(expansion, summed, ranges, sums, out, executor);
                norm = restore_mass(*problem_, *field_, out, executor);
                if (!bears_rounding(expansion, norm)) break;
            }
            const double cycles = sum_cycles(pieces, expansion.slices() - summed);
            // Spent cycles are lost either way, so they count only half against going on.
            budget_ -= cycles / 2;
            summed = expansion.slices();
            const double error = SampledError(*problem_, *field_, cycles)
                                     .estimate(out, norm, &expansion.pieces(), executor);
            if (error <= SampledError::accepted_share * tol_) {
                return report(how, "; the error is about ", error,
                              ", by the exact sum at a sample of cells");
            }
            // Where the forecast is far off, it has missed something that slices will not mend.
            if (!forecast.saw_no_flux() && !(forecast.error() >= least_forecast_ratio * error))
                break;
            goal = forecast.error() * safety * SampledError::accepted_share * tol_ / error;
        }
        if (sums != nullptr) {
            kernel_error_ /= kernel_error_reduction;
            single_ = false;
        }
        return std::nullopt;
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    double budget_;
    double kernel_error_ = kernel_share * tol_;
    Index least_slices_ = 2 * Expansion::group;
    // Single precision cuts off tails at about 1e-7. That slows a front which is pulled by its
    // tail; where A has no slope at 0, none is.
    bool single_ = problem_->range.is_degenerate() && tol_ >= least_single_tol;
    double zeroed_ = 0;     // the L1 norm of the sums that were taken for round-off
    double precision_ = 0;  // the largest machine epsilon among the passes so far
};

}  // namespace nldiff::detail
