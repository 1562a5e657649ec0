// The pair sum for a general power in single precision.
//
// A power below 1 has an infinite slope at 0, so it cannot bear rounded values. They are split into
// three floats, whose differences are as exact as in double precision.
#pragma once

#include <cstring>

#include "nldiff/detail/rough_power.hpp"
#include "nldiff/pairs/flux.hpp"

namespace nldiff::detail {

// Three floats that sum to `value`, but for underflow. Each holds a fixed stretch of its digits, so
// the parts of two nearby values have exact differences. The first two hold 45 of the 53.
inline std::array<float, 3> split_in_three(double value) {
    constexpr unsigned second_digits = 22;
    constexpr unsigned third_digits = 8;
    const auto without_last = [=](unsigned count) {
        std::uint64_t bits = 0;
        std::memcpy(&bits, &value, sizeof bits);
        bits = bits >> count << count;
        double leading = 0;
        std::memcpy(&leading, &bits, sizeof bits);
        return leading;
    };
    const double first = without_last(second_digits + third_digits);
    const double first_two = without_last(third_digits);
    return {static_cast<float>(first), static_cast<float>(first_two - first),
            static_cast<float>(value - first_two)};
}

// The cost of a vector of pairs.
inline double split_cycles(const RangeKernel& range) {
    return cost::range::split_difference +
           (range.is_general_power() ? ShortPowerOf<true>::cycles : HalfPowerOf<float>::cycles);
}

// The power of two by which the values are multiplied. At a cusp they come near the top of a
// float's range, so that few of their digits underflow. Otherwise their differences come below 2.
inline double power_scale(const Field& field, const RangeKernel& range) {
    constexpr int top = 100;  // The rest of the range is for the weights and the sums.
    return std::ldexp(1.0, range.exponent() < 1
                               ? top - std::ilogb(std::max(-field.range.lo, field.range.hi))
                               : -1 - std::ilogb(field.range.width()));
}

// A bound on the L1 error from the digits that do underflow. Only a pair with a tiny value has any.
inline double split_underflow(const Stencil& stencil, const Field& field,
                              const RangeKernel& range) {
    const double least = std::numeric_limits<float>::min() / power_scale(field, range);
    const Vec<double> tiny(2 * least / epsilon);
    const Index size = volume(field.shape);
    Vec<double> count(0);
    for (Index i = 0; i < size; i += lanes<double>) {
        const Vec<double> u = xsimd::abs(load_first(field.values + i, size - i));
        count += xsimd::select(u < tiny && u > Vec<double>(0), Vec<double>(1), Vec<double>(0));
    }
    // Six parts and five sums may each lose `least`, and a change d of s changes A by 2 A(d) at
    // most.
    constexpr double losses = 11;
    return 2 * xsimd::reduce_add(count) * stencil.total() * 2 * range(losses * least);
}

// The sum of w A(u_k - u_j), for a power between 0 and 1.
inline void split_pair_sum(const Stencil& stencil, const Field& field, const RangeKernel& range,
                           const Pruning& pruning, double* out, const Executor& executor) {
    const double scale = power_scale(field, range);
    const auto read = [&](const Segment& cells, float* row, Index pitch) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        for (Index x = 0; x < cells.count; ++x) {
            const std::array<float, 3> parts = split_in_three(scale * values[x]);
            for (Index k = 0; k < 3; ++k) row[k * pitch + x] = parts[k];
        }
    };
    const HalfPowerOf<float> root{0};
    const auto kernel = range.is_general_power()
                            ? PairKernel<float>::of<3>(range.general_power<ShortPowerOf<true>>())
                            : PairKernel<float>::of<3>(root);
    const RoughPowerOf<true> rough(range.exponent());
    TiledPairSum<float>(stencil, field, kernel, &pruning, PairKernel<float>::of<2>(rough))
        .run(read, std::pow(scale, -range.exponent()), out, executor);
}

// The same for a general power above 1, from rounded values.
inline void short_power_pair_sum(const Stencil& stencil, const Field& field,
                                 const RangeKernel& range, Rounding rounding, double* out,
                                 const Executor& executor) {
    rounding.scale = power_scale(field, range);
    rounding.sum_scale = std::pow(rounding.scale, -range.exponent());
    const RoughPowerOf<false> rough(range.exponent());
    kernel_sum(stencil, field, PairKernel<float>::of(range.general_power<ShortPowerOf<false>>()),
               rounding, out, executor, PairKernel<float>::of(rough));
}

// Replaces values by the flux that these sums' outer ring takes from each to a cell that holds
// `own`.
inline void rough_fluxes(const Field& field, const RangeKernel& range, double own, double* values,
                         Index count) {
    const double scale = power_scale(field, range);
    const auto leading = [=](double value) {
        const std::array<float, 3> parts = split_in_three(scale * value);
        return double{parts[0]} + double{parts[1]};
    };
    Buffer<float> fluxes(count);
    if (range.exponent() < 1) {
        std::transform(values, values + count, fluxes.data(), [&, base = leading(own)](double u) {
            return static_cast<float>(leading(u) - base);
        });
        map(fluxes.data(), count, RoughPowerOf<true>(range.exponent()), fluxes.data());
    } else {
        std::transform(values, values + count, fluxes.data(),
                       [=](double u) { return static_cast<float>(scale * (u - own)); });
        map(fluxes.data(), count, RoughPowerOf<false>(range.exponent()), fluxes.data());
    }
    std::transform(
        fluxes.data(), fluxes.data() + count, values,
        [unit = std::pow(scale, -range.exponent())](double flux) { return unit * flux; });
}

}  // namespace nldiff::detail
