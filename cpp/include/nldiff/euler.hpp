// The paper's time stepping.
#pragma once

#include "nldiff/operator.hpp"

namespace nldiff {

/// Where in a step the reaction is taken.
enum class ReactionTime : std::uint8_t { start, middle, end };

/// Explicit Euler steps of a fixed length.
struct Euler {
    double dt = 0.01;
    ReactionTime reaction_time = ReactionTime::start;
};

/// Adds f(t, x, u) to `change`, the operator's value at u.
template <class T>
using Reaction = std::function<void(double t, const std::vector<T>& u, std::vector<T>& change)>;

/// Advances u from time 0 to `t_end`, and returns the number of steps; the last may be shorter.
/// `op` maps a field to the integral term. Throws std::overflow_error if the run diverges, and
/// leaves the last finite field in u.
template <class T, class Op>
Index solve(const Op& op, std::vector<T>& u, double t_end, const Euler& stepper,
            const Reaction<T>& reaction = {}) {
    const double dt = detail::require_positive("dt", stepper.dt);
    if (t_end == 0) return 0;
    // A remainder below this share of the run is round-off, and gets no step of its own.
    constexpr double sliver = 1e-12;
    const double count = std::ceil(detail::require_positive("t_end", t_end) / dt * (1 - sliver));
    if (count > 0x1p52) throw std::invalid_argument("t_end / dt is over 2^52 steps; raise dt");
    const auto steps = static_cast<Index>(count);
    for (Index step = 0; step < steps; ++step) {
        // Times are products, not running sums, so that they do not drift.
        const double start = static_cast<double>(step) * dt;
        const double end = step + 1 == steps ? t_end : static_cast<double>(step + 1) * dt;
        std::vector<T> next = op(u);
        const std::array times{start, (start + end) / 2, end};
        if (reaction) reaction(times[static_cast<std::size_t>(stepper.reaction_time)], u, next);
        const auto tau = static_cast<T>(end - start);
        std::transform(u.begin(), u.end(), next.begin(), next.begin(),
                       [=](T value, T change) { return value + tau * change; });
        if (!detail::survey(next.data(), detail::ssize(next)).finite) {
            throw std::overflow_error(detail::report("the run diverged in step ", step + 1, " of ",
                                                     steps, "; lower dt from ", dt));
        }
        u = std::move(next);
    }
    return steps;
}

}  // namespace nldiff
