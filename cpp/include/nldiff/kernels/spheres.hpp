// How spheres about the centre cut a cell. With that, the integral of a radial function over the
// cell is one over the distance alone.
#pragma once

#include "nldiff/kernels/orthant.hpp"

namespace nldiff::detail::kernels {

// The area of the unit sphere where x > a, y > b and z > c, by the Gauss-Bonnet theorem.
inline double solid_angle_beyond(double a, double b, double c) {
    if (a * a + b * b + c * c >= 1) return 0;
    // Two of the three circles meet at (a, b, z), at (a, y, c) and at (x, b, c).
    const double z = std::sqrt(1 - (a * a + b * b));
    const double y = std::sqrt(1 - (a * a + c * c));
    const double x = std::sqrt(1 - (b * b + c * c));
    const auto angle = [](double u0, double u1, double v0, double v1) {
        return std::atan2(u0 * v1 - u1 * v0, u0 * v0 + u1 * v1);
    };
    const double corners = angle(y * z - a * a * b * c, a * (b * y + c * z), b * c, x);
    return corners - a * angle(y, c, b, z) - b * angle(x, c, a, z) - c * angle(x, b, a, y);
}

// The measure of the directions in which the sphere of radius r lies within `cell`. A cell's
// nearest corner must lie inside the sphere, and its farthest outside.
inline double solid_angle(const Block& cell, std::size_t ndim, double r) {
    if (ndim == 1) return 1;
    if (ndim == 2) {
        const auto across = [&](double side) {
            return std::sqrt(std::max((r - side) * (r + side), 0.0));
        };
        // The arc runs from (x0, z0) to (x1, z1).
        const double x0 = std::min(cell.hi[2], across(cell.lo[0]));
        const double z0 = std::max(cell.lo[0], across(cell.hi[2]));
        const double x1 = std::max(cell.lo[2], across(cell.hi[0]));
        const double z1 = std::min(cell.hi[0], across(cell.lo[2]));
        return std::max(std::atan((x0 * z1 - z0 * x1) / std::abs(x0 * x1 + z0 * z1)), 0.0);
    }
    double total = 0;
    for (int corner = 0; corner < 8; ++corner) {
        const auto far = [&](int a) { return (corner >> a) % 2; };
        const auto side = [&](int a) { return (far(a) == 1 ? cell.hi[a] : cell.lo[a]) / r; };
        const double sign = (far(0) + far(1) + far(2)) % 2 == 0 ? 1 : -1;
        total += sign * solid_angle_beyond(side(0), side(1), side(2));
    }
    return std::max(total, 0.0);
}

// The measure of all directions of the orthant.
inline double orthant_angle(std::size_t ndim) { return ndim == 1 ? 1 : pi / 2; }

// Calls visit(from, to) for the ranges of distance between those of the corners of `cell`, as far
// as they lie in the ball and outside its core. Within a range the solid angle is smooth, but for
// a square root at its start.
template <class Visit>
void for_each_smooth_range(const BallCells& ball, const Block& cell, const Visit& visit) {
    std::array<double, 8> distances{};
    const int corners = 1 << ball.axes.size();
    for (int corner = 0; corner < corners; ++corner) {
        Point z{};
        int bits = corner;
        for (const int a : ball.axes) {
            z[a] = bits % 2 == 1 ? cell.hi[a] : cell.lo[a];
            bits /= 2;
        }
        // This is an insertion sort.
        int place = corner;
        const double distance = std::clamp(norm(z), BallCells::core_radius, ball.radius);
        for (; place > 0 && distances[place - 1] > distance; --place) {
            distances[place] = distances[place - 1];
        }
        distances[place] = distance;
    }
    for (int i = 1; i < corners; ++i) {
        if (distances[i] > distances[i - 1]) visit(distances[i - 1], distances[i]);
    }
}

}  // namespace nldiff::detail::kernels
