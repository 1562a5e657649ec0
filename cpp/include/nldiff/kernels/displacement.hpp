// Cell averages of any function of the jump.
//
// Each orthant is reflected onto the first and integrated there in the same way, so a symmetry of
// the function is one of the weights.
#pragma once

#include "nldiff/kernels/pole.hpp"
#include "nldiff/kernels/subcells.hpp"

namespace nldiff {

/// Sets values[i] to the kernel at jump i < count, whose component a is jumps[a * count + i].
using DisplacementFunction = std::function<void(const double* jumps, Index count, double* values)>;

namespace detail::kernels {

// `function` on the orthant with these signs. Points beyond the rim are drawn in to it.
inline Integrand reflected(const BallCells& ball, const DisplacementFunction& function,
                           const Index3& signs) {
    return [&ball, &function, signs](const Points& z) {
        const Index count = ssize(z[2]);
        const double rim = ball.radius * just_inside;
        std::vector<double> scales(count, ball.unit);
        for (Index i = 0; i < count; ++i) {
            const double squared = squared_norm({z[0][i], z[1][i], z[2][i]});
            if (squared > rim * rim) scales[i] *= rim / std::sqrt(squared);
        }
        std::vector<double> jumps(count * ball.axes.size());
        double* component = jumps.data();
        for (const int a : ball.axes) {
            for (Index i = 0; i < count; ++i) *component++ = signs[a] * z[a][i] * scales[i];
        }
        function(jumps.data(), count, scales.data());
        return scales;
    };
}

// The integrals over the first orthant's part of each cell.
inline Orthant orthant_integrals(const BallCells& ball, const Integrand& integrand,
                                 const KernelRules& rules) {
    constexpr double tolerance = 1e-4;
    // The nodes of a patch this many sub-cells wide are as close as their middles, so they see
    // what those saw.
    constexpr Index subcells_per_patch = 3;
    // A cell with less than this share of the mass may be inaccurate without causing an error.
    constexpr double negligible_share = 1e-6;
    // Only the samples can find a narrow peak here, so they are finer than a radial function's.
    constexpr Index3 most_subcells{2048, 64, 16};
    const Index count = subcell_count(ball, 1 << ball.axes.size(), most_subcells);
    std::vector<Index3> rough;
    Orthant integrals = Subcells(ball, count).integrate(rules.checked(ball, integrand), &rough);
    rough.erase(std::remove(rough.begin(), rough.end(), Index3{}), rough.end());

    const Cubature cubature(ball, ball.axes, integrand, tolerance);
    const Index parts = ceil_div(count, subcells_per_patch);
    integrals[{0, 0, 0}] = integrate_from_centre(cubature, ball.block({0, 0, 0}).hi,
                                                 std::max<Index>(round_up(parts / 2, 2), 4));
    double mass = 0;
    for (const double value : integrals.weights) mass += std::abs(value);
    cubature.integrate(
        ssize(rough), negligible_share * mass,
        [&](Index i, Integral& cell) { cell.cover(ball.block(rough[i]), ball.axes, parts); },
        [&](Index i, const Integral& cell) { integrals[rough[i]] = cell.value; });
    return integrals;
}

// Makes weights exactly even if they are so but for round-off, since only then any A may use them.
inline void remove_odd_round_off(std::vector<double>& weights) {
    constexpr double relative = 1e-11;
    // Where a signed kernel passes through zero, its round-off goes with the values nearby.
    const double absolute = 1e-14 * std::max(-least(weights), 0.0);
    const auto alike = [&](double a, double b) {
        return std::abs(a - b) <= relative * std::abs(a) + absolute;
    };
    if (!std::equal(weights.begin(), weights.end(), weights.rbegin(), alike)) return;
    std::copy_n(weights.begin(), weights.size() / 2, weights.rbegin());
}

}  // namespace detail::kernels

/// A function of the jump on a ball, of any symmetry, averaged over cells. With `normalize` it must
/// be non-negative, and is scaled to sum to 1.
inline Stencil displacement(const Grid& grid, const DisplacementFunction& function, double radius,
                            bool normalize = true) {
    using namespace detail::kernels;
    const BallCells cells(grid, radius);
    const KernelRules rules{"func(z)", normalize};
    Orthant part = cells.zeros();
    const detail::Region offsets = part.offsets();
    std::vector<double> weights(offsets.size());
    for (int orthant = 0; orthant < 1 << cells.axes.size(); ++orthant) {
        Index3 signs{1, 1, 1};
        for (std::size_t i = 0; i < cells.axes.size(); ++i) {
            if ((orthant >> i) % 2 == 1) signs[cells.axes[i]] = -1;
        }
        part = orthant_integrals(cells, reflected(cells, function, signs), rules);
        part.for_each([&](const Index3& k, double value) {
            weights[offsets.offset(signs[0] * k[0], signs[1] * k[1], signs[2] * k[2])] += value;
        });
    }
    rules.scale(cells, weights);
    remove_odd_round_off(weights);
    return part.stencil(std::move(weights));
}

}  // namespace nldiff
