// The built-in range kernels on vectors. `cycles` is the cost of one vector of pairs.
#pragma once

#include <cstdint>
#include <tuple>

#include "nldiff/detail/costs.hpp"
#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

template <class T>
using Bits = std::conditional_t<sizeof(T) == sizeof(double), std::int64_t, std::int32_t>;

template <class T>
inline constexpr int mantissa_bits = std::numeric_limits<T>::digits - 1;

template <class T>
inline constexpr int exponent_bias = std::numeric_limits<T>::max_exponent - 1;

// Adding this rounds a small number to a whole one, and leaves that in the low bits.
template <class T>
inline constexpr T rounding_shift = T(1.5) * static_cast<T>(Bits<T>{1} << mantissa_bits<T>);

template <class T>
NLDIFF_INLINE inline Vec<Bits<T>> bits_of(const Vec<T>& value) {
    return xsimd::bitwise_cast<Bits<T>>(value);
}

// table[index], lane by lane. On the many Intel processors whose microcode guards against
// Downfall, a gather instruction takes three times as long.
template <class T>
NLDIFF_INLINE inline Vec<T> look_up(const T* table, const Vec<Bits<T>>& index) {
    alignas(64) std::array<Bits<T>, lanes<T>> at{};
#if defined(NLDIFF_AVX512)
    // The index goes in halves, since the upper half of a pending store cannot serve a small load.
    auto* halves = reinterpret_cast<__m256i*>(at.data());
    _mm256_store_si256(halves, _mm512_castsi512_si256(index));
    _mm256_store_si256(halves + 1, _mm512_extracti64x4_epi64(index, 1));
#else
    index.store_aligned(at.data());
#endif
    through_memory(at);  // Otherwise the compiler extracts the lanes by shuffles.
    return std::apply([=](auto... i) NLDIFF_INLINE { return Vec<T>(table[i]...); }, at);
}

// Entry k of the result is table[4 * index + k], lane by lane.
NLDIFF_INLINE inline std::array<Vec<double>, 4> look_up_four(const double* table,
                                                             const Vec<std::int64_t>& index) {
#if defined(NLDIFF_AVX2) && !defined(NLDIFF_AVX512)
    alignas(32) std::array<std::int64_t, 4> at{};
    (index << 2).store_aligned(at.data());
    through_memory(at);
    std::array<Vec<double>, 4> entries;
    NLDIFF_UNROLL
    for (int k = 0; k < 4; k += 2) {
        const __m256d even = _mm256_loadu2_m128d(table + at[2] + k, table + at[0] + k);
        const __m256d odd = _mm256_loadu2_m128d(table + at[3] + k, table + at[1] + k);
        entries[k] = _mm256_unpacklo_pd(even, odd);
        entries[k + 1] = _mm256_unpackhi_pd(even, odd);
    }
    return entries;
#else
    const Vec<std::int64_t> at = index << 2;
    return {look_up(table, at), look_up(table + 1, at), look_up(table + 2, at),
            look_up(table + 3, at)};
#endif
}

// The polynomial that interpolates a function at the Chebyshev points of [-1/2, 1/2].
template <class T, int terms>
class Polynomial {
  public:
    template <class Function>
    explicit Polynomial(const Function& function) {
        // The algorithm of Bjorck and Pereyra. With the points in ascending order, it adds hardly
        // any error to that of the samples.
        std::array<double, terms> x{};
        std::array<double, terms> c{};
        for (int j = 0; j < terms; ++j) {
            // It is rounded so that the function can shift it to [1, 2] exactly.
            x[j] = (1.5 - std::cos(std::acos(-1.0) * (j + 0.5) / terms) / 2) - 1.5;
            c[j] = function(x[j]);
        }
        // Divided differences give Newton's form, which is then multiplied out.
        for (int k = 1; k < terms; ++k) {
            for (int j = terms - 1; j >= k; --j) c[j] = (c[j] - c[j - 1]) / (x[j] - x[j - k]);
        }
        for (int k = terms - 2; k >= 0; --k) {
            for (int j = k; j < terms - 1; ++j) c[j] -= x[k] * c[j + 1];
        }
        for (int j = 0; j < terms; ++j) coefficients_[j] = static_cast<T>(c[j]);
    }

