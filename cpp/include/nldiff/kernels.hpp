// The stencils of the box and of the Gaussian. Each sums to 1.
#pragma once

#include "nldiff/stencil.hpp"

namespace nldiff {

namespace detail {

// profile(|k|) for |k| <= reach, scaled to sum to 1.
template <class Profile>
std::vector<double> unit_weights(double reach, const Profile& profile) {
    if (!(reach < 0x1p40)) throw std::length_error("the kernel spans over 2^40 cells; narrow it");
    const auto radius = static_cast<Index>(reach);
    std::vector<double> weights(2 * radius + 1);
    for (Index k = 0; k <= radius; ++k) {
        weights[radius - k] = weights[radius + k] = profile(static_cast<double>(k));
    }
    const double total = sum(weights);
    for (double& weight : weights) weight /= total;
    return weights;
}

// The mean of a box of this radius (in cells) over each pair of cells.
inline std::vector<double> box_weights(double radius) {
    require_positive("radius", radius);
    // Radius / spacing is often a whole number but for round-off.
    if (std::abs(radius - std::round(radius)) < 1e-14 * radius) radius = std::round(radius);
    // The distance between two points of two cells has a triangular density.
    const auto share_below = [](double t) {
        const double outside = 1 - std::min(std::abs(t), 1.0);
        return t < 0 ? outside * outside / 2 : 1 - outside * outside / 2;
    };
    return unit_weights(std::ceil(radius), [&](double k) {
        if (k == 0 && radius < 1) return radius * (2 - radius);
        return share_below(radius - k) - share_below(-radius - k);
    });
}

inline std::vector<double> gaussian_weights(double sigma, double reach) {
    require_positive("sigma", sigma);
    return unit_weights(reach, [&](double k) { return std::exp(-(k / sigma) * (k / sigma) / 2); });
}

}  // namespace detail

/// Constant on a cube; the weights are exact means over pairs of cells.
inline Stencil box(const Grid& grid, double radius) {
    std::vector<std::vector<double>> factors;
    for (const double h : grid.spacing()) factors.push_back(detail::box_weights(radius / h));
    return Stencil::separable(factors);
}

/// A Gaussian, sampled out to round(truncate * sigma / h) cells along each axis.
inline Stencil gaussian(const Grid& grid, double sigma, double truncate = 6) {
    detail::require_positive("truncate", truncate);
    std::vector<std::vector<double>> factors;
    std::vector<double> sigmas;
    for (const double h : grid.spacing()) {
        sigmas.push_back(sigma / h);
        factors.push_back(
            detail::gaussian_weights(sigma / h, std::nearbyint(truncate * sigma / h)));
    }
    return Stencil::separable(factors, sigmas);
}

}  // namespace nldiff
