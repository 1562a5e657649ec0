// The pair sum with A in single precision, but with differences as exact as in double precision.
// A power below 1 has an infinite slope at 0, so it cannot bear rounded values.
#pragma once

#include <cstring>

#include "nldiff/pairs/flux.hpp"

namespace nldiff::detail {

// Three floats that sum to `value`, but for underflow. Each holds a fixed third of its digits, so
// the parts of two nearby values have exact differences.
inline std::array<float, 3> split_in_three(double value) {
    constexpr unsigned digits = 18;
    const auto without_last = [=](unsigned count) {
        std::uint64_t bits = 0;
        std::memcpy(&bits, &value, sizeof bits);
        bits = bits >> count << count;
        double leading = 0;
        std::memcpy(&leading, &bits, sizeof bits);
        return leading;
    };
    const double first = without_last(2 * digits);
    const double first_two = without_last(digits);
    return {static_cast<float>(first), static_cast<float>(first_two - first),
            static_cast<float>(value - first_two)};
}

// As FluxPair, for values in three parts. Only the first of the three sums is used.
template <class Range>
struct SplitPair {
    static constexpr int arrays = 3;
    static constexpr int rows = many_registers ? 4 : 2;
    using Values = std::array<Vec<float>, arrays>;

    const Range* range;

    template <bool gaps>
    NLDIFF_INLINE void add(const Vec<float>& weight, const Values& cell, const Values& neighbour,
                           Values& ours, Values& theirs) const {
        Vec<float> difference =
            ((neighbour[0] - cell[0]) + (neighbour[1] - cell[1])) + (neighbour[2] - cell[2]);
        if constexpr (gaps) difference = zero_if_absent(difference);
        const Vec<float> flux = (*range)(difference);
        ours[0] = xsimd::fma(weight, flux, ours[0]);
        theirs[0] = xsimd::fnma(weight, flux, theirs[0]);
    }
};

// The cost of a vector of pairs.
inline double split_cycles(const RangeKernel& range) {
    return cost::range::split_difference +
           (range.is_general_power() ? ShortPowerOf<true>::cycles : HalfPowerOf<float>::cycles);
}

// The values are scaled to near the top of a float's range, so that few of their digits underflow.
inline double split_scale(const Field& field) {
    constexpr int top = 100;  // The rest of the range is for the weights and the sums.
    return std::ldexp(1.0, top - std::ilogb(std::max(-field.range.lo, field.range.hi)));
}

// A bound on the L1 error from the digits that do underflow. Only a pair with a tiny value has any.
inline double split_underflow(const Stencil& stencil, const Field& field,
                              const RangeKernel& range) {
    const double least = std::numeric_limits<float>::min() / split_scale(field);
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
    const double scale = split_scale(field);
    PairRows<float> rows;
    rows.read = [&](const Segment& cells, float* row, Index pitch) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        for (Index x = 0; x < cells.count; ++x) {
            const std::array<float, 3> parts = split_in_three(scale * values[x]);
            for (Index k = 0; k < 3; ++k) row[k * pitch + x] = parts[k];
        }
    };
    rows.add = add_rows_to<float>(field, std::pow(scale, -range.exponent()), out, executor);
    const auto sum = [&](const auto& power) {
        const SplitPair<std::decay_t<decltype(power)>> pair{&power};
        TiledPairSum<float, std::decay_t<decltype(pair)>>(stencil, field, field.has_absent, pair,
                                                          &pruning)
            .run(rows, executor);
    };
    if (range.is_general_power()) return sum(range.general_power<ShortPowerOf<true>>());
    sum(HalfPowerOf<float>{0});
}

}  // namespace nldiff::detail
