// Moves a group of rows into the lanes of vectors, and back.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Lane l of vector i becomes lane i of vector l.
template <class T>
NLDIFF_INLINE inline void transpose(std::array<Vec<T>, lanes<T>>& block) {
#if defined(NLDIFF_AVX512)
    // xsimd would swap the values one by one in memory. Each round here interleaves the first half
    // of the vectors with the second, and log2(lanes) rounds transpose them.
    constexpr Index half = lanes<T> / 2;
    const auto interleaved = [](const Vec<T>& a, const Vec<T>& b, bool upper) NLDIFF_INLINE {
        if constexpr (std::is_same_v<T, double>) {
            return _mm512_permutex2var_pd(a,
                                          upper ? _mm512_set_epi64(15, 7, 14, 6, 13, 5, 12, 4)
                                                : _mm512_set_epi64(11, 3, 10, 2, 9, 1, 8, 0),
                                          b);
        } else {
            return _mm512_permutex2var_ps(
                a,
                upper
                    ? _mm512_set_epi32(31, 15, 30, 14, 29, 13, 28, 12, 27, 11, 26, 10, 25, 9, 24, 8)
                    : _mm512_set_epi32(23, 7, 22, 6, 21, 5, 20, 4, 19, 3, 18, 2, 17, 1, 16, 0),
                b);
        }
    };
    constexpr int rounds = std::is_same_v<T, double> ? 3 : 4;
    NLDIFF_UNROLL
    for (int round = 0; round < rounds; ++round) {
        std::array<Vec<T>, lanes<T>> next;
        NLDIFF_UNROLL
        for (Index i = 0; i < lanes<T>; ++i)
            next[i] = interleaved(block[i / 2], block[half + i / 2], i % 2 == 1);
        NLDIFF_UNROLL
        for (Index i = 0; i < lanes<T>; ++i) block[i] = next[i];
    }
#else
    xsimd::transpose(block.data(), block.data() + lanes<T>);
#endif
}

// Lane l of vector x is value x of row l, or 0 from row `live` on. `vectors` has room for `count`
// rounded up to whole vectors.
template <class T>
void rows_to_lanes(const T* rows, Index pitch, Index live, Index count, T* vectors) {
    for (Index x = 0; x < count; x += lanes<T>) {
        std::array<Vec<T>, lanes<T>> block;
        NLDIFF_UNROLL
        for (Index l = 0; l < lanes<T>; ++l)
            block[l] = l < live ? load_first(rows + l * pitch + x, count - x) : Vec<T>(0);
        transpose<T>(block);
        NLDIFF_UNROLL
        for (Index i = 0; i < lanes<T>; ++i) store(vectors + (x + i) * lanes<T>, block[i]);
    }
}

// The reverse. Rows are filled up to whole vectors with zeros.
template <class T>
void lanes_to_rows(const T* vectors, Index count, Index live, T* rows, Index pitch) {
    for (Index x = 0; x < count; x += lanes<T>) {
        std::array<Vec<T>, lanes<T>> block;
        NLDIFF_UNROLL
        for (Index i = 0; i < lanes<T>; ++i)
            block[i] = x + i < count ? load(vectors + (x + i) * lanes<T>) : Vec<T>(0);
        transpose<T>(block);
        NLDIFF_UNROLL
        for (Index l = 0; l < lanes<T>; ++l) {
            if (l < live) store(rows + l * pitch + x, block[l]);
        }
    }
}

// A single channel cannot fill a vector along a row, so a group of rows does, with a row in each
// lane. This maps rows of `inputs` values to rows of `outputs` values in that way.
template <class T>
class TransposedPass {
  public:
    TransposedPass(Index inputs, Index outputs)
        : inputs_(inputs),
          outputs_(outputs),
          before_(lanes<T> * padded_pitch<T>(inputs)),
          after_(lanes<T> * padded_pitch<T>(outputs)) {}

    // pass(from, to) maps one group, as `inputs` vectors, to `outputs` vectors.
    template <class Pass>
    void apply(Index rows, const T* in, Index in_pitch, T* out, Index out_pitch, const Pass& pass) {
        for (Index first = 0; first < rows; first += lanes<T>) {
            const Index live = std::min(lanes<T>, rows - first);
            rows_to_lanes(in + first * in_pitch, in_pitch, live, inputs_, before_.data());
            pass(before_.data(), after_.data());
            lanes_to_rows(after_.data(), outputs_, live, out + first * out_pitch, out_pitch);
        }
    }

  private:
    Index inputs_;
    Index outputs_;
    Buffer<T> before_, after_;
};

}  // namespace nldiff::detail
