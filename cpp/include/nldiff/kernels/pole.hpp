// The integral over a block that has a corner at the centre, where the kernel may have a pole.
//
// The block is peeled in shells, each half the size of the last. Under a power law their masses are
// a geometric series, whose remainder is known, and whose ratio tells whether the mass is finite.
#pragma once

#include "nldiff/kernels/cubature.hpp"

namespace nldiff::detail::kernels {

inline std::invalid_argument infinite_mass() {
    return bad_kernel(
        "func has a pole of infinite mass at the centre, so it has no cell averages; for "
        "|z|^-(d + 2s) use Fractional(s), and for a power on a ball use Peridynamic(horizon, "
        "exponent)");
}

// The sum of all further shells, as a multiple of the last.
inline double series_remainder(const std::vector<double>& magnitudes) {
    // A ratio this near 1 is the borderline power, to the accuracy of the shells.
    constexpr double borderline = 1 - 1e-7;
    constexpr Index span = 8;
    const auto ratio = [&](Index shell) { return magnitudes[shell] / magnitudes[shell - 1]; };
    const double last = ratio(ssize(magnitudes) - 1);
    const double earlier = ratio(ssize(magnitudes) - 1 - span);
    if (!(last < borderline)) throw infinite_mass();
    // With logarithms in the pole, shell j goes as j^-p, and 1 / (1 - ratio) drifts by 1 / p.
    const double drift = earlier < borderline ? (1 / (1 - last) - 1 / (1 - earlier)) / span : 0;
    if (drift > 0.99) throw infinite_mass();
    return last / (1 - last) / (1 - drift);
}

// The block runs from the centre to `corner`. Each shell starts as `parts` patches along each axis,
// an even number.
inline double integrate_from_centre(const Cubature& cubature, const Point& corner, Index parts) {
    constexpr Index shells_at_once = 20;
    constexpr Index most_shells = 100;
    // Formulas lose their digits near the centre, so peeling stops once a shell is this small.
    constexpr double negligible = 1e-6;
    // An overflow in an outer shell may be a node on some other pole, which the cubature handles.
    constexpr Index outer_shells = 12;
    std::vector<double> values;
    std::vector<double> magnitudes;
    bool overflowed = false;
    while (ssize(values) < most_shells && !overflowed) {
        const Index first = ssize(values);
        const auto start = [&](Index i, Integral& shell) {
            Block block;
            for (int a = 0; a < 3; ++a) block.hi[a] = std::ldexp(corner[a], -(first + i));
            shell.cover(block, cubature.axes(), parts, [&](const Index3& at) {
                return 2 * *std::max_element(at.begin(), at.end()) >= parts;
            });
        };
        cubature.integrate(shells_at_once, 0, start, [&](Index i, const Integral& shell) {
            if (shell.overflowed && first + i == outer_shells) throw infinite_mass();
            overflowed = overflowed || (shell.overflowed && first + i > outer_shells);
            if (overflowed) return;
            values.push_back(shell.value);
            magnitudes.push_back(shell.magnitude);
        });
        if (!overflowed && magnitudes.back() <= negligible * sum(magnitudes)) return sum(values);
    }
    return sum(values) + values.back() * series_remainder(magnitudes);
}

}  // namespace nldiff::detail::kernels
