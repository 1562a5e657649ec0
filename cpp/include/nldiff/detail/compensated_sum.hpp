// A sum with about twice the digits of a double, on any processor.
#pragma once

#include <cmath>

namespace nldiff::detail {

class CompensatedSum {
  public:
    // Knuth's two-sum finds the rounding error of each addition exactly.
    void add(double term) {
        const double sum = rounded_ + term;
        const double taken = sum - rounded_;
        lost_ += (rounded_ - (sum - taken)) + (term - taken);
        rounded_ = sum;
    }

    // After an overflow, what was lost is NaN.
    double value() const { return std::isfinite(rounded_) ? rounded_ + lost_ : rounded_; }

    // The sum of the terms that were added since this was equal to `earlier`.
    double since(const CompensatedSum& earlier) const {
        return (rounded_ - earlier.rounded_) + (lost_ - earlier.lost_);
    }

  private:
    double rounded_ = 0;
    double lost_ = 0;
};

}  // namespace nldiff::detail
