// How the filter's spatial weights are summed along one axis.
//
// A narrow window is summed directly. A wide one is a few cosines cut off at its ends, and the sum
// against each slides along by a recurrence. Unlike a coarse grid, that keeps the cut sharp.
#pragma once

#include "nldiff/bilateral/cosine_series.hpp"
#include "nldiff/bilateral/job.hpp"
#include "nldiff/detail/costs.hpp"

namespace nldiff::detail {

class AxisPlan {
  public:
    static constexpr Index group = 5;  // The states of this many cosines fit the registers.
    static constexpr Index most_terms = 4 * group;

    struct Term {
        double edge;       // the weight at the end of the window
        double edge_step;  // less the next value of its cosine
        double stiffness;  // 2 - 2 cos(omega)
    };

    // `most_error` bounds the sum of the errors of the weights, as a share of their sum.
    NLDIFF_COLD AxisPlan(const FilterJob& job, int axis, double most_error)
        : radius_(job.radius()[axis]),
          weights_(&job.weights(axis)[radius_]),
          cycles_(radius_ == 0 ? 0
                               : cost::bilateral::per_tap * static_cast<double>(2 * radius_ + 1)) {
        const double sigma = job.sigma(axis);
        for (Index groups = 1; groups * group <= most_terms; ++groups) {
            const double cycles = cost::bilateral::per_sliding_pass * static_cast<double>(groups) +
                                  (axis == 2 ? cost::bilateral::transposing : 0);
            if (cycles * warm_up > cycles_) return;
            const CosineSeries series(static_cast<double>(radius_) / sigma, groups * group);
            const double error = error_of(series, sigma) / sum(job.weights(axis));
            if (error > most_error) continue;
            for (; count_ < series.terms(); ++count_) {
                const double omega = series.frequency(count_) / sigma;
                const double c = series.coefficient(count_);
                const double last = c * std::cos(omega * static_cast<double>(radius_));
                const double beyond = c * std::cos(omega * static_cast<double>(radius_ + 1));
                terms_[count_] = {last, last - beyond, 4 * std::pow(std::sin(omega / 2), 2)};
            }
            cycles_ = cycles;
            error_ = error;
            return;
        }
    }

    Index radius() const { return radius_; }
    const double* weights() const { return weights_; }  // from the centre on
    bool slides() const { return count_ > 0; }
    Index terms() const { return count_; }
    const Term& term(Index j) const { return terms_[j]; }
    double error() const { return error_; }
    // The cost is for each vector that a sliding sum takes in, or that a direct one gives out.
    double cycles() const { return cycles_; }

  private:
    static constexpr double warm_up = 1.3;  // Sliding runs over the halo too.

    double error_of(const CosineSeries& series, double sigma) const {
        std::array<double, most_terms> coefficients{};
        for (Index j = 0; j < series.terms(); ++j) coefficients[j] = series.coefficient(j);
        double total = 0;
        for (Index k = 0; k <= radius_; ++k) {
            double error = weights_[k];
            for (Index j = 0; j < series.terms(); ++j)
                error -= coefficients[j] *
                         std::cos(series.frequency(j) / sigma * static_cast<double>(k));
            total += (k == 0 ? 1 : 2) * std::abs(error);
        }
        return total;
    }

    Index radius_;
    const double* weights_;
    std::array<Term, most_terms> terms_{};
    Index count_ = 0;
    double cycles_;
    double error_ = 0;
};

}  // namespace nldiff::detail
