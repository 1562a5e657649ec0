// The sum for any A on a wide Gaussian, by the fast multipole method in the field's values.
#pragma once

#include "nldiff/low_rank/cuts.hpp"
#include "nldiff/multipole/pilot.hpp"
#include "nldiff/multipole/sweep.hpp"
#include "nldiff/multipole/tree.hpp"
#include "nldiff/pairs/tabulated.hpp"

namespace nldiff::detail {

// Each pair of bins is tested before it is summed, so the sampled check of the result seldom fails.
class MultipoleSum {
  public:
    MultipoleSum(double tol, const Problem& problem, const Field& field)
        : tol_(tol), problem_(&problem), field_(&field) {
        const double width = field.range.width();
        if (problem.stencil().size() < cost::multipole::smallest_stencil || tol < least_tol ||
            !(width > Pieces::narrowest_range && width < infinity))
            return;
        dispatch(tol, usual_cancellation, [&](auto way, const multipole::Gridding& gridding) {
            const RangeKernel& range = problem.range;
            const double flux =
                range.is_vectorised() ? range.cycles<double>() : cost::multipole::tabulated_flux;
            cycles_ = cheapest_patches<typename decltype(way)::Sum>(gridding, flux).second +
                      cost::multipole::setup +
                      SampledError(problem, field, 0).cycles() * flux / range.cycles<double>() +
                      cost::multipole::finish_per_cell * static_cast<double>(volume(field.shape));
        });
    }

    // The cost at a cusp, or infinity if this way does not apply.
    double cycles() const { return cycles_; }

    // The smoother A is, the fewer bins are needed.
    double cycles(const multipole::RangeShape& shape) const {
        return cycles_ * share_of_cusp(shape.least_exponent);
    }

    // A lower bound on that, which needs no scan of a user's function.
    double least_cycles() const { return cycles_ * share_of_cusp(power()); }

