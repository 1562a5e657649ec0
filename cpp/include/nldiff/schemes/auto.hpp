// Auto: the cheapest way to meet a tolerance, by exact identities and a fixed cost model.
#pragma once

#include "nldiff/schemes/low_rank.hpp"
#include "nldiff/schemes/rr.hpp"

namespace nldiff {

/// The fastest way that meets `tol`, which bounds |result - Ptw|_1 / |Ptw|_1.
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

// The pointwise sum in single precision, without the far corners of a Gaussian.
class ReducedSum {
  public:
    ReducedSum(double tol, const Problem& problem, const Field& field)
        : tol_(tol), problem_(&problem), field_(&field) {
        const double width = field.range.width();
        if (!problem.range.is_vectorised() || tol < 5e-6 || width < 1e-6 || width > 1e6) return;
        rounding_.offset = field.range.nearest_to_zero();
        const Stencil& stencil = problem.stencil();
        double kept = 1;
        if (const auto& gaussian = stencil.gaussian()) {
            const double share = std::min(0.003 * tol, 1e-5);
            rounding_.negligible = share * stencil.at(0, 0, 0);
            // What is left is an ellipsoid, which takes this share of the stencil's box.
            int axes = 0;
            for (int a = 0; a < 3; ++a) {
                if (stencil.radius()[a] == 0) continue;
                const double reach = (*gaussian)[a].sigma * std::sqrt(-2 * std::log(share));
                kept *= reach / (static_cast<double>(stencil.radius()[a]) + 0.5);
                ++axes;
            }
            kept = std::min(kept * std::array{1.0, 1.0, 0.79, 0.53}[axes], 1.0);
        }
        sum_cycles_ = pair_count(stencil, field) * kept * problem.range.cycles<float>() +
                      cost::pairs::single_per_cell * static_cast<double>(volume(field.shape));
    }

    double cycles() const {
        if (sum_cycles_ == infinity) return infinity;
        return sum_cycles_ + SampledError(*problem_, *field_, sum_cycles_ / 2).cycles();
    }

    std::optional<Report> run(double* out, const Executor& executor) const {
        if (!survives_rounding()) return std::nullopt;
        vector_pair_sum<float>(problem_->stencil(), *field_, problem_->range, rounding_, out,
                               executor);
        const double norm = restore_mass(*problem_, *field_, out);
        const double error =
            SampledError(*problem_, *field_, sum_cycles_ / 2).error(out, norm, nullptr, executor);
        if (!(error <= tol_ / 2)) return std::nullopt;
        return report("the sum over pairs of neighbours in single precision; the error is about ",
                      error, ", by the exact sum at a sample of cells");
    }

  private:
    // On a very smooth field the sum is far smaller than the values, whose rounding then swamps it.
    bool survives_rounding() const {
        CellSum exact(problem_->stencil(), *field_, problem_->range);
        double norm = 0;
        double change = 0;
        for (Index k = 0; k < 24; ++k) {
            const Index3 cell = field_->target_cell(quasi_random_index(k, field_->target.size()));
            const double u = *field_->at(cell[0], cell[1], cell[2]);
            if (std::isnan(u)) continue;
            const double sum = exact(cell, u);
            const double rounded = rounding_.offset + static_cast<float>(u - rounding_.offset);
            norm += std::abs(sum);
            change += std::abs(exact(cell, rounded) - sum);
        }
        return change <= tol_ / 4 * norm;
    }

    double tol_;
    const Problem* problem_;
    const Field* field_;
    Rounding rounding_;
    double sum_cycles_ = infinity;
};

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
    const ReducedSum reduced(scheme.tol, problem, field);
    const double over_levels =
        holds_whole_numbers(field) ? level_sum_cycles(problem, field) : infinity;
    const double cheapest = std::min({pointwise, reduced.cycles(), over_levels});
    const double budget = cost::choice::low_rank_share * cheapest;
    if (auto done = LowRankSum(scheme.tol, problem, field, budget).run(out, executor)) {
        return "low rank is cheapest: " + *done;
    }
    const std::string reason = "low rank would cost more: ";
    if (reduced.cycles() < cost::choice::single_share * std::min(pointwise, over_levels)) {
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
