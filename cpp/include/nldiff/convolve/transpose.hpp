// Moves a group of rows into the lanes of vectors, and back.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Lane l of vector x is value x of row l, or 0 from row `live` on. `vectors` has room for `count`
// rounded up to whole vectors.
template <class T>
void rows_to_lanes(const T* rows, Index pitch, Index live, Index count, T* vectors) {
    for (Index x = 0; x < count; x += lanes<T>) {
        std::array<Vec<T>, lanes<T>> block;
        NLDIFF_UNROLL
        for (Index l = 0; l < lanes<T>; ++l)
            block[l] = l < live ? load_first(rows + l * pitch + x, count - x) : Vec<T>(0);
        xsimd::transpose(block.data(), block.data() + lanes<T>);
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
        xsimd::transpose(block.data(), block.data() + lanes<T>);
        NLDIFF_UNROLL
        for (Index l = 0; l < lanes<T>; ++l) {
            if (l < live) store(rows + l * pitch + x, block[l]);
        }
    }
}

}  // namespace nldiff::detail
