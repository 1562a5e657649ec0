// The fractional power of the discrete Laplacian on the infinite lattice, by subordination:
//
//     weight(k) = s / Gamma(1 - s) * integral over t > 0 of heat(k, t) t^(-1 - s) dt,
//
// where heat(k, t) is the lattice's heat kernel. Every term is positive, so the far weights are as
// accurate, relatively, as the near ones.
#pragma once

#include <limits>

#include "nldiff/kernels/mixture.hpp"

namespace nldiff {

namespace detail::kernels {

// exp(-x) I_k(x) from Debye's expansion, whose first omitted term is under 0.08 / x^3.
inline double scaled_bessel_asymptotic(double k, double x) {
    const double rho = std::hypot(k, x);
    const double p2 = (k / rho) * (k / rho);
    const double series =
        1 + ((3 - 5 * p2) / 24 + (81 + p2 * (385 * p2 - 462)) / (1152 * rho)) / rho;
    return series * std::exp(k * k / (rho + x) - k * std::asinh(k / x)) / std::sqrt(2 * pi * rho);
}

// The heat kernel of the lattice along one axis: exp(-x) I_k(x), whose variance is x.
inline std::vector<double> lattice_heat_bell(double deviation, Index last) {
    // From here on Debye's expansion is exact to round-off.
    constexpr double large_variance = 1e5;
    const double x = deviation * deviation;
    const bool large = x > large_variance;
    const Index top = large ? last : std::max(last, static_cast<Index>(bell_support(deviation)));
    // The recurrence of the ratios I_k / I_(k-1) is stable downwards, and cannot overflow.
    std::vector<double> weights(top + 1);
    double ratio =
        large ? scaled_bessel_asymptotic(top + 1.0, x) / scaled_bessel_asymptotic(top, x) : 0;
    for (Index k = top; k > 0; --k) weights[k] = ratio = x / (2.0 * k + x * ratio);
    weights[0] = 1;
    std::partial_sum(weights.begin(), weights.end(), weights.begin(), std::multiplies<>());
    const double peak = large ? scaled_bessel_asymptotic(0, x) : 1 / (2 * sum(weights) - 1);
    weights.resize(last + 1);
    for (double& weight : weights) weight *= peak;
    return weights;
}

// The trapezoidal rule for the integral over t, in a variable y. Between the times in which heat
// crosses a cell and the grid, log t is y. Outside them the integrand is a slowly falling power of
// t, so log t runs away exponentially.
inline Mixture subordination(const Grid& grid, double s) {
    // The rule's relative error is about 1000 exp(-pi^2 / step).
    constexpr double step = 0.28;
    // These are differences of log t: where the running away starts, and where a term has fallen
    // to round-off or a heat kernel has reached its limit.
    constexpr double margin = 4;
    constexpr double negligible = 40;
    double extent = 0;
    for (std::size_t a = 0; a < grid.shape().size(); ++a) {
        extent = std::max(extent, (grid.shape()[a] + 1.0) * grid.spacing()[a]);
    }
    const double early = 2 * std::log(least(grid.spacing())) - margin;
    const double late = 2 * std::log(extent) + margin;
    const double first = early - std::log(negligible / (1 - s));
    const double last = late + std::log(negligible) - std::log(s);
    Mixture mixture;
    for (int node = 0; first + node * step < last + step; ++node) {
        const double y = first + node * step;
        const double before = std::exp(early - y);
        // The factor s is inside the exponential, which would otherwise overflow for a tiny s.
        const double s_after = std::exp(y - late + std::log(s));
        const double log_t = y - before + s_after / s;
        // Earlier than this range the neighbours' heat goes with t, and later it is constant.
        const double kept = std::clamp(log_t, early - negligible, late + 2 * negligible);
        const double log_power = std::min(log_t - kept, 0.0) - s * (y - before) - s_after;
        mixture.add(std::sqrt(2.0) * std::exp(kept / 2),
                    step * (s + s * before + s_after) * std::exp(log_power) / std::tgamma(1 - s));
    }
    return mixture;
}

}  // namespace detail::kernels

/// With a linear A, -(-Laplacian)^s for 0 < s < 1, to second order. The stencil serves only an
/// operator with this `boundary` (one for all axes, or one for each). Along a Dirichlet axis its
/// outermost layer stands for all space beyond the grid, so the values there must be uniform.
inline Stencil fractional(const Grid& grid, double s, const std::vector<Boundary>& boundary) {
    using namespace detail::kernels;
    if (!(s > 0 && s < 1)) throw bad_kernel("s must lie between 0 and 1, got ", s);
    const double reach = std::numeric_limits<double>::infinity();
    Orthant orthant = subordination(grid, s).weights(lattice_heat_bell,
                                                     mixture_axes(grid, boundary, reach, true));
    orthant[{0, 0, 0}] = 0;
    return orthant.stencil();
}

}  // namespace nldiff
