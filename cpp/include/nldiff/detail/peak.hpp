// The yardstick for the inner loops.
#pragma once

#include <chrono>

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Double-precision multiply-adds per second on one core, with nothing but registers involved.
inline double multiply_add_peak() {
    constexpr int chains = 12;
    constexpr Index rounds = 1 << 21;
    volatile double seed = 0.5;
    double best = 0;
    for (int trial = 0; trial < 10; ++trial) {
        const Vec<double> factor(seed);
        std::array<Vec<double>, chains> sums;
        for (int i = 0; i < chains; ++i) sums[i] = Vec<double>(seed + i);
        const auto start = std::chrono::steady_clock::now();
        for (Index round = 0; round < rounds; ++round) {
            NLDIFF_UNROLL
            for (auto& sum : sums) sum = xsimd::fma(sum, factor, factor);
        }
        Vec<double> total(0);
        for (const auto& sum : sums) total += sum;
        seed = xsimd::reduce_add(total) / (2.0 * chains * lanes<double>);
        const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
        best = std::max(best, chains * rounds * lanes<double> / time.count());
    }
    return best;
}

}  // namespace nldiff::detail
