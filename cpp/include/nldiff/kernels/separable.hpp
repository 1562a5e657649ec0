// The box and the Gaussian, which are products of one factor per axis. Each sums to 1.
#pragma once

#include "nldiff/kernels/orthant.hpp"

namespace nldiff {

namespace detail {

// profile(k) for |k| <= reach, scaled to sum to 1.
template <class Profile>
std::vector<double> unit_weights(double reach, const Profile& profile) {
    const Index radius = kernels::whole_cells(reach);
    std::vector<double> weights(2 * radius + 1);
    for (Index k = -radius; k <= radius; ++k) weights[radius + k] = profile(static_cast<double>(k));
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
        return share_below(radius - std::abs(k)) - share_below(-radius - std::abs(k));
    });
}

// A Gaussian about `shift`, sampled out to `reach` from the offset nearest to it; all in cells.
inline std::vector<double> gaussian_weights(double sigma, double reach, double shift = 0) {
    require_positive("sigma", sigma);
    const double nearest = std::nearbyint(shift);
    return unit_weights(reach + std::abs(nearest), [&](double k) {
        if (std::abs(k - nearest) > reach) return 0.0;
        // This is the ratio to the largest sample, so a narrow Gaussian cannot underflow to zeros.
        return std::exp(-((k - nearest) / sigma) * ((k + nearest - 2 * shift) / sigma) / 2);
    });
}

}  // namespace detail

/// Constant on a cube; the weights are exact means over pairs of cells.
inline Stencil box(const Grid& grid, double radius) {
    std::vector<std::vector<double>> factors;
    for (const double h : grid.spacing()) factors.push_back(detail::box_weights(radius / h));
    return Stencil::separable(factors);
}

/// A Gaussian whose mean jump is `shift`, sampled out to round(truncate * sigma / h) cells from its
/// peak along each axis. `sigma` and `shift` have one entry for all axes, or one for each.
inline Stencil gaussian(const Grid& grid, std::vector<double> sigma, double truncate = 6,
                        std::vector<double> shift = {0.0}) {
    detail::require_positive("truncate", truncate);
    const std::size_t ndim = grid.shape().size();
    sigma = detail::kernels::per_axis("sigma", std::move(sigma), ndim);
    shift = detail::kernels::per_axis("shift", std::move(shift), ndim);
    std::vector<std::vector<double>> factors;
    for (std::size_t a = 0; a < ndim; ++a) {
        if (!std::isfinite(shift[a]))
            throw detail::kernels::bad_kernel("shift must be finite, got ", shift[a]);
        const double h = grid.spacing()[a];
        const double reach = std::nearbyint(truncate * sigma[a] / h);
        sigma[a] /= h;
        shift[a] /= h;
        factors.push_back(detail::gaussian_weights(sigma[a], reach, shift[a]));
    }
    return Stencil::separable(factors, sigma, shift);
}

/// A centred Gaussian of one width.
inline Stencil gaussian(const Grid& grid, double sigma, double truncate = 6) {
    return gaussian(grid, std::vector<double>{sigma}, truncate);
}

}  // namespace nldiff
