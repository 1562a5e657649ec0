// What a small sample tells about the result, before any of it is paid for.
#pragma once

#include "nldiff/low_rank/forecast.hpp"

namespace nldiff::detail::multipole {

// Estimates of the result's size, from a few neighbours of a few cells.
struct Pilot {
    Pilot(const Problem& problem, const Field& field) {
        constexpr Index cells = 160;
        constexpr Index opposite_pairs = 16;
        const std::vector<Index3> offsets = draw_offsets(problem.stencil(), opposite_pairs);
        const Index each = ssize(offsets);
        std::vector<double> fluxes(cells * each);
        for (Index k = 0; k < cells; ++k) {
            const Index i = quasi_random_index(k, field.target.size());
            if (!field.is_wanted(i)) continue;
            const Index3 cell = field.target_cell(i);
            const double own = *field.at(cell[0], cell[1], cell[2]);
            for (Index n = 0; n < each; ++n) {
                const Region other = moved(single_cell(cell), offsets[n]);
                if (other.within(whole(field.shape)).empty()) continue;
                const double value = *field.at(other.lo[0], other.lo[1], other.lo[2]);
                if (!std::isnan(value)) fluxes[k * each + n] = value - own;
            }
        }
        problem.range.apply(fluxes.data(), ssize(fluxes));
        double net = 0;
        double gross = 0;
        double largest = 0;
        for (Index k = 0; k < cells; ++k) {
            double sum = 0;
            for (Index n = k * each; n < (k + 1) * each; ++n) {
                sum += fluxes[n];
                gross += std::abs(fluxes[n]);
            }
            net += std::abs(sum);
            largest = std::max(largest, std::abs(sum));
        }
        // The largest may be an outlier that the sample met by luck. Too low an estimate is safe.
        mean_flux = (net - largest) / static_cast<double>(ssize(fluxes));
        if (net > 0) cancellation = net / gross;
        gross_flux = gross / static_cast<double>(ssize(fluxes));
    }

    double mean_flux = 0;   // the mean size of a result, for weights that sum to 1
    double gross_flux = 0;  // the same for the sum of the fluxes' magnitudes
    // The share of the fluxes that is left after they cancel within each sum.
    double cancellation = 0.1;
};

// What a scan of A over the differences of a field tells about it.
struct RangeShape {
    RangeShape(const RangeKernel& range, double width) {
        if (range.is_power()) {
            largest = range(width);
            exponent = least_exponent = range.exponent();
            return;
        }
        constexpr Index per_octave = 2;
        constexpr Index samples = 64 * per_octave;
        constexpr Index near_zero = 10 * per_octave;  // below the largest flux
        constexpr Index between_bins = 5 * per_octave;
        const auto difference = [=](Index k) {
            return width * std::exp2(-static_cast<double>(k) / per_octave);
        };
        std::vector<double> fluxes(samples);
        for (Index k = 0; k < samples; ++k) fluxes[k] = difference(k);
        range.apply(fluxes.data(), samples);
        for (double& flux : fluxes) flux = std::abs(flux);
        const Index top = std::max_element(fluxes.begin(), fluxes.end()) - fluxes.begin();
        largest = fluxes[top];
        if (top > 0) hump = difference(top);
        const auto exponent_below_top = [&](Index steps) {
            const Index k = std::min(top + steps, samples - 1 - per_octave);
            return std::log2(fluxes[k] / fluxes[k + per_octave]);
        };
        exponent = exponent_below_top(near_zero);
        least_exponent = std::min({exponent, exponent_below_top(between_bins), 1.0});
    }

    // The slices that low rank usually needs. The singular values of a power fall with this power
    // of their number, in proportion to how far it is from an odd polynomial.
    double usual_slices(double tol) const {
        constexpr double factor = 0.8;
        if (!(exponent >= 0)) return 0;
        const double roughness = std::abs(std::cos(std::acos(0.0) * exponent));
        return factor * std::pow(roughness / tol, 1 / (exponent + 0.5));
    }

    double largest = 0;      // the largest flux
    double hump = infinity;  // the difference with that flux, unless it is the largest
    double exponent = 1;     // of the power that A resembles near 0; NaN if it vanishes there
    // A function may look like a cusp between bins, though it is smooth nearer to 0.
    double least_exponent = 1;
};

}  // namespace nldiff::detail::multipole
