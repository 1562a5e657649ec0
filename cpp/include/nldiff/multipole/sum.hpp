// The sum for any A on a wide Gaussian, by the fast multipole method in the field's values.
#pragma once

#include "nldiff/low_rank/cuts.hpp"
#include "nldiff/multipole/pilot.hpp"
#include "nldiff/multipole/sweep.hpp"
#include "nldiff/multipole/tree.hpp"

namespace nldiff::detail {

// Each pair of bins is tested before it is summed, so the sampled check of the result seldom fails.
class MultipoleSum {
  public:
    MultipoleSum(double tol, const Problem& problem, const Field& field)
        : tol_(tol), problem_(&problem), field_(&field) {
        const double width = field.range.width();
        if (tol < least_tol || !(width > Pieces::narrowest_range && width < infinity)) return;
        dispatch(tol, usual_cancellation, [&](auto way, const multipole::Gridding& gridding) {
            cycles_ = cycles_of<typename decltype(way)::Sum>(gridding);
        });
    }

    // The cost at a cusp, or infinity if this way does not apply.
    double cycles() const { return cycles_; }

    // Without a cusp, fewer bins are needed.
    double cycles(const multipole::RangeShape& shape) const {
        return cycles_ * (shape.has_cusp() ? 1 : cost::multipole::share_without_cusp);
    }

    // Returns nothing, with `out` undefined, if the result is not within the tolerance or would
    // cost more than `budget` cycles.
    std::optional<Report> run(const multipole::RangeShape& shape, double budget, double* out,
                              const Executor& executor) const {
        if (!(shape.largest > Pieces::narrowest_range && shape.largest < infinity))
            return std::nullopt;
        const Stencil& stencil = problem_->stencil();
        const multipole::Pilot pilot(*problem_, *field_);
        const LocalRanges ranges(stencil, *field_);
        const Pieces pieces(field_->values, volume(field_->shape), field_->range,
                            choose_cuts(*field_, ranges, checked_pieces, false));
        const auto size = static_cast<double>(field_->target.size());
        multipole::Demands demands;
        demands.flux_scale = shape.largest;
        demands.hump = shape.hump;
        if (shape.exponent < least_degenerate_exponent) demands.floor = field_->range.lo;
        double mean_flux = pilot.mean_flux;
        double tol = tol_;
        for (int attempt = 0; attempt < most_attempts; ++attempt) {
            demands.error = fit_share * tol * mean_flux;
            Buffer<double> sums(field_->target.size(), 0);
            std::optional<Report> how;
            double scale = shape.largest;
            dispatch(tol, pilot.cancellation, [&](auto way, const multipole::Gridding& gridding) {
                demands.neighbours = gridding.neighbours();
                scale *= gridding.peak();
                how = sum<typename decltype(way)::Sum>(gridding, demands, budget, sums.data(),
                                                       executor);
            });
            if (!how) break;
            limit(*problem_, *field_, ranges, pieces, std::vector<double>(pieces.count() + 1),
                  scale, sums.data(), out,
                  executor.for_cost(cost::low_rank::limiter_per_cell * size));
            const double norm = restore_mass(*problem_, *field_, out);
            const double error = check().estimate(out, norm, &pieces, executor);
            if (error <= accepted_share * tol_) {
                return report(*how, "; the error is about ", error,
                              ", by the exact sum at a sample of cells");
            }
            if (!(error < infinity)) break;
            tol *= retry_share * tol_ / error;
            mean_flux = std::min(mean_flux, norm / size / stencil.total());
        }
        return std::nullopt;
    }

