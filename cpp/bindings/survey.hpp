// The few numbers by which an adaptive step judges a field.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

namespace nldiff::bindings {

// To 5 bits, so that the round-off of a sum over processes does not steer a run.
inline double round_up(double value) {
    if (!std::isfinite(value)) return value;
    int exponent = 0;
    const double fraction = std::frexp(value, &exponent);
    return std::ldexp(std::ceil(fraction * 32) / 32, std::min(exponent, 1023));
}

// What `survey_step` finds in some of the cells: two bounds, four sums and the largest error.
using SurveySums = std::array<double, 7>;

inline SurveySums join_surveys(const SurveySums& a, const SurveySums& b) {
    return {std::min(a[0], b[0]), std::max(a[1], b[1]), a[2] + b[2],         a[3] + b[3],
            a[4] + b[4],          a[5] + b[5],          std::max(a[6], b[6])};
}

// A field after a step. Deviation, movement and error are means of absolute values over the domain.
struct Survey {
    double low = 0;
    double high = 0;
    double mean = 0;
    double deviation = 0;  // from the mean before the step
    double movement = 0;
    double error = 0;
    double largest_error = 0;

    // From the sums over all `cells` of the domain, which were taken about `centre`.
    static Survey of(const SurveySums& sums, double centre, double cells) {
        const auto [low, high, shift, deviation, movement, error, largest_error] = sums;
        const bool is_empty = low > high && !std::isnan(shift);
        return {is_empty ? 0 : low, is_empty ? 0 : high, centre + shift / cells, deviation / cells,
                movement / cells,   error / cells,       largest_error};
    }

    bool is_finite() const {
        return std::isfinite(low) && std::isfinite(high) && !std::isnan(mean);
    }
    // A flat field has no deviation, but it moves.
    double size() const { return std::max(deviation, movement); }
    double magnitude() const { return std::max(-low, high); }
    double range() const { return high - low; }
};

}  // namespace nldiff::bindings
