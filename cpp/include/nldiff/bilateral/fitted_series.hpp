// A Gaussian on an interval, as a constant and a few cosines fitted by least squares.
#pragma once

#include "nldiff/bilateral/cosine_series.hpp"

namespace nldiff::detail {

// exp(-d^2 / 2) for |d| <= reach. The coefficients begin as those of its periodic copies, and are
// then corrected for the interval. That takes about one term less than a CosineSeries.
class FittedSeries {
  public:
    static constexpr Index most_terms = 12;

    // What error().slope is expected to be, without the work of a fit.
    static double expected_slope_error(double reach, Index terms) {
        constexpr double handicap = 1.2;
        return handicap * CosineSeries(reach, terms + 1).error().slope;
    }

    // `terms` does not count the constant, and is from 1 to `most_terms`.
    NLDIFF_COLD FittedSeries(double reach, Index terms)
        : terms_(terms),
          period_(CosineSeries(reach, terms).half_period() + longer_period),
          samples_(samples_per_term * (terms + 1)),
          spacing_(reach / static_cast<double>(samples_)) {
        for (Index j = 1; j <= terms; ++j)
            coefficients_[j] = std::sqrt(8 * CosineSeries::pi) / period_ *
                               std::exp(-frequency(j) * frequency(j) / 2);
        // The cosine, the sine and the bell all go from sample to sample by recurrences.
        const double step_cos = std::cos(frequency(1) * spacing_);
        const double step_sin = std::sin(frequency(1) * spacing_);
        const double fall = std::exp(-spacing_ * spacing_);
        double ratio = std::sqrt(fall);
        at_[0] = {1, 0, 1};
        for (Index i = 0; i <= samples_; ++i, ratio *= fall) {
            const Sample& last = at_[i];
            at_[i + 1] = {last.cos * step_cos - last.sin * step_sin,
                          last.sin * step_cos + last.cos * step_sin, last.bell * ratio};
        }
        fit();
        measure();
    }

    Index terms() const { return terms_; }
    double period() const { return period_; }
    // Term 0 is the constant.
    double frequency(Index j) const {
        return static_cast<double>(2 * j) * CosineSeries::pi / period_;
    }
    double coefficient(Index j) const { return coefficients_[j]; }
    const CosineSeries::Error& error() const { return error_; }

  private:
    static constexpr double longer_period = 0.1;
    static constexpr Index samples_per_term = 8;
    // Damping keeps the corrections small on a short interval.
    static constexpr double damping = 1e-4;

    using Row = std::array<double, most_terms + 1>;

    struct Sample {
        double cos;  // of the first term
        double sin;
        double bell;
    };

    // The errors at a sample, and the sine of each term there.
    NLDIFF_COLD CosineSeries::Error error_at(Index sample, Row& sines) const {
        const double d = spacing_ * static_cast<double>(sample);
        const auto [step_cos, step_sin, bell] = at_[sample];
        const double lowest = frequency(1);
        CosineSeries::Error error{bell, d * bell};
        double cos = 1;
        sines[0] = 0;
        for (Index j = 1; j <= terms_; ++j) {
            sines[j] = sines[j - 1] * step_cos + cos * step_sin;
            cos = cos * step_cos - sines[j - 1] * step_sin;
            error.value -= coefficients_[j] * cos;
            error.slope -= coefficients_[j] * lowest * static_cast<double>(j) * sines[j];
        }
        return error;
    }

    // Fits the slope, which gives the filter its numerator. Row j of the normal equations has its
    // right-hand side in place 0, and is kept up to the diagonal.
    NLDIFF_COLD void fit() {
        std::array<Row, most_terms + 1> normal{};
        Row row{};
        for (Index i = 1; i <= samples_; ++i) {
            const double error = error_at(i, row).slope;
            row[0] = error;
            for (Index j = 1; j <= terms_; ++j) {
                for (Index k = 0; k <= j; ++k) normal[j][k] += row[j] * row[k];
                normal[j][j] += damping;
            }
        }
        for (Index last = terms_; last > 1; --last) {
            for (Index j = 1; j < last; ++j) {
                const double factor = normal[last][j] / normal[last][last];
                for (Index k = 0; k <= j; ++k) normal[j][k] -= factor * normal[last][k];
            }
        }
        for (Index j = 1; j <= terms_; ++j) {
            row[j] = normal[j][0];
            for (Index k = 1; k < j; ++k) row[j] -= normal[j][k] * row[k];
            row[j] /= normal[j][j];
            coefficients_[j] += row[j] / frequency(j);
        }
    }

    // Between two samples an error exceeds both by an eighth of its second difference, if that is
    // constant. Twice as much is allowed for. The constant then centres the error of the values.
    NLDIFF_COLD void measure() {
        Row sines{};
        CosineSeries::Error before = error_at(1, sines);
        before.slope = -before.slope;  // The series is even.
        CosineSeries::Error here = error_at(0, sines);
        double lo = infinity;
        double hi = -infinity;
        for (Index i = 1; i <= samples_ + 1; ++i) {
            const CosineSeries::Error next = error_at(i, sines);
            const double bend = std::abs(before.value - 2 * here.value + next.value) / 4;
            const double slope_bend = std::abs(before.slope - 2 * here.slope + next.slope) / 4;
            lo = std::min(lo, here.value - bend);
            hi = std::max(hi, here.value + bend);
            error_.slope = std::max(error_.slope, std::abs(here.slope) + slope_bend);
            before = here;
            here = next;
        }
        coefficients_[0] = (lo + hi) / 2;
        error_.value = (hi - lo) / 2;
    }

    Index terms_;
    double period_;
    Index samples_;
    double spacing_;
    std::array<Sample, samples_per_term*(most_terms + 1) + 2> at_;
    Row coefficients_{};
    CosineSeries::Error error_{0, 0};
};

}  // namespace nldiff::detail