  private:
    static constexpr double least_tol = 1e-10;
    // The estimated error may take this share of the tolerance, and a second attempt aims at that.
    static constexpr double accepted_share = 0.8;
    static constexpr double retry_share = 0.2;
    static constexpr int most_attempts = 2;
    // The check draws cells from this many pieces of the range, so that it meets rare values.
    static constexpr Index checked_pieces = 24;
    // The errors of the polynomials and of the weights mostly cancel within a sum, so their limits
    // may be these multiples of the tolerance. Both come from trials on smooth and noisy fields.
    static constexpr double fit_share = 0.7;
    static constexpr double ripple_share = 1.3;
    static constexpr double usual_cancellation = 0.3;
    // What single precision can reach, as a share of the fluxes' magnitudes.
    static constexpr double least_single_error = 1e-6;
    static constexpr double sweep_roundings = 12;
    // Where A falls faster than this power towards 0, no front is pulled by its tail.
    static constexpr double least_degenerate_exponent = 1.1;

    template <class Way>
    struct Choice {
        using Sum = Way;
    };

    // Calls visit(Choice, gridding) with what sums a patch to this tolerance, if anything does.
    template <class Visit>
    void dispatch(double tol, double cancellation, const Visit& visit) const {
        using namespace multipole;
        const double ripple = ripple_share * tol * std::min(cancellation / usual_cancellation, 1.0);
        const auto gridding = Gridding::plan(problem_->stencil(), ripple);
        if (!gridding) return;
        const double flux_error = tol * cancellation;
        if (problem_->range.is_power() && problem_->range.exponent() == 0) {
            // A node of the sweep is a running sum over all the cells around it.
            const double rounding =
                sweep_roundings * single_round_off * summation_roundings(gridding->neighbours());
            if (rounding < flux_error) return visit(Choice<Sweep<float>>(), *gridding);
            return visit(Choice<Sweep<double>>(), *gridding);
        }
        if (least_single_error < flux_error) return visit(Choice<TreeSum<float, 3>>(), *gridding);
        visit(Choice<TreeSum<double, 5>>(), *gridding);
    }

    template <class Way>
    double cycles_of(const multipole::Gridding& gridding) const {
        const Tiling tiles = patches_of(gridding, field_->target, Way::widest_patch(gridding));
        double total =
            cost::multipole::setup + check().cycles() +
            cost::multipole::finish_per_cell * static_cast<double>(volume(field_->shape));
        // A few patches stand for all.
        constexpr Index most_planned = 8;
        const Index planned = std::min(tiles.size(), most_planned);
        for (Index k = 0; k < planned; ++k) {
            const multipole::Patch patch(gridding, *field_,
                                         tiles[(2 * k + 1) * tiles.size() / (2 * planned)]);
            total += Way(patch, problem_->range).cycles() * static_cast<double>(tiles.size()) /
                     static_cast<double>(planned);
        }
        return total;
    }

    SampledError check() const { return {*problem_, *field_, 0}; }

    // Returns nothing if a patch is over its share of the budget.
    template <class Way>
    std::optional<Report> sum(const multipole::Gridding& gridding,
                              const multipole::Demands& demands, double budget, double* sums,
                              const Executor& executor) const {
        const Tiling tiles = patches_of(gridding, field_->target, Way::widest_patch(gridding));
        std::vector<Index> bins(tiles.size());
        std::atomic<bool> failed{false};
        // Threads share out the patches if there are enough, and otherwise the work within each.
        const bool by_patch = tiles.size() >= 2 * Index{executor.threads()};
        (by_patch ? executor.for_cost(cycles_) : executor.serial())
            .for_each(tiles.size(), [&](Index i) {
                if (failed) return;
                const multipole::Patch patch(gridding, *field_, tiles[i]);
                const double share = static_cast<double>(tiles[i].size()) /
                                     static_cast<double>(field_->target.size());
                std::optional<Index> found;
                if (patch.source.size() <= multipole::Places::most_cells) {
                    found = Way(patch, problem_->range)
                                .run(*field_, demands, share * budget, sums,
                                     by_patch ? executor.serial() : executor);
                }
                bins[i] = found.value_or(0);
                if (!found) failed = true;
            });
        if (failed) return std::nullopt;
        return Way::describe(*std::max_element(bins.begin(), bins.end()));
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    double cycles_ = infinity;
};

}  // namespace nldiff::detail
