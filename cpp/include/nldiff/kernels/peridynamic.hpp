// The discrete Laplacian, and the kernels on a ball that tend to it.
//
// The peridynamic weights start as the kernel's integrals over cells, and the central cell hands
// its second moments to the nearest neighbours. At distance r that misplaces a share of about
// (h / r)^2 of the second moments. A positive factor of that same shape then makes them exact, so
// the weights stay positive and still converge to the kernel.
#pragma once

#include "nldiff/kernels/spheres.hpp"

namespace nldiff {

namespace detail::kernels {

inline Index3 nearest_neighbour(int axis) {
    Index3 k{};
    k[axis] = 1;
    return k;
}

// The integral of (r / radius)^power over the part of `cell` in the ball and outside its core.
inline double power_integral(const BallCells& ball, const Block& cell, double power) {
    // Gauss's rule of four points on (0, 1), as pairs of node and weight.
    constexpr std::array<std::array<double, 2>, 4> rule{{{0.0694318442029737, 0.1739274225687269},
                                                         {0.3300094782075719, 0.3260725774312731},
                                                         {0.6699905217924281, 0.3260725774312731},
                                                         {0.9305681557970263, 0.1739274225687269}}};
    // The rule resolves a power while the distance grows by at most this factor.
    constexpr double growth = 1.2;
    const std::size_t ndim = ball.axes.size();
    double total = 0;
    for_each_smooth_range(ball, cell, [&](double from, double to) {
        while (from < to) {
            const double length = std::min(to, from * growth) - from;
            for (const auto& [t, weight] : rule) {
                // The substitution removes the square root at the range's start.
                const double r = from + length * t * t;
                const double area =
                    solid_angle(cell, ndim, r) * (ndim > 1 ? r : 1) * (ndim > 2 ? r : 1);
                total += 2 * t * weight * length * area * std::pow(r / ball.radius, power);
            }
            from *= growth;
        }
    });
    return total;
}

// The same for a distant cell within the ball, from Taylor's series about its middle.
inline double distant_power_integral(const BallCells& ball, const Block& cell, const Index3& k,
                                     double power) {
    const Point z{k[0] * ball.width[0], k[1] * ball.width[1], k[2] * ball.width[2]};
    const double r2 = squared_norm(z);
    double volume = 1;
    double curvature = 0;
    for (const int a : ball.axes) {
        volume *= cell.hi[a] - cell.lo[a];
        curvature += ball.width[a] * ball.width[a] * power * (1 + (power - 2) * z[a] * z[a] / r2);
    }
    const double middle = std::pow(r2 / (ball.radius * ball.radius), power / 2);
    return volume * middle * (1 + curvature / (24 * r2));
}

// The weights before their second moments are made exact, in the ball's units. `spacing` is the
// grid's in those units.
inline Orthant peridynamic_integrals(const BallCells& ball, const Point& spacing, double exponent) {
    const std::size_t ndim = ball.axes.size();
    // Beyond this distance the next term of Taylor's series is under 1e-7.
    const double distant = 10 * (std::abs(exponent) + 3) * ball.widest();
    Index3 shape = ball.shape;
    for (const int a : ball.axes) shape[a] = std::max<Index>(shape[a], 2);
    Orthant orthant(ndim, shape);
    orthant.for_each([&](const Index3& k, double& weight) {
        const Block cell = ball.block(k);
        const double nearest = norm(cell.lo);
        if (nearest == 0 || nearest >= ball.radius) return;
        weight = nearest > distant && norm(cell.hi) < ball.radius
                     ? distant_power_integral(ball, cell, k, -exponent)
                     : power_integral(ball, cell, -exponent);
    });
    // The axes share the core's second moment equally, and the rest of the cell's by their widths.
    const double core = BallCells::core_radius;
    const double order = ndim + 2 - exponent;
    const double in_core = orthant_angle(ndim) * std::pow(core / ball.radius, -exponent) *
                           std::pow(core, ndim + 2) / order;
    const double around =
        ball.radius * ball.radius * power_integral(ball, ball.block({0, 0, 0}), 2 - exponent);
    // The scale gives the kernel itself the Laplacian's second moments.
    const double scale = 2 * ndim * order / (orthant_angle(ndim) * std::pow(ball.radius, ndim + 2));
    orthant.for_each([&](const Index3& k, double& weight) { weight *= scale / reflections(k); });
    for (const int a : ball.axes) {
        const double share = ball.width[a] * ball.width[a] / squared_norm(ball.width);
        const double moment = scale * (in_core / ndim + around * share);
        orthant[nearest_neighbour(a)] += moment / (2 * spacing[a] * spacing[a]);
    }
    return orthant;
}

// Solves a symmetric positive definite system, which needs no pivoting.
inline Point solve_definite(std::array<Point, 3> matrix, Point right) {
    for (int pivot = 0; pivot < 3; ++pivot) {
        for (int row = 0; row < 3; ++row) {
            if (row == pivot) continue;
            const double factor = matrix[row][pivot] / matrix[pivot][pivot];
            for (int a = 0; a < 3; ++a) matrix[row][a] -= factor * matrix[pivot][a];
            right[row] -= factor * right[pivot];
        }
    }
    for (int a = 0; a < 3; ++a) right[a] /= matrix[a][a];
    return right;
}

// Makes the sum of w z_a^2 equal 2 along each axis. Each weight is multiplied by the exponential of
// sum_a c_a (z_a / r)^2 min(1, (h / r)^2), where Newton's method finds c. Says whether it did.
inline bool match_second_moments(Orthant& orthant, const Point& spacing) {
    constexpr int most_steps = 500;
    // Convergence is quadratic, so a step this small leaves only round-off.
    constexpr double last_step = 1e-8;
    const double h = *std::max_element(spacing.begin(), spacing.end());
    const auto for_each_jump = [&](const auto& visit) {
        orthant.for_each([&](const Index3& k, double& weight) {
            if (weight == 0) return;
            Point squares{};
            for (int a = 0; a < 3; ++a) squares[a] = (k[a] * spacing[a]) * (k[a] * spacing[a]);
            const double r2 = squares[0] + squares[1] + squares[2];
            visit(k, weight, squares, h * h / std::max(r2, h * h) / r2);
        });
    };
    for (int attempt = 0; attempt < most_steps; ++attempt) {
        Point deficit{};
        std::array<Point, 3> jacobian{};
        for (int a = 0; a < 3; ++a) (spacing[a] > 0 ? deficit[a] : jacobian[a][a]) = 2;
        for_each_jump([&](const Index3& k, double weight, const Point& squares, double shape) {
            for (int a = 0; a < 3; ++a) {
                const double moment = reflections(k) * weight * squares[a];
                deficit[a] -= moment;
                for (int b = 0; b < 3; ++b) jacobian[a][b] += moment * (shape * squares[b]);
            }
        });
        const Point c = solve_definite(jacobian, deficit);
        const double length = norm(c);
        if (!std::isfinite(length)) return false;
        // No step changes a weight by more than a factor of e, so none overshoots far.
        const double damping = 1 / std::max(length, 1.0);
        for_each_jump([&](const Index3&, double& weight, const Point& squares, double shape) {
            const double tilt = c[0] * squares[0] + c[1] * squares[1] + c[2] * squares[2];
            weight *= std::exp(damping * shape * tilt);
        });
        if (length < last_step || norm(deficit) < 1e-13) return true;
    }
    return false;
}

}  // namespace detail::kernels

/// The local limit: 1 / h^2 on each nearest neighbour.
inline Stencil laplacian(const Grid& grid) {
    using namespace detail::kernels;
    const std::size_t ndim = grid.shape().size();
    Orthant orthant(ndim, detail::to_three_axes<Index>(std::vector<Index>(ndim, 2), 1));
    const Point h = detail::to_three_axes(grid.spacing(), 0.0);
    for (const int a : used_axes(ndim)) {
        orthant[nearest_neighbour(a)] = 1 / (h[a] * h[a]);
    }
    return orthant.stencil();
}

/// |z|^-exponent on a ball, scaled to tend to the Laplacian as the horizon shrinks. The weights are
/// non-negative, exact on quadratics, and of second order at a fixed horizon.
inline Stencil peridynamic(const Grid& grid, double horizon, double exponent = 0) {
    using namespace detail::kernels;
    const std::size_t ndim = grid.shape().size();
    if (!std::isfinite(exponent) || exponent >= ndim + 2.0) {
        throw bad_kernel("exponent must be below ", ndim + 2, " in ", ndim, "-D, got ", exponent,
                         "; the kernel's second moment would be infinite");
    }
    if (2 * detail::require_positive("horizon", horizon) <= least(grid.spacing())) {
        return laplacian(grid);
    }
    const BallCells ball(grid, horizon);
    Point spacing = detail::to_three_axes(grid.spacing(), 0.0);
    for (double& h : spacing) h /= ball.unit;
    Orthant orthant = peridynamic_integrals(ball, spacing, exponent);
    if (!match_second_moments(orthant, spacing)) {
        throw bad_kernel("the grid cannot resolve a horizon of ", horizon, " with the exponent ",
                         exponent,
                         "; use an exponent nearer 0, or cells that are nearer to square");
    }
    for (double& weight : orthant.weights) weight /= ball.unit * ball.unit;
    return orthant.stencil();
}

}  // namespace nldiff