    // Even and odd powers apart, to halve the chain of dependent operations.
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& x) const {
        static_assert(terms % 2 == 0);
        const Vec<T> square = x * x;
        Vec<T> even(coefficients_[terms - 2]);
        Vec<T> odd(coefficients_[terms - 1]);
        NLDIFF_UNROLL
        for (int i = terms - 4; i >= 0; i -= 2) {
            even = xsimd::fma(even, square, Vec<T>(coefficients_[i]));
            odd = xsimd::fma(odd, square, Vec<T>(coefficients_[i + 1]));
        }
        return xsimd::fma(odd, x, even);
    }

    // With the fewest operations, which suits a short polynomial.
    NLDIFF_INLINE Vec<T> by_horner(const Vec<T>& x) const {
        Vec<T> sum(coefficients_[terms - 1]);
        NLDIFF_UNROLL
        for (int i = terms - 2; i >= 0; --i) sum = xsimd::fma(sum, x, Vec<T>(coefficients_[i]));
        return sum;
    }

  private:
    std::array<T, terms> coefficients_{};
};

// The mantissa of s less 3/2, which lies in [-1/2, 1/2).
template <class T>
NLDIFF_INLINE inline Vec<T> centred_mantissa(const Vec<T>& s) {
    const Vec<Bits<T>> fraction((Bits<T>{1} << mantissa_bits<T>)-1);
    return ((s & xsimd::bitwise_cast<T>(fraction)) | Vec<T>(1)) - T(1.5);
}

// 2^x for an x at which that does not overflow, from a function that gives it on [-1/2, 1/2].
template <class T, class Function>
NLDIFF_INLINE inline Vec<T> power_of_two(const Vec<T>& x, const Function& near_zero) {
    // At minus the bias the exponent field below is 0, and so is the result.
    const Vec<T> power = xsimd::max(x, Vec<T>(-exponent_bias<T>));
    const Vec<T> shift(rounding_shift<T> + exponent_bias<T>);
    const Vec<T> rounded = shift + power;
    const Vec<T> whole = xsimd::bitwise_cast<T>(bits_of(rounded) << mantissa_bits<T>);
    return whole * near_zero(power - (rounded - shift));
}

template <class T>
struct IdentityOf {
    static constexpr double cycles = cost::range::identity;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const { return s; }
};

template <class T>
struct SignOf {
    static constexpr double cycles = cost::range::sign;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        return xsimd::select(s == Vec<T>(0), s, xsimd::copysign(Vec<T>(1), s));
    }
};

template <class T>
struct SignedSquareOf {
    static constexpr double cycles = cost::range::signed_square;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const { return xsimd::abs(s) * s; }
};

template <class T>
struct CubeOf {
    static constexpr double cycles = cost::range::cube;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const { return s * s * s; }
};

template <class T>
struct SignedFourthOf {
    static constexpr double cycles = cost::range::signed_fourth;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        const Vec<T> signed_square = xsimd::abs(s) * s;
        return xsimd::abs(signed_square) * signed_square;
    }
};

// sign(s) |s|^(4 + more)
template <class T>
struct WholePowerOf {
    static constexpr double cycles = cost::range::whole_power;
    int more;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        const Vec<T> size = xsimd::abs(s);
        Vec<T> power = (s * s) * (s * size);
        for (int i = 0; i < more; ++i) power *= size;
        return power;
    }
};

// sign(s) |s|^(1/2 + more)
template <class T>
struct HalfPowerOf {
    static constexpr double cycles =
        sizeof(T) == sizeof(double) ? cost::range::root_double : cost::range::root_single;
    int more;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        const Vec<T> size = xsimd::abs(s);
        Vec<T> power = xsimd::sqrt(size) | (s ^ size);
        for (int i = 0; i < more; ++i) power *= size;
        return power;
    }
};

// sign(s) |s|^exponent for a fixed exponent, which needs neither log nor exp: with |s| = m 2^e,
// the power of 2^e comes from a table, and that of m from a polynomial.
template <class T>
class PowerOf {
    static constexpr bool wide = sizeof(T) == sizeof(double);

  public:
    static constexpr double cycles = wide ? cost::range::power_double : cost::range::power_single;
    // Beyond this the polynomial loses digits at its low end.
    static constexpr double largest_exponent = 6;

