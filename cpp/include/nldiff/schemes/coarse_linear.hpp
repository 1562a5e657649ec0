// With a linear A the sum is one convolution. A Gaussian's is taken on a coarse grid, where that is
// cheaper and its error is bounded by tol.
#pragma once

#include "nldiff/low_rank/limiter.hpp"
#include "nldiff/low_rank/sampled_error.hpp"
#include "nldiff/schemes/linear.hpp"

namespace nldiff::detail {

// The sum of |term(i, live)| over the vectors of `count` values, of which `live` are left.
template <class Term>
NLDIFF_INLINE inline double sum_of_magnitudes(Index count, const Term& term) {
    constexpr Index width = lanes<double>;
    Vec<double> even(0);
    Vec<double> odd(0);
    Index i = 0;
    for (; i + 2 * width <= count; i += 2 * width) {
        even += xsimd::abs(term(i, width));
        odd += xsimd::abs(term(i + width, width));
    }
    for (; i < count; i += width) even += xsimd::abs(term(i, count - i));
    return xsimd::reduce_add(even + odd);
}

inline double sampled_median(const Field& field) {
    constexpr Index samples = 64;
    const Index size = volume(field.shape);
    std::vector<double> sample{field.range.lo};
    for (Index k = 0; k < samples; ++k) {
        const double u = field.values[quasi_random_index(k, size)];
        if (!std::isnan(u)) sample.push_back(u);
    }
    std::sort(sample.begin(), sample.end());
    return sample[sample.size() / 2];
}

// The differences of adjacent cells, with a weight for each axis.
class Variation {
  public:
    // Absent cells may be taken to hold any value. The median makes the steps at their edges small.
    Variation(const Field& field, const std::array<double, 3>& weights)
        : field_(&field),
          weights_(weights),
          filler_(field.has_absent ? sampled_median(field) : 0) {}

    // The sum between the cells of a row and those before them.
    double of_row(Index z, Index y) const {
        const Field& field = *field_;
        const Index count = field.shape[2];
        const double* row = field.at(z, y, 0);
        double total = weights_[2] * distance(row + 1, row, count - 1);
        if (field.wraps[2]) total += weights_[2] * distance(row, row + count - 1, 1);
        for (int a = 0; a < 2; ++a) {
            Index3 before{z, y, 0};
            if (weights_[a] == 0 || (before[a] == 0 && !field.wraps[a])) continue;
            before[a] = (before[a] == 0 ? field.shape[a] : before[a]) - 1;
            total += weights_[a] * distance(row, field.at(before[0], before[1], 0), count);
        }
        return total;
    }

  private:
    double distance(const double* a, const double* b, Index count) const {
        if (!field_->has_absent) {
            return sum_of_magnitudes(count, [=](Index i, Index live) NLDIFF_INLINE {
                return load_first(a + i, live) - load_first(b + i, live);
            });
        }
        return sum_of_magnitudes(count, [=, filler = filler_](Index i, Index live) NLDIFF_INLINE {
            return zero_if_absent(load_first(a + i, live) - filler) -
                   zero_if_absent(load_first(b + i, live) - filler);
        });
    }

