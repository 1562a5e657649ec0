// What the tolerance of a species remembers of the run so far.
#pragma once

#include <limits>

#include "survey.hpp"

namespace nldiff::bindings {

// Remembered numbers stay below this, since a checkpoint holds only finite ones.
inline constexpr double largest_remembered = 1e300;

// A decay is followed in relative terms, unless it would underflow before the next frame. Then it
// is followed down to this share of the field's largest size.
inline constexpr double decay_depth = 1e-6;
// That forecast is dropped after this many steps in a row of a slower decay.
inline constexpr double slow_steps = 4;
// A rate is steady if it changes by less than this share within a window.
inline constexpr double steady_rate = 2e-3;
// A window lasts until the field has fallen to this share.
inline constexpr double rate_window = 0.01;
// A level's distance from rest is its change over the e-folds of its speed, or over this many.
inline constexpr double least_efolds = 0.03;
// At a cusp, the pace of a field is taken each time that it has shrunk to this share.
inline constexpr double pace_share = 0.95;

// The flags and counts are doubles, as all numbers of a checkpoint are.
struct History {
    double peak = 0;           // the largest size so far
    double vanishes = 0;       // not 0 if the decay would underflow before the next frame
    double turnover = 0;       // the sum over the steps of movement / size
    double reach = 0;          // at a cusp, how far the forcing would pull a flat field apart
    double amplification = 1;  // at a cusp, how much growth may magnify the chatter
    double goes_flat = 0;      // at a cusp, whether the field will be flat long before the frame
    double marked_size = 0;    // with the time at which it was reached, for the pace
    double marked_time = 0;
    double rate = 0;  // of the decay, with the size at which that was taken
    double rate_size = 0;
    double displacement = 0;  // of the mean, with the farthest that it has been
    double travel = 0;
    double speed = 0;  // of the mean
    double span = 0;   // about how far the mean is from rest, but no more than its travel

    // Finds how far a flat field's level is from rest, by how fast its speed changes.
    void follow_level(double shift, double dt) {
        displacement = std::clamp(displacement + shift, -largest_remembered, largest_remembered);
        travel = std::min(std::max({travel, std::abs(shift), std::abs(displacement)}),
                          largest_remembered);
        const double now = std::min(std::abs(shift) / dt, largest_remembered);
        const double efolds = now != 0 && speed != 0 ? std::abs(std::log(now / speed)) : 1;
        span = std::min(round_up(now * dt / std::max(efolds, least_efolds)), travel);
        speed = now;
    }

    // Takes note of the rate of a decay at this size, and tells whether that rate has been steady.
    bool decays_steadily(double present_rate, double size) {
        const bool has_fallen = size < rate_window * rate_size;
        const bool is_steady =
            has_fallen && std::abs(present_rate - rate) < steady_rate * present_rate;
        if (has_fallen || size > rate_size) {
            rate = present_rate;
            rate_size = std::min(size, largest_remembered);
        }
        return is_steady;
    }

    // At the pace since the mark, the e-folds by which the field would shrink from t to `target`.
    double efolds_until(double t, double target) const {
        const double least = std::nextafter(t, std::numeric_limits<double>::infinity()) - t;
        return (1 - pace_share) * (target - t) / std::max(t - marked_time, least);
    }

    // `soon` tells whether the pace so far would make the field flat long before the next frame.
    void take_pace(double size, double t, bool soon) {
        const bool has_grown = size * pace_share > marked_size;
        if (has_grown || size < pace_share * marked_size) {
            goes_flat = soon && !has_grown ? 1 : 0;
            marked_size = size;
            marked_time = t;
        } else if (!soon) {
            goes_flat = 0;
        }
    }
};

// The order in which a checkpoint holds them.
inline constexpr std::array history_numbers{
    &History::peak,          &History::vanishes,  &History::turnover,     &History::reach,
    &History::amplification, &History::goes_flat, &History::marked_size,  &History::marked_time,
    &History::rate,          &History::rate_size, &History::displacement, &History::travel,
    &History::speed,         &History::span};

}  // namespace nldiff::bindings
