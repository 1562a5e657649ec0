// The stencils of the named kernels, against closed forms.
#pragma once

#include "check.hpp"

namespace test {

using nldiff::Boundary;
using nldiff::Grid;
using nldiff::Stencil;

inline const double pi = std::acos(-1.0);

inline void require_near(double value, double expected, double tol, const std::string& what) {
    require_close(Values{value}, {expected}, tol, what);
}

// The sum of the weights times a power of the jump along the last axis.
inline double moment(const Stencil& stencil, double spacing, int power) {
    double total = 0;
    stencil.offsets().for_each_row([&](Index dz, Index dy) {
        for (Index dx = -stencil.radius()[2]; dx <= stencil.radius()[2]; ++dx) {
            total += stencil.at(dz, dy, dx) * std::pow(static_cast<double>(dx) * spacing, power);
        }
    });
    return total;
}

// Grids of 1 to 3 axes, whose last has the spacing 0.5.
inline std::vector<Grid> grids() {
    return {Grid({6}, {0.5}), Grid({1, 5}, {0.7, 0.5}), Grid({3, 2, 4}, {0.6, 0.8, 0.5})};
}

inline void moments_are_those_of_the_kernels() {
    for (const Grid& grid : grids()) {
        require_near(moment(nldiff::laplacian(grid), 0.5, 2), 2, 1e-14, "the Laplacian");
        require_near(moment(nldiff::peridynamic(grid, 1.9, 1.5), 0.5, 2), 2, 1e-13, "peridynamic");
        require_near(moment(nldiff::gaussian(grid, {1.0}, 6, {0.8}), 0.5, 1), 0.8, 1e-7, "wind");
        require_near(nldiff::ball(grid, 1.3).total(), 1, 1e-14, "the ball");
        for (const Boundary side : {Boundary::periodic, Boundary::dirichlet}) {
            require_near(nldiff::exponential(grid, 2, {side}).total(), 1, 1e-13, "exponential");
        }
    }
}

inline void fractional_has_its_symbol() {
    for (const Grid& grid : grids()) {
        const Stencil stencil = nldiff::fractional(grid, 0.3, {Boundary::periodic});
        const Index n = grid.shape().back();
        const double angle = 2 * pi / static_cast<double>(n);
        const auto wave = [&](Index j) { return std::cos(angle * static_cast<double>(j % n)); };
        Values expected(grid.size());
        for (Index j = 0; j < grid.size(); ++j) {
            expected[j] = -std::pow(2 * std::sin(angle / 2) / 0.5, 0.6) * wave(j);
        }
        const auto flux = [&](Index j, Index k) { return wave(k) - wave(j); };
        require_close(defining_sum(grid, stencil, true, flux), expected, 1e-12, "the symbol");
    }
}

inline void poles_have_their_mass() {
    for (const Grid& grid : grids()) {
        const auto d = static_cast<double>(grid.shape().size());
        const auto power = [](double exponent) {
            return [exponent](double* values, Index count) {
                for (Index i = 0; i < count; ++i) values[i] = std::pow(values[i], exponent);
            };
        };
        const double sphere = 2 * std::pow(pi, d / 2) / std::tgamma(d / 2);
        require_near(nldiff::radial(grid, power(0.1 - d), 1, false).total(), sphere / 0.1, 1e-3,
                     "a pole");
        require_throws<std::invalid_argument>([&] { nldiff::radial(grid, power(-d), 1); },
                                              "a pole of infinite mass");
    }
}

inline void a_displacement_gets_each_component() {
    const auto strip = [](const double* jumps, Index count, double* values) {
        for (Index i = 0; i < count; ++i) {
            values[i] =
                jumps[i] > 0.6 && jumps[i] < 0.9 && std::abs(jumps[count + i]) < 0.2 ? 1 : 0;
        }
    };
    const Stencil stencil = nldiff::displacement(Grid({4, 4}, {1, 1}), strip, 2, false);
    require_near(stencil.at(1, 0, 0), 0.12, 1e-3, "the strip's cell");
    require_near(stencil.total(), 0.12, 1e-3, "all cells");
}

inline void bad_kernels_throw() {
    using Error = std::invalid_argument;
    const Grid grid({4, 4});
    require_throws<Error>([&] { nldiff::fractional(grid, 1, {Boundary::neumann}); }, "s = 1");
    require_throws<Error>([&] { nldiff::fractional(grid, 0.5, {}); }, "no boundary");
    require_throws<Error>([&] { nldiff::exponential(grid, 0, {Boundary::neumann}); }, "scale 0");
    require_throws<Error>([&] { nldiff::peridynamic(grid, 1, 4); }, "exponent d + 2");
    require_throws<Error>([&] { nldiff::gaussian(grid, Values(3, 1.0)); }, "three widths");
    require_throws<std::length_error>([&] { nldiff::ball(grid, 1e9); }, "a huge ball");
}

}  // namespace test
