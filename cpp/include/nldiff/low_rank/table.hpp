// Several functions of u, evaluated side by side in the lanes of vectors.
#pragma once

#include "nldiff/low_rank/pieces.hpp"

namespace nldiff::detail {

// A cell costs a few loads from its piece's row, whatever the functions are.
template <class T>
class PiecewiseTable {
  public:
    // The functions start as zero, and stay so at absent cells.
    PiecewiseTable(const Pieces& pieces, const Buffer<T>& positions, Index channels)
        : ids_(pieces.ids()),
          positions_(positions.data()),
          channels_(channels),
          coefficients_((pieces.count() + 1) * Pieces::order * channels, 0) {}

    // Channel c is factor times the function with these values at the nodes.
    void set(Index c, const std::vector<double>& at_nodes, double factor = 1) {
        for (Index node = 0; node < ssize(at_nodes); node += Pieces::order) {
            const auto cubic = Pieces::cubic(&at_nodes[node]);
            T* row =
                &coefficients_[node * channels_ + (c - c % lanes<T>)*Pieces::order + c % lanes<T>];
            for (Index k = 0; k < Pieces::order; ++k)
                row[k * lanes<T>] = static_cast<T>(factor * cubic[k]);
        }
    }

    // A function of (i, c): the vector of channels from c on, at cell first + i. It holds copies
    // of what it needs, since any vector store may alias a member.
    auto from_cell(Index first) const {
        return [ids = ids_ + first, positions = positions_ + first, rows = coefficients_.data(),
                row_size = channels_ * Pieces::order](Index i, Index c) NLDIFF_INLINE {
            const T* k = rows + ids[i] * row_size + c * Pieces::order;
            const Vec<T> t(positions[i]);
            const Vec<T> high = xsimd::fma(load(k + 3 * lanes<T>), t, load(k + 2 * lanes<T>));
            return xsimd::fma(xsimd::fma(high, t, load(k + lanes<T>)), t, load(k));
        };
    }

  private:
    const Pieces::Id* ids_;
    const T* positions_;
    Index channels_;
    Buffer<T> coefficients_;
};

// Lane i is the sum over the lanes of vectors[i], which this overwrites.
template <class T>
NLDIFF_INLINE inline Vec<T> lane_sums(std::array<Vec<T>, lanes<T>>& vectors) {
#if defined(NLDIFF_AVX512)
    // xsimd 14's haddp returns these in the wrong order.
    if constexpr (std::is_same_v<T, float>) {
        const __m512i even =
            _mm512_set_epi32(30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4, 2, 0);
        const __m512i odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
        NLDIFF_UNROLL
        for (int i = 0; i < 15; ++i) {
            const Vec<T> a = vectors[2 * i % 16];
            const Vec<T> b = vectors[(2 * i + 1) % 16];
            vectors[i] = Vec<T>(_mm512_permutex2var_ps(a, even, b)) +
                         Vec<T>(_mm512_permutex2var_ps(a, odd, b));
        }
        return vectors[14];
    }
#endif
    return xsimd::haddp(vectors.data());
}

// Adds to out[i] the sum over the lanes of vectors[i], for i < count <= lanes. Summing a whole
// block at once takes a third of the shuffles.
template <class T, class Out>
NLDIFF_INLINE inline void add_lane_sums(std::array<Vec<T>, lanes<T>>& vectors, Index count,
                                        Out* out) {
    for (Index i = count; i < lanes<T>; ++i) vectors[i] = Vec<T>(0);
    std::array<T, lanes<T>> sums{};
    store(sums.data(), lane_sums(vectors));
    if (count == lanes<T>) {
        for (Index i = 0; i < lanes<T>; ++i) out[i] += sums[i];
    } else {
        for (Index i = 0; i < count; ++i) out[i] += sums[i];
    }
}

}  // namespace nldiff::detail
