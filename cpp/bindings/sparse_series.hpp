// Chebyshev series in a stencil of few weights. A stiff step takes hundreds of terms, so each is
// one pass over arrays that stay in the cache.
#pragma once

#include "nldiff/detail/parallel.hpp"

namespace nldiff::bindings {

// The matrix X on a flat array that is padded as far as the stencil reaches. Row i has
// `diagonal[i]` and the weights at i + offsets. It is 0 where the diagonal is NaN: outside the
// domain.
template <class T>
struct SparseMatrix {
    std::vector<Index> offsets;
    std::vector<T> weights;
    const T* diagonal = nullptr;
    Index size = 0;
    // On periodic axes, the padding at ghosts[2 k] holds a copy of the cell ghosts[2 k + 1].
    const std::int64_t* ghosts = nullptr;
    Index ghost_count = 0;
};

// Row r of `sums` becomes the sum over k of coefficients[r * terms + k] T_k(X) v.
template <class T>
void chebyshev_series(const SparseMatrix<T>& matrix, const T* v, const T* coefficients, Index rows,
                      Index terms, T* sums, const detail::Executor& executor) {
    using detail::load;
    using detail::store;
    using Vector = detail::Vec<T>;
    constexpr Index width = detail::lanes<T>;
    // Several vectors at a time share each weight, and hide the latency of the multiply-adds.
    constexpr Index block = 4;
    const detail::FlushSubnormals mode;
    const Index size = detail::round_up(matrix.size, block * width);
    Index margin = 0;
    for (const Index offset : matrix.offsets) margin = std::max(margin, std::abs(offset));
    margin = detail::round_up(margin, width);
    const Index pitch = detail::padded_pitch<T>(size + margin);
    detail::Buffer<T> storage(margin + (3 + rows) * pitch, 0);
    T* newer = storage.data() + margin;
    T* older = newer + pitch;
    T* const diagonal = older + pitch;
    T* const totals = diagonal + pitch;
    std::copy_n(v, matrix.size, newer);
    std::fill(std::copy_n(matrix.diagonal, matrix.size, diagonal), diagonal + size,
              detail::absent<T>);

    detail::Pacer pacer(executor);
    for (Index k = 1; k <= terms; ++k) {
        for (Index g = 0; g < matrix.ghost_count; ++g) {
            newer[matrix.ghosts[2 * g]] = newer[matrix.ghosts[2 * g + 1]];
        }
        const Vector twice(k == 1 ? 1 : 2);
        for (Index i = 0; i < size; i += block * width) {
            std::array<Vector, block> own;
            std::array<Vector, block> next;
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                own[b] = load(newer + i + b * width);
                next[b] = own[b] * load(diagonal + i + b * width);
            }
            for (std::size_t j = 0; j < matrix.offsets.size(); ++j) {
                const Vector weight(matrix.weights[j]);
                const T* neighbours = newer + i + matrix.offsets[j];
                NLDIFF_UNROLL
                for (Index b = 0; b < block; ++b) {
                    next[b] = xsimd::fma(weight, load(neighbours + b * width), next[b]);
                }
            }
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                T* const place = older + i + b * width;
                next[b] = detail::zero_if_absent(xsimd::fms(twice, next[b], load(place)));
                store(place, next[b]);
            }
            // Every other pass adds two terms, the one that it read and the one that it made.
            for (Index r = 0; r < rows && k % 2 == 1; ++r) {
                const Vector first(coefficients[r * terms + k - 1]);
                const Vector second(k < terms ? coefficients[r * terms + k] : 0);
                NLDIFF_UNROLL
                for (Index b = 0; b < block; ++b) {
                    T* const total = totals + r * pitch + i + b * width;
                    store(total,
                          xsimd::fma(first, own[b], xsimd::fma(second, next[b], load(total))));
                }
            }
        }
        std::swap(older, newer);
        pacer.add(size * detail::ssize(matrix.offsets));
    }
    for (Index r = 0; r < rows; ++r) {
        std::copy_n(totals + r * pitch, matrix.size, sums + r * matrix.size);
    }
}

}  // namespace nldiff::bindings
