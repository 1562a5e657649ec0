// Powers in single precision that give up digits for speed. The bits of a positive float, read as a
// whole number, are a piecewise linear logarithm of it.
#pragma once

#include "nldiff/detail/range_functors.hpp"

namespace nldiff::detail {

// The step in a float's bits that doubles it.
inline constexpr double octave_in_bits = 1U << unsigned{mantissa_bits<float>};

NLDIFF_INLINE inline Vec<float> bits_as_number(const Vec<float>& value) {
    return xsimd::to_float(bits_of(value));
}

NLDIFF_INLINE inline Vec<float> number_as_bits(const Vec<float>& number) {
    return xsimd::bitwise_cast<float>(xsimd::to_int(number));
}

// sign(s) |s|^exponent to within some per cent, with an error whose mean over an octave is about 0.
// With `cusp` the exponent is below 1. Otherwise it is above 1, and |s| must be below 2.
template <bool cusp>
class RoughPowerOf {
  public:
    static constexpr double cycles = cost::range::rough_power;

    // A factor s is taken out of the power. It brings the sign, and the zero at 0.
    explicit RoughPowerOf(double exponent)
        : slope_(static_cast<float>(exponent - 1)),
          offset_(static_cast<float>((2 - exponent) * (exponent_bias<float> - mean_shortfall) *
                                     octave_in_bits)) {}

    NLDIFF_INLINE Vec<float> operator()(const Vec<float>& s) const {
        const Vec<float> bits =
            xsimd::fma(bits_as_number(xsimd::abs(s)), Vec<float>(slope_), Vec<float>(offset_));
        return s * number_as_bits(cusp ? bits : xsimd::max(bits, Vec<float>(0)));
    }

  private:
    static constexpr double mean_shortfall = 0.0573;  // of log2(1 + t) - t over [0, 1]

    float slope_;
    float offset_;
};

// sign(s) |s|^exponent 2^-halvings for |s| <= 1, to about 2e-5 max(1, |exponent - 1|). The two
// factors share one exponential. A result below 2^-126 |s| is right only in that it is that small.
class DampedPower {
  public:
    explicit DampedPower(double exponent)
        : slope_(static_cast<float>(exponent - 1)),
          log_([&](double x) { return (exponent - 1) * (std::log2(1.5 + x) - (0.5 + x)); }),
          exp_([](double x) { return std::exp2(x); }) {}

    NLDIFF_INLINE Vec<float> operator()(const Vec<float>& s, const Vec<float>& halvings) const {
        constexpr auto per_bit = static_cast<float>(1 / octave_in_bits);
        const Vec<float> one(1);
        const Vec<float> size = xsimd::abs(s);
        const Vec<float> linear_log = xsimd::to_float(bits_of(size) - bits_of(one));
        const Vec<float> log = xsimd::fma(linear_log, Vec<float>(slope_ * per_bit),
                                          log_.by_horner(centred_mantissa(size)) - halvings);
        return s * power_of_two(
                       log, [&](const Vec<float>& x) NLDIFF_INLINE { return exp_.by_horner(x); });
    }

  private:
    float slope_;
    Polynomial<float, 6> log_;  // what the linear logarithm lacks
    Polynomial<float, 5> exp_;
};

}  // namespace nldiff::detail
