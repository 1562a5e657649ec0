// A general power in single precision, for values that have been scaled to suit it.
#pragma once

#include "nldiff/detail/range_functors.hpp"

namespace nldiff::detail {

// sign(s) |s|^exponent. As in PowerOf, a polynomial gives the power of the mantissa. That of 2^e
// comes from a table for each octal digit of e, which fits in a register.
//
// With `cusp` the exponent is below 1, and s may have any size. Otherwise it is above 1, and |s|
// must be below 2. The top digit is then left out, so that a result for |s| < 2^-63 is right only
// in that it is below `least_resolved`.
template <bool cusp>
class ShortPowerOf {
  public:
    static constexpr double cycles = cusp ? cost::range::short_cusp : cost::range::short_power;
    static constexpr double least_resolved = 0x1p-58;

    // Above 1, a factor s is taken out of the power. It brings the sign, and the zero at 0.
    explicit ShortPowerOf(double exponent) : ShortPowerOf(cusp ? exponent : exponent - 1, 0) {}

    NLDIFF_INLINE Vec<float> operator()(const Vec<float>& s) const {
        const Digits bits = xsimd::bitwise_cast<std::uint32_t>(s);
        const Vec<float> power = of_mantissa_.by_horner(centred_mantissa(s));
        if constexpr (cusp) return xsimd::select(s == Vec<float>(0), s, power * of_binade(bits));
        return power * (s * of_binade(bits));
    }

  private:
    using Digits = Vec<std::uint32_t>;
    static constexpr int first_bit = mantissa_bits<float>;

    ShortPowerOf(double power, int)
        : of_mantissa_([&](double x) { return std::pow(1.5 + x, power); }) {
        // The factor of a digit with value d. The sign is the highest bit of the top digit.
        const auto factor = [&](Index place, Index d) {
            if (place < 2)
                return std::exp2(power * static_cast<double>((d - 7) * (place == 0 ? 1 : 8)));
            return cusp
                       ? std::exp2(power * static_cast<double>(64 * (d % 4 - 1))) * (d < 4 ? 1 : -1)
                       : 1;
        };
        constexpr double largest = std::numeric_limits<float>::max();
        for (Index i = 0; i < ssize(table_); ++i) {
#if defined(NLDIFF_AVX2)
            const double entry = factor(i / lanes<float>, i % 8);
#else
            const double entry = factor(0, i % 8) * factor(1, i / 8 % 8) * factor(2, i / 64);
#endif
            table_[i] = static_cast<float>(std::clamp(entry, -largest, largest));
        }
    }

#if defined(NLDIFF_AVX2)
    template <int place>
    NLDIFF_INLINE Vec<float> of_digit(const Digits& bits) const {
        const Vec<float> entries = load(&table_[place * lanes<float>]);
#if defined(NLDIFF_AVX512)
        return _mm512_permutexvar_ps(bits >> (first_bit + 3 * place), entries);
#else
        return _mm256_permutevar8x32_ps(entries, bits >> (first_bit + 3 * place));
#endif
    }

    NLDIFF_INLINE Vec<float> of_binade(const Digits& bits) const {
        const Vec<float> lower = of_digit<0>(bits) * of_digit<1>(bits);
        if constexpr (cusp) return lower * of_digit<2>(bits);
        return lower;
    }

    std::array<float, 3 * lanes<float>> table_{};
#else
    NLDIFF_INLINE Vec<float> of_binade(const Digits& bits) const {
        return look_up(table_.data(), xsimd::bitwise_cast<std::int32_t>(bits >> first_bit));
    }

    std::array<float, 512> table_{};  // by the sign and all of e
#endif
    Polynomial<float, cusp ? 7 : 8> of_mantissa_;
};

}  // namespace nldiff::detail
