// A few rows of a matrix times the rows of an array, blocked in registers.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Rows that start `pitch` values apart.
template <class T>
struct PitchedRows {
    T* first;
    Index pitch;
};

// Entry (i, j) is at entries[i * row_step + j * column_step]. All `height` rows are read, and share
// their loads, but only the first `rows` give results.
template <class T, Index height>
struct MatrixRows {
    const T* entries;
    Index row_step;
    Index column_step;
    Index rows;
    Index columns;

    // Sets `out` to the product with `in`, or adds that. Rows have `values`, in whole vectors.
    void multiply(PitchedRows<const T> in, PitchedRows<T> out, Index values, bool adds) const {
        for (Index x = 0; x < values;) {
            const Index left = (values - x) / lanes<T>;
            if (left == 1) {
                x += multiply_vectors<1>(in, out, x, adds);
            } else if (left == 2 || left == 4) {
                x += multiply_vectors<2>(in, out, x, adds);
            } else {
                x += multiply_vectors<3>(in, out, x, adds);
            }
        }
    }

    template <int width>
    NLDIFF_INLINE Index multiply_vectors(PitchedRows<const T> in, PitchedRows<T> out, Index x,
                                         bool adds) const {
        std::array<Vec<T>, height * width> sums;
        NLDIFF_UNROLL
        for (auto& sum : sums) sum = Vec<T>(0);
        const T* weights = entries;
        const T* from = in.first + x;
        for (Index j = columns; j > 0; --j, from += in.pitch, weights += column_step) {
            NLDIFF_UNROLL
            for (int i = 0; i < height; ++i) {
                const Vec<T> weight(weights[i * row_step]);
                NLDIFF_UNROLL
                for (int v = 0; v < width; ++v) {
                    auto& sum = sums[i * width + v];
                    sum = xsimd::fma(weight, load(from + v * lanes<T>), sum);
                }
            }
        }
        const Index live = rows;  // A vector store may alias a member.
        NLDIFF_UNROLL
        for (int i = 0; i < height; ++i) {
            if (i >= live) break;
            NLDIFF_UNROLL
            for (int v = 0; v < width; ++v) {
                T* to = out.first + i * out.pitch + x + v * lanes<T>;
                store(to, adds ? sums[i * width + v] + load(to) : sums[i * width + v]);
            }
        }
        return width * lanes<T>;
    }
};

}  // namespace nldiff::detail
