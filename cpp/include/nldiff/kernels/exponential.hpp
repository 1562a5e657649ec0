// Cell averages of exp(-|z| / scale). In d dimensions it is the mixture of the Gaussians of
// variance 2 g scale^2, where g has the gamma distribution of shape (d + 1) / 2.
#pragma once

#include "nldiff/kernels/mixture.hpp"

namespace nldiff {

namespace detail::kernels {

// At this many scales, the kernel has fallen to the round-off of its peak.
inline constexpr double exponential_reach = 37;

// A Gaussian's integrals over cells.
inline std::vector<double> gaussian_bell(double deviation, Index last) {
    const double cell = 1 / (deviation * std::sqrt(2.0));
    std::vector<double> weights(last + 1);
    weights[0] = std::erf(cell / 2);
    for (Index k = 1; k <= last; ++k) {
        const double lo = (k - 0.5) * cell;
        const double hi = (k + 0.5) * cell;
        // The smaller of erf and erfc loses fewer digits in the difference.
        weights[k] = (hi < 0.5 ? std::erf(hi) - std::erf(lo) : std::erfc(lo) - std::erfc(hi)) / 2;
    }
    return weights;
}

// The trapezoidal rule in log g.
inline Mixture exponential_mixture(const Grid& grid, double scale) {
    // The rule's relative error at a distance of r scales is 2 exp(-2 pi^2 / (r step^2)).
    constexpr double step = 0.15;
    // Larger values of g, and those this far in log g below the cell's, add less than round-off.
    constexpr double largest = 90;
    constexpr double negligible = 40;
    // A Gaussian of this deviation lies within the central cell, as do all narrower ones.
    const double narrowest = least(grid.spacing()) / 24;
    const double first = 2 * std::log(std::min(narrowest / scale, 1.0)) - negligible;
    const double shape = (grid.shape().size() + 1.0) / 2;
    Mixture mixture;
    for (int node = 0; first + node * step < std::log(largest); ++node) {
        const double log_g = first + node * step;
        mixture.add(std::max(scale * std::sqrt(2.0) * std::exp(log_g / 2), narrowest),
                    step * std::exp(shape * log_g - std::exp(log_g)) / std::tgamma(shape));
    }
    return mixture;
}

}  // namespace detail::kernels

/// exp(-|z| / scale) of unit mass, averaged over cells and cut off at round-off. Where that is
/// wider than the grid, the stencil serves only an operator with this `boundary`, as for
/// `fractional`. Pass `uniform_exterior = false` if the Dirichlet values vary in space.
inline Stencil exponential(const Grid& grid, double scale, const std::vector<Boundary>& boundary,
                           bool uniform_exterior = true) {
    using namespace detail::kernels;
    const double reach = exponential_reach * detail::require_positive("scale", scale);
    const auto axes = mixture_axes(grid, boundary, reach, uniform_exterior);
    return exponential_mixture(grid, scale).weights(gaussian_bell, axes).stencil();
}

}  // namespace nldiff
