// The problems of the paper's experiments, on the unit square.
#pragma once

#include "nldiff/nldiff.hpp"

namespace bench {

using nldiff::Index;
using Values = std::vector<double>;

inline constexpr double decay = 0.5;

struct Normal {
    double mean;
    double sigma;

    double density(double x) const {
        const double z = (x - mean) / sigma;
        return std::exp(-z * z / 2) / (sigma * std::sqrt(2 * std::acos(-1.0)));
    }

    double below(double x) const { return std::erfc((mean - x) / (sigma * std::sqrt(2.0))) / 2; }
};

// The mean of a density over [x - r, x + r], cut at the ends of the domain. `below` integrates it.
template <class Below>
double window_mean(double x, double r, const Below& below) {
    return (below(std::min(x + r, 1.0)) - below(std::max(x - r, 0.0))) / (2 * r);
}

class Problem {
  public:
    Problem(int experiment, Index n, double radius, double p)
        : grid({n, n}),
          stencil(experiment <= 2 ? nldiff::box(grid, radius) : nldiff::gaussian(grid, radius)),
          power(experiment == 3 ? p : 2),
          is_power(experiment == 2 || experiment == 3),
          reaction_time(experiment >= 4 ? nldiff::ReactionTime::end : nldiff::ReactionTime::start) {
        using Peak = std::pair<Normal, Normal>;
        const std::vector<Peak> peaks =
            experiment >= 4
                ? std::vector<Peak>{{{0.5, 0.1}, {0.5, 0.1}}}
                : std::vector<Peak>{{{0.55, 0.05}, {0.5, 0.1}}, {{0.45, 0.025}, {0.5, 0.025}}};
        const auto sum_of_peaks = [&](const auto& factor) {
            return sample([&](double x, double y) {
                double total = 0;
                for (const auto& [a, b] : peaks) total += factor(a, x) * factor(b, y);
                return total;
            });
        };
        initial = sum_of_peaks([](const Normal& normal, double x) { return normal.density(x); });
        if (experiment == 3) return;

        // The source that makes exp(-decay t) u0 the solution: -(the operator at u0) - decay u0.
        if (experiment >= 4) {
            source = nldiff::Operator(grid, stencil, nldiff::RangeKernel::linear(),
                                      {nldiff::Ptw{}})(initial);
        } else {
            source = sum_of_peaks([&](const Normal& normal, double x) {
                return window_mean(x, radius, [&](double to) { return normal.below(to); });
            });
            const auto inside = [&](double x) {
                return window_mean(x, radius, [](double to) { return to; });
            };
            const Values mass = sample([&](double x, double y) { return inside(x) * inside(y); });
            for (std::size_t j = 0; j < source.size(); ++j) source[j] -= mass[j] * initial[j];
        }
        for (std::size_t j = 0; j < source.size(); ++j) source[j] = -source[j] - decay * initial[j];
    }

    nldiff::RangeKernel range() const {
        return is_power ? nldiff::RangeKernel::p_laplacian(power) : nldiff::RangeKernel::linear();
    }

    template <class Op>
    Values solve(const Op& op, double t_end, double dt) const {
        Values u = initial;
        const nldiff::Reaction<double> reaction = [&](double t, const Values&, Values& change) {
            const double factor = std::exp(-decay * t);
            for (std::size_t j = 0; j < source.size(); ++j) change[j] += factor * source[j];
        };
        nldiff::solve(op, u, t_end, {dt, reaction_time}, reaction);
        return u;
    }

    // The exact solution, or else the pointwise one at `reference_dt`.
    Values reference(double t_end, double reference_dt) const {
        if (source.empty()) {
            return solve(nldiff::Operator(grid, stencil, range(), {nldiff::Ptw{}}), t_end,
                         reference_dt);
        }
        Values u = initial;
        for (double& value : u) value *= std::exp(-decay * t_end);
        return u;
    }

    nldiff::Grid grid;
    nldiff::Stencil stencil;
    double power;
    bool is_power;
    nldiff::ReactionTime reaction_time;
    Values initial;
    Values source;  // at t = 0; empty where there is no reaction

  private:
    template <class Function>
    Values sample(const Function& function) const {
        Values values;
        for (Index i = 0; i < grid.shape()[0]; ++i) {
            for (Index j = 0; j < grid.shape()[1]; ++j) {
                values.push_back(function(grid.centre(0, i), grid.centre(1, j)));
            }
        }
        return values;
    }
};

inline double relative_error(const Values& u, const Values& exact) {
    double difference = 0;
    double norm = 0;
    for (std::size_t j = 0; j < u.size(); ++j) {
        difference += std::abs(u[j] - exact[j]);
        norm += std::abs(exact[j]);
    }
    return difference / norm;
}

}  // namespace bench
