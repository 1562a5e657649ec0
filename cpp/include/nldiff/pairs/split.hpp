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
struct SplitPair {
    static constexpr int arrays = 3;
    static constexpr int rows = many_registers ? 4 : 2;
    static constexpr double cycles = PowerOf<float>::cycles + cost::range::split_difference;
    using Values = std::array<Vec<float>, arrays>;

    const PowerOf<float>* range;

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

// The sum of w A(u_k - u_j) without the weights up to `negligible`. The values must not overflow a
// float, and `range` must be a general power.
inline void split_pair_sum(const Stencil& stencil, const Field& field, const RangeKernel& range,
                           double negligible, double* out, const Executor& executor) {
    std::fill_n(out, field.target.size(), 0.0);
    PairRows<float> rows;
    rows.read = [&](const Segment& cells, float* row, Index pitch) {
        const double* values = field.at(cells.z, cells.y, cells.x);
        for (Index x = 0; x < cells.count; ++x) {
            const std::array<float, 3> parts = split_in_three(values[x]);
            for (Index k = 0; k < 3; ++k) row[k * pitch + x] = parts[k];
        }
    };
    rows.add = add_rows_to<float>(field, out);
    const SplitPair pair{&range.general_power<float>()};
    const double cycles = pair_count(stencil, field) * SplitPair::cycles / lanes<float>;
    TiledPairSum<float, SplitPair>(stencil, field, field.has_absent, pair, negligible)
        .run(rows, executor.for_cost(cycles));
}

}  // namespace nldiff::detail
