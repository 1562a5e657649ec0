// A Gaussian on an interval, as a short sum of cosines.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// exp(-d^2 / 2) for |d| <= reach, from the Fourier series of its copies at multiples of
// `half_period()` with alternating signs. That series has only odd harmonics, and no constant.
class CosineSeries {
  public:
    static constexpr double pi = 3.141592653589793;

    NLDIFF_NOINLINE CosineSeries(double reach, Index terms) : reach_(reach), terms_(terms) {
        // The errors from the nearest copy and from the first term left out are about equal when
        // the gap to that copy exceeds that term's frequency by `lead`.
        constexpr double lead = 0.25;
        const double sum = reach + lead;
        half_period_ =
            (sum + std::sqrt(sum * sum + 4 * pi * static_cast<double>(2 * terms + 1))) / 2;
    }

    Index terms() const { return terms_; }
    double half_period() const { return half_period_; }
    double frequency(Index j) const { return static_cast<double>(2 * j + 1) * pi / half_period_; }
    NLDIFF_NOINLINE double coefficient(Index j) const {
        return std::sqrt(8 * pi) / half_period_ * std::exp(-frequency(j) * frequency(j) / 2);
    }

    // Bounds on the error of the series and of its derivative.
    struct Error {
        double value;
        double slope;
    };

    NLDIFF_NOINLINE Error error() const {
        // The copies alternate and fall, so the nearest bounds them all. Its slope peaks at 1.
        const double gap = half_period_ - reach_;
        const double steepest = std::max(gap, 1.0);
        // The terms left out fall faster than a geometric series with their first ratio.
        const double first = coefficient(terms_);
        const double ratio =
            std::exp(-2 * pi / half_period_ * (frequency(terms_) + pi / half_period_));
        const double slope_ratio = ratio * frequency(terms_ + 1) / frequency(terms_);
        if (!(slope_ratio < 1)) return {infinity, infinity};
        return {std::exp(-gap * gap / 2) + first / (1 - ratio),
                steepest * std::exp(-steepest * steepest / 2) +
                    first * frequency(terms_) / (1 - slope_ratio)};
    }

  private:
    double reach_;
    Index terms_;
    double half_period_;
};

}  // namespace nldiff::detail