    const Field* field_;
    std::array<double, 3> weights_;
    double filler_;
};

// Sums by a pyramid, and returns a bound on the relative error. It goes with the field's variation.
inline double sum_by_pyramid(const ConvolutionPlan& plan, const Problem& problem,
                             const Field& field, double* out, const Executor& executor) {
    const Region& target = field.target;
    // An even pyramid is symmetric, and conserves mass by itself.
    const bool is_final = field.wanted == nullptr && !problem.is_uneven();
    std::vector<double> errors(field.shape[0] * field.shape[1], -1);  // of each row, once known
    std::vector<double> norms(errors.size());
    const Variation variation(field, plan.pyramid->sensitivity());
    const auto measure = [&](const Segment& cells, const double* results) {
        const Index row = cells.z * field.shape[1] + cells.y;
        errors[row] = variation.of_row(cells.z, cells.y);
        if (!is_final) return;
        norms[row] = sum_of_magnitudes(cells.count, [=](Index i, Index live) NLDIFF_INLINE {
            return load_first(results + i, live);
        });
    };
    linear_sum(problem, field, plan, Unchanged{}, Unchanged{}, out, executor, measure);
    whole(field.shape).for_each_row([&](Index z, Index y) {
        if (errors[z * field.shape[1] + y] < 0) measure({z, y, target.lo[2], 0}, out);
    });
    if (is_final) return sum(errors) / sum(norms);
    // To restore the mass may add as much again.
    return (problem.is_uneven() ? 2 : 1) * sum(errors) /
           restore_mass(problem, field, out, executor);
}

// Sums by splines with any spacing, and returns a bound on the relative error. Before the mass is
// restored, the error is at most 2 |w - w'|_1 |u - c|_1 for any c, and the median is the best c.
inline double sum_by_splines(const ConvolutionPlan& plan, const Problem& problem,
                             const Field& field, double* out, const Executor& executor) {
    linear_sum(problem, field, plan, Unchanged{}, Unchanged{}, out, executor);
    const double norm = restore_mass(problem, field, out, executor);
    const Index size = volume(field.shape);
    const double median = sampled_median(field);
    const double spread = sum_of_magnitudes(size, [&](Index i, Index live) NLDIFF_INLINE {
        return zero_if_absent(load_first(field.values + i, live, median) - median);
    });
    // To restore the mass under an uneven stencil may add as much again.
    return (problem.is_uneven() ? 4 : 2) * plan.error * problem.stencil().total() * spread / norm;
}

inline std::optional<Report> coarse_linear_sum(double tol, const Problem& problem,
                                               const Field& field, double* out,
                                               const Executor& executor) {
    // On a smooth field the result is far smaller than its terms, and the cost is only logarithmic
    // in the kernel's error. So the weights get a small share of the tolerance. At a front, sigma
    // times the variation is about ten times the result.
    constexpr double pyramid_share = 0.02;
    constexpr double spline_share = 2e-4;
    constexpr double largest_spline_share = 0.01;
    // A Gaussian that is cut off at 6 sigma differs from a whole one by a good part of this.
    constexpr double least_spline_error = 1.2e-8;
    const Stencil& stencil = problem.stencil();
    if (!stencil.gaussian()) return std::nullopt;
    const auto repays = [&](const ConvolutionPlan& plan, double checks_per_cell) {
        return plan.error > 0 &&
               plan.cycles + checks_per_cell * static_cast<double>(volume(field.shape)) <
                   exact_cycles<double>(stencil, field) &&
               !has_strait(problem, field);
    };
    // A bound of 0 comes from a norm that has overflowed.
    const auto holds = [tol](double bound) { return bound > 0 && bound <= tol; };
    const auto done = [](const ConvolutionPlan& plan, double bound) {
        return report("one convolution by ", plan.name(),
                      ", since A is linear; the error is below ", bound);
    };
    const ConvolutionPlan pyramid =
        kept_pyramid(stencil, field, problem.spectra, pyramid_share * tol);
    const double error = std::max(spline_share * tol, least_spline_error);
    const ConvolutionPlan by_splines = kept_plan(stencil, field, problem.spectra, error);
    const bool has_splines = error <= largest_spline_share * tol && by_splines.error > 0;
    if (repays(pyramid, cost::pyramid::checks_per_cell) &&
        !(has_splines && by_splines.cycles < pyramid.cycles)) {
        const double bound = sum_by_pyramid(pyramid, problem, field, out, executor);
        if (holds(bound)) return done(pyramid, bound);
    }
    if (has_splines && repays(by_splines, cost::coarse::linear_checks_per_cell)) {
        const double bound = sum_by_splines(by_splines, problem, field, out, executor);
        if (holds(bound)) return done(by_splines, bound);
    }
    return std::nullopt;
}

inline std::optional<Report> approximate_linear(double tol, const Problem& problem,
                                                const Field& field, double* out,
                                                const Executor& executor) {
    if (!has_linear_shortcut(problem)) return std::nullopt;
    if (auto done = coarse_linear_sum(tol, problem, field, out, executor)) return done;
    return one_convolution(problem, field, out, executor);
}

}  // namespace nldiff::detail