    explicit PowerOf(double exponent)
        : of_mantissa_([&](double x) { return std::pow(1.5 + x, exponent); }) {
        const auto of_binade = [&](int e) {
            // exp2(exponent * e) would magnify the rounding of the product.
            const double power = std::pow(std::ldexp(1.0, e), exponent);
            return static_cast<T>(std::min<double>(power, std::numeric_limits<T>::max()));
        };
#if defined(NLDIFF_AVX512)
        // A table for each hexadecimal digit of e fits in registers. The digits are centred,
        // and the top one is applied in two halves, so that no factor overflows before its time.
        for (int digit = 0; digit < 16; ++digit) {
            table_[digit] = of_binade(digit + 1);
            table_[16 + digit] = of_binade(wide ? 16 * (digit - 8) : 8 * (digit - 8));
            table_[32 + digit] = of_binade(128 * (digit - 4));
        }
#else
        for (int e = 1; e < ssize(table_); ++e) table_[e] = of_binade(e - exponent_bias<T>);
#endif
    }

    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        using Unsigned = std::make_unsigned_t<Bits<T>>;
        const auto bits = xsimd::bitwise_cast<Unsigned>(xsimd::abs(s));
        const auto e = xsimd::bitwise_cast<Bits<T>>(bits >> mantissa_bits<T>);
        return (s & Vec<T>(-0.0)) | times_binade(of_mantissa_(centred_mantissa(s)), e, s);
    }

  private:
    // `e` is the biased exponent of s.
    NLDIFF_INLINE Vec<T> times_binade(const Vec<T>& value, const Vec<Bits<T>>& e,
                                      [[maybe_unused]] const Vec<T>& s) const {
#if defined(NLDIFF_AVX512)
        const T* t = table_.data();
        const auto digits = e + (wide ? 128 : 0);
        if constexpr (wide) {
            const Vec<T> low = _mm512_permutex2var_pd(load(t), digits, load(t + 8));
            const Vec<T> middle = _mm512_permutex2var_pd(load(t + 16), digits >> 4, load(t + 24));
            const Vec<T> top = _mm512_permutex2var_pd(load(t + 32), digits >> 8, load(t + 40));
            return xsimd::select(s == Vec<T>(0), Vec<T>(0), value * (low * middle) * top * top);
        } else {
            const Vec<T> low = _mm512_permutexvar_ps(digits, load(t));
            const Vec<T> top = _mm512_permutexvar_ps(digits >> 4, load(t + 16));
            return xsimd::select(s == Vec<T>(0), Vec<T>(0), value * (low * top) * top);
        }
#else
        return value * look_up(table_.data(), e);
#endif
    }

    Polynomial<T, wide ? 20 : 10> of_mantissa_;
#if defined(NLDIFF_AVX512)
    std::array<T, 48> table_{};
#else
    std::array<T, std::size_t{2} * std::numeric_limits<T>::max_exponent> table_{};
#endif
};

// exp(-s^2 / 2 sigma^2). It is about twice as fast as a general exp, which must handle overflow.
template <class T>
class BellOf {
  public:
    explicit BellOf(double sigma)
        : scale_(static_cast<T>(std::min<double>(std::sqrt(0.5 / std::log(2.0)) / sigma,
                                                 std::numeric_limits<T>::max()))),
          exp2_(exp2_polynomial()) {}

    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        const Vec<T> scaled = s * scale_;
        return power_of_two(xsimd::fnma(scaled, scaled, Vec<T>(0)), exp2_);
    }

    // 2^-count, for a count that is not negative.
    NLDIFF_INLINE Vec<T> halvings(const Vec<T>& count) const { return power_of_two(-count, exp2_); }

  private:
    using Exp2 = Polynomial<T, sizeof(T) == sizeof(double) ? 12 : 6>;

    static const Exp2& exp2_polynomial() {
        static const Exp2 polynomial([](double x) { return std::exp2(x); });
        return polynomial;
    }

    T scale_;
    Exp2 exp2_;
};

template <class T>
struct GaussianOf {
    static constexpr double cycles =
        sizeof(T) == sizeof(double) ? cost::range::gaussian_double : cost::range::gaussian_single;
    BellOf<T> bell;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const { return s * bell(s); }
};

// centre[s], for whole numbers s.
template <class T>
struct TableOf {
    static constexpr double cycles = cost::range::table_per_pair * lanes<T>;
    const T* centre;
    NLDIFF_INLINE Vec<T> operator()(const Vec<T>& s) const {
        const Vec<T> shift(rounding_shift<T>);
        return look_up(centre, bits_of(s + shift) - bits_of(shift));
    }
};

}  // namespace nldiff::detail