    // Returns nothing, with `out` undefined, if the result is not within the tolerance or would
    // cost more than `budget` cycles.
    std::optional<Report> run(const multipole::RangeShape& shape, double budget, double* out,
                              const Executor& executor) const {
        if (!(shape.largest > Pieces::narrowest_range && shape.largest < infinity))
            return std::nullopt;
        const Stencil& stencil = problem_->stencil();
        const multipole::Pilot pilot(*problem_, *field_);
        const std::optional<Problem> tabulated = tabulate(shape, pilot);
        const Problem& problem = tabulated ? *tabulated : *problem_;
        const double flux_cycles =
            tabulated ? cost::multipole::tabulated_flux : problem.range.cycles<double>();
        const LocalRanges ranges(stencil, *field_);
        // A sign's flux is no larger at a rare value than at any other, unless a mask isolates it.
        std::optional<Pieces> pieces;
        if (!is_sign() || field_->wanted != nullptr) {
            pieces.emplace(field_->values, volume(field_->shape), field_->range,
                           choose_cuts(*field_, ranges, checked_pieces, false), executor);
        }
        const auto size = static_cast<double>(field_->target.size());
        multipole::Demands demands;
        demands.flux_scale = shape.largest;
        demands.hump = shape.hump;
        if (shape.exponent < least_degenerate_exponent) demands.floor = field_->range.lo;
        double mean_flux = pilot.mean_flux;
        double tol = tol_;
        for (int attempt = 0; attempt < most_attempts; ++attempt) {
            demands.error = fit_share * tol * mean_flux;
            demands.relative_error = relative_fit_share * tol * pilot.cancellation;
            Buffer<double> sums(field_->target.size(), 0);
            std::optional<Report> how;
            double scale = shape.largest;
            dispatch(tol, pilot.cancellation, [&](auto way, const multipole::Gridding& gridding) {
                demands.neighbours = gridding.neighbours();
                scale *= gridding.peak();
                how = sum<typename decltype(way)::Sum>(gridding, problem.range, flux_cycles,
                                                       demands, budget, sums.data(), executor);
            });
            if (!how) break;
            limit(*problem_, *field_, ranges, nullptr, {}, scale, sums.data(), out,
                  executor.for_cost(cost::low_rank::limiter_per_cell * size));
            const double norm = restore_mass(*problem_, *field_, out, executor);
            const double error = SampledError(problem, *field_, 0)
                                     .estimate(out, norm, pieces ? &*pieces : nullptr, executor);
            if (error <= SampledError::accepted_share * tol_) {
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
    // A second attempt aims at this share of the tolerance.
    static constexpr double retry_share = 0.2;
    static constexpr int most_attempts = 2;
    // The check draws cells from this many pieces of the range, so that it meets rare values.
    static constexpr Index checked_pieces = 24;
    // The errors of the polynomials and of the weights mostly cancel within a sum, so their limits
    // may be these multiples of the tolerance. They come from trials on smooth and noisy fields.
    static constexpr double fit_share = 0.7;
    static constexpr double ripple_share = 1.3;
    static constexpr double relative_fit_share = 0.2;
    static constexpr double usual_cancellation = 0.3;
    // What single precision can reach, as a share of the fluxes' magnitudes.
    static constexpr double least_single_error = 1e-6;
    // A table may stand for a user's function if its error takes this share of the tolerance.
    static constexpr double table_share = 0.05;
    // Where A falls faster than this power towards 0, no front is pulled by its tail.
    static constexpr double least_degenerate_exponent = 1.1;
    // On a smooth field a high power draws its flux from the far weights, whose errors are the
    // largest. So each unit of the exponent within these limits tightens the ripple by this factor.
    static constexpr double ripple_per_power = 3;
    static constexpr double least_steep_power = 1.5;
    static constexpr double most_steep_power = 6;
    // From this exponent on, the longer polynomials of double precision need far fewer bins.
    static constexpr double least_high_power = 3.5;

    static double share_of_cusp(double exponent) {
        using namespace cost::multipole;
        constexpr double nearly_linear = 0.97;
        if (exponent < nearly_linear) return 1;
        if (exponent < 2) return share_without_cusp;
        return exponent < least_high_power ? share_of_square : share_of_high_power;
    }

    // The exponent of A, or 1 if it is no power.
    double power() const { return problem_->range.is_power() ? problem_->range.exponent() : 1; }
    bool is_sign() const { return problem_->range.is_power() && problem_->range.exponent() == 0; }

    // The problem with a table for a user's function, which is many times faster, if that is
    // accurate enough. The sampled check then reads the table too.
    std::optional<Problem> tabulate(const multipole::RangeShape& shape,
                                    const multipole::Pilot& pilot) const {
        const double width = field_->range.width();
        if (problem_->range.is_vectorised() || width < TabulatedRange::widths.lo ||
            width > TabulatedRange::widths.hi)
            return std::nullopt;
        auto table = std::make_shared<const TabulatedRange>(problem_->range, width);
        // The table's error goes with the largest flux up to each difference.
        const double envelope = shape.hump < infinity ? shape.largest : pilot.gross_flux;
        if (!(table->error(1, envelope) <= table_share * tol_ * pilot.mean_flux))
            return std::nullopt;
        const auto look_up = [table](double* values, Index count) {
            map(values, count, *table, values);
        };
        return std::make_optional<Problem>(problem_->stencil(), std::vector<Link>(),
                                           RangeKernel::function(look_up), problem_->shortcuts,
                                           problem_->closed);
    }

    template <class Way>
    struct Choice {
        using Sum = Way;
    };

    // Calls visit(Choice, gridding) with what sums a patch to this tolerance, if anything does.
    template <class Visit>
    void dispatch(double tol, double cancellation, const Visit& visit) const {
        using namespace multipole;
        const double steepness = std::clamp(power(), least_steep_power, most_steep_power);
        const double ripple = ripple_share * tol *
                              std::min(cancellation / usual_cancellation, 1.0) /
                              std::pow(ripple_per_power, steepness - least_steep_power);
        const auto gridding = Gridding::plan(problem_->stencil(), ripple);
        if (!gridding) return;
        // A kernel that wraps around many times has more copies in reach than a patch can hold.
        double wrapped_cells = 1;
        for (int a = 0; a < 3; ++a) {
            if (field_->wraps[a]) wrapped_cells *= static_cast<double>(2 * gridding->reach(a) + 1);
        }
        if (wrapped_cells > static_cast<double>(Places::most_cells)) return;
        const double flux_error = tol * cancellation;
        if (is_sign()) {
            if (Sweep<float>::rounding(*gridding) < flux_error)
                return visit(Choice<Sweep<float>>(), *gridding);
            return visit(Choice<Sweep<double>>(), *gridding);
        }
        if (least_single_error < flux_error && power() < least_high_power)
            return visit(Choice<TreeSum<float, 4>>(), *gridding);
        visit(Choice<TreeSum<double, 5>>(), *gridding);
    }

    // The patches with the least cost, and that cost. A small patch has a wide margin of other
    // cells, and a large one has many nodes for each bin.
    template <class Way>
    std::pair<Tiling, double> cheapest_patches(const multipole::Gridding& gridding,
                                               double flux_cycles) const {
        constexpr std::array widths{100.0, 48.0, 32.0, 20.0, 12.0};  // in units of sigma
        std::vector<std::pair<Tiling, double>> ever_cheaper;
        for (const double width : widths) {
            const Tiling tiles = patches_of(gridding, field_->target, width);
            const bool is_first = ever_cheaper.empty();
            if (!is_first && tiles.size() == ever_cheaper.back().first.size()) continue;
            // A few patches stand for all.
            constexpr Index most_planned = 5;
            const Index planned = std::min(tiles.size(), most_planned);
            double total = 0;
            for (Index k = 0; k < planned; ++k) {
                const Index i = planned == tiles.size() ? k : quasi_random_index(k, tiles.size());
                total += Way({gridding, *field_, tiles[i]}, problem_->range, flux_cycles).cycles();
            }
            total *= static_cast<double>(tiles.size()) / static_cast<double>(planned);
            if (is_first || total < ever_cheaper.back().second)
                ever_cheaper.emplace_back(tiles, total);
        }
        return ever_cheaper.back();
    }

    // Returns nothing if a patch is over its share of the budget.
    template <class Way>
    std::optional<Report> sum(const multipole::Gridding& gridding, const RangeKernel& range,
                              double flux_cycles, const multipole::Demands& demands, double budget,
                              double* sums, const Executor& executor) const {
        const Tiling tiles = cheapest_patches<Way>(gridding, flux_cycles).first;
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
                    found = Way(patch, range, flux_cycles)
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
