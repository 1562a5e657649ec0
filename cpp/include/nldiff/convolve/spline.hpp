// A Gaussian as B-spline * filter * B-spline, as in the particle-mesh method for long-range forces:
//
//     exp(-(x - y)^2 / 2 sigma^2) = sum over nodes m, n of B(x - m) K[m - n] B(y - n),
//
// in units of the nodes' spacing. B and K are non-negative and local, so unlike a truncated Fourier
// series this puts nothing ahead of a front.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "nldiff/grid.hpp"

namespace nldiff::detail {

struct Spline {
    Index order;  // the number of nodes that a cell touches
    // With r = spacing / sigma up to `widest`, the weights' errors sum to at most
    // aliasing * (r / (1 - 0.35 r))^order of the whole. Both come from a scan over r, x and y.
    double aliasing;
    double widest;
    // A discrete spline is a power of a box of whole cells; this is a cell over the nodes' spacing.
    double cell = 0;

    // The largest spacing, in units of sigma, that keeps within `error`.
    double spacing(double error) const {
        const double root = std::pow(error / aliasing, 1 / static_cast<double>(order));
        return std::min(root / (1 + 0.35 * root), widest);
    }

    // The weights of the nodes i, i + 1, ... for a cell at i + t, by de Boor's recurrence.
    void weights(double t, double* out) const {
        out[0] = 1;
        for (Index degree = 1; degree < order; ++degree) {
            const double share = 1 / static_cast<double>(degree);
            double carried = 0;
            for (Index j = 0; j < degree; ++j) {
                const double kept = out[j] * (static_cast<double>(j + 1) - t) * share;
                const double passed = out[j] - kept;
                out[j] = carried + kept;
                carried = passed;
            }
            out[degree] = carried;
        }
    }

    // What is left of the variance after both splines.
    double filter_variance(double sigma) const {
        return sigma * sigma - static_cast<double>(order) * (1 - cell * cell) / 6;
    }

    // K at `count` whole steps from `first` on. Its transform is the Gaussian's over the two
    // splines': a narrower Gaussian times a power series, whose terms transform to Hermite
    // polynomials.
    std::vector<double> filter(double sigma, double first, Index count) const {
        // This is -2 log sinc(w / 2) in powers of w^2. The first term has narrowed the Gaussian.
        constexpr std::array logarithm{0.0,           0.0,           1.0 / 1440,
                                       1.0 / 90720,   1.0 / 4838400, 1.0 / 239500800,
                                       8.8069835e-11, 1.9117910e-12};
        constexpr Index terms = logarithm.size();
        std::array<double, terms> series{1};
        for (Index m = 1; m < terms; ++m) {
            for (Index k = 1; k <= m; ++k) {
                const double term = logarithm[k] * (1 - std::pow(cell, 2 * k));
                series[m] += static_cast<double>(order * k) * term * series[m - k];
            }
            series[m] /= static_cast<double>(m);
        }
        const double variance = filter_variance(sigma);
        std::vector<double> taps;
        for (Index j = 0; j < count; ++j) {
            const double t = (first + static_cast<double>(j)) / std::sqrt(variance);
            double even = std::exp(-t * t / 2) * sigma / std::sqrt(variance);
            double odd = t * even;
            double sum = 0;
            for (Index m = 0; m < terms; ++m) {
                sum += series[m] * even;
                even = -(t * odd - static_cast<double>(2 * m + 1) * even) / variance;
                odd = t * even + static_cast<double>(2 * m + 2) * odd / variance;
            }
            taps.push_back(std::max(sum, 0.0));
        }
        return taps;
    }
};

inline constexpr std::array<Spline, 3> splines{
    {{6, 8e-4, 0.6}, {8, 2.4e-4, 0.6}, {10, 7.5e-5, 0.5}}};

}  // namespace nldiff::detail
