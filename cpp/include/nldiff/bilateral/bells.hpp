// The weight w exp(-|d|^2 / 2 sigma^2) of a pair of cells, in floating point.
//
// A bell works on values that were multiplied by `scale`. An exponent begins as start(log w), takes
// in the difference of each channel with `narrowed`, and `weigh` turns it into `unit` times the
// weight.
#pragma once

#include "nldiff/detail/range_functors.hpp"

namespace nldiff::detail {

inline constexpr double log2_e = 1.4426950408889634;

// How the pair sum subtracts cells and adds up their weights.
template <class T>
struct FloatSums {
    using Number = T;
    using Start = T;
    using V = Vec<T>;

    NLDIFF_INLINE static V exponent(T start) { return V(start); }
    NLDIFF_INLINE static V difference(const V& ours, const V& theirs) { return ours - theirs; }
    NLDIFF_INLINE static V share_of_norm(const V& weight) { return weight; }
    NLDIFF_INLINE static void exchange(const V& weight, const V& d, V& ours, T* theirs) {
        ours = xsimd::fnma(weight, d, ours);
        store(theirs, xsimd::fma(weight, d, load(theirs)));
    }
};

// The exponent is kept so that, cut to an integer, it has the bits of -2^n (1 + f), where n + f is
// the weight's binary logarithm. A polynomial then turns 1 + f into 2^f. Weights that underflow
// take the integer below its least value, where the conversion leaves the bits of -0.
template <int degree>
class QuickBell : public FloatSums<float> {
  public:
    static constexpr double error = degree == 2 ? 2.05e-3 : 1.5e-4;  // relative, with round-off
    static constexpr float unit = degree == 2 ? 3.0130857F : 12.816385F;
    static constexpr float far = 1e30F;  // A guide of this value is no one's neighbour.

    explicit QuickBell(double sigma) : scale_(std::sqrt(octave * log2_e / 2) / sigma) {}

    double scale() const { return scale_; }

    NLDIFF_NOINLINE static float start(double log_weight) {
        const double octaves = std::max(log_weight * log2_e + exponent_bias<float>, -1.0);
        return static_cast<float>(octaves * octave + std::numeric_limits<std::int32_t>::min());
    }

    NLDIFF_INLINE Vec<float> narrowed(const Vec<float>& exponent, const Vec<float>& d) const {
        return xsimd::fnma(d, d, exponent);
    }

    template <std::size_t count>
    NLDIFF_INLINE void weigh(std::array<V, count>& exponents) const {
        NLDIFF_UNROLL
        for (V& exponent : exponents) exponent = weight(exponent);
    }

  private:
    NLDIFF_INLINE static V weight(const V& exponent) {
        const V bits = xsimd::bitwise_cast<float>(xsimd::to_int(exponent));
        const V power = bits & V(std::numeric_limits<float>::infinity());
        const V m = bits | V(1);  // -(1 + f), since n <= 0
        // The coefficients minimise the largest relative error.
        if constexpr (degree == 2) return power * xsimd::fma(m, m, V(2.0143803F));
        const V inner = xsimd::fnma(m, V(-0.10260808F) - m, V(6.1232553F));
        return power * xsimd::fnma(m, inner, V(5.7947853F));
    }

    static constexpr double octave = 1 << mantissa_bits<float>;

    double scale_;
};

// Accurate to round-off. It scales each difference, since scaling the values would round them.
template <class T>
class ExactBell : public FloatSums<T> {
  public:
    static constexpr T unit = 1;
    static constexpr T far = std::numeric_limits<T>::max() / 4;

    explicit ExactBell(double sigma)
        : factor_(static_cast<T>(
              std::min(std::sqrt(log2_e / 2) / sigma, double{std::numeric_limits<T>::max()}))) {}

    double scale() const { return 1; }

    static T start(double log_weight) { return static_cast<T>(log_weight * log2_e); }

    NLDIFF_INLINE Vec<T> narrowed(const Vec<T>& exponent, const Vec<T>& d) const {
        const Vec<T> scaled = d * factor_;
        return xsimd::fnma(scaled, scaled, exponent);
    }

    // 2^n times Taylor's series of 2^f, for the nearest whole number n and the rest f. Each step
    // takes all the exponents in turn, since one alone would wait for its own last result.
    template <std::size_t count>
    NLDIFF_INLINE void weigh(std::array<Vec<T>, count>& exponents) const {
        const Vec<T> shift(rounding_shift<T> + exponent_bias<T>);
        std::array<Vec<T>, count> rest;
        std::array<Vec<T>, count> series;
        NLDIFF_UNROLL
        for (std::size_t k = 0; k < count; ++k) {
            const Vec<T> clamped = xsimd::max(exponents[k], Vec<T>(-exponent_bias<T>));
            exponents[k] = clamped + shift;
            rest[k] = clamped - (exponents[k] - shift);
            series[k] = Vec<T>(taylor[terms - 1]);
        }
        NLDIFF_UNROLL
        for (int i = terms - 2; i >= 0; --i) {
            NLDIFF_UNROLL
            for (std::size_t k = 0; k < count; ++k)
                series[k] = in_order(xsimd::fma(series[k], rest[k], Vec<T>(taylor[i])));
        }
        NLDIFF_UNROLL
        for (std::size_t k = 0; k < count; ++k)
            exponents[k] =
                series[k] * xsimd::bitwise_cast<T>(bits_of(exponents[k]) << mantissa_bits<T>);
    }

  private:
    static constexpr int terms = std::is_same_v<T, double> ? 13 : 7;
    static constexpr std::array<T, terms> taylor = [] {
        std::array<T, terms> coefficients{};
        double term = 1;
        for (int i = 0; i < terms; ++i) {
            coefficients[i] = static_cast<T>(term);
            term /= log2_e * (i + 1);
        }
        return coefficients;
    }();

    T factor_;
};

}  // namespace nldiff::detail
