// Weighted sums of neighbouring vectors, blocked in registers.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Outputs computed at once: enough independent sums to hide the latency of a multiply-add.
inline constexpr int tap_block = many_registers ? 10 : 6;

template <class T>
using TapSums = std::array<Vec<T>, tap_block>;

// sums[i] += weights[k * step] * input(i + k) for k < count. The inputs rotate through registers,
// so a block of multiply-adds costs two loads.
template <class T, class Input>
NLDIFF_INLINE inline void add_taps(TapSums<T>& sums, const Input& input, const T* weights,
                                   Index step, Index count) {
    TapSums<T> window;
    NLDIFF_UNROLL
    for (int i = 0; i < tap_block - 1; ++i) window[i] = input(i);
    for (Index k = 0;; k += tap_block) {
        NLDIFF_UNROLL
        for (int j = 0; j < tap_block; ++j) {
            if (k + j >= count) return;
            window[(j + tap_block - 1) % tap_block] = input(k + j + tap_block - 1);
            const Vec<T> weight(weights[(k + j) * step]);
            NLDIFF_UNROLL
            for (int i = 0; i < tap_block; ++i) {
                sums[i] = xsimd::fma(weight, window[(i + j) % tap_block], sums[i]);
            }
        }
    }
}

// A block along a row: tap_block vectors, `stride` apart. With one channel those are consecutive;
// with several, they are the same channels of consecutive cells.
template <class T>
class RowBlocks {
  public:
    explicit RowBlocks(Index channels)
        : channels_(channels), stride_(channels == 1 ? lanes<T> : channels) {}

    // How far past its end a row may be read or written, in values.
    Index slack() const { return (tap_block + 1) * stride_; }

    // sums += the taps weights[k] at cells k, from the block that starts at `line`.
    NLDIFF_INLINE void add(TapSums<T>& sums, const T* line, const T* weights, Index count) const {
        const Index stride = stride_;
        // Taps within one vector share no loads.
        if (channels_ == 1 && count <= lanes<T>) {
            for (Index k = 0; k < count; ++k) {
                const Vec<T> weight(weights[k]);
                NLDIFF_UNROLL
                for (int i = 0; i < tap_block; ++i) {
                    sums[i] = xsimd::fma(weight, load(line + k + i * lanes<T>), sums[i]);
                }
            }
            return;
        }
        // Taps a whole vector apart share their loads, so go through the phases one by one.
        const Index phases = channels_ == 1 ? lanes<T> : 1;
        for (Index p = 0; p < std::min(phases, count); ++p) {
            const T* start = line + p;
            const auto input = [&](Index i) NLDIFF_INLINE { return load(start + i * stride); };
            add_taps(sums, input, weights + p, phases,
                     channels_ == 1 ? ceil_div(count - p, lanes<T>) : count);
        }
    }

    // Fills `cells` cells of `out` with what block(sums, offset) adds up.
    template <class Block>
    NLDIFF_INLINE void fill(T* out, Index cells, const Block& block) const {
        for (Index start = 0; start < cells * channels_; start += tap_block * stride_) {
            for (Index offset = start; offset < start + stride_; offset += lanes<T>) {
                TapSums<T> sums = zero_vectors<T, tap_block>();
                block(sums, offset);
                NLDIFF_UNROLL
                for (int i = 0; i < tap_block; ++i) store(out + offset + i * stride_, sums[i]);
            }
        }
    }

  private:
    Index channels_;
    Index stride_;
};

}  // namespace nldiff::detail
