// Vectors of 16-bit integers, which hold twice as many cells as single precision. xsimd lacks their
// multiplications, so the loops that use them exist only where NLDIFF_WORDS is defined.
#pragma once

#include "nldiff/detail/simd.hpp"

#if defined(NLDIFF_AVX512BW)
#define NLDIFF_WORDS(operation) _mm512_##operation
#elif defined(NLDIFF_AVX2) && !defined(NLDIFF_AVX512)
#define NLDIFF_WORDS(operation) _mm256_##operation
#endif

namespace nldiff::detail {

using Word = std::int16_t;

// A product of two words is divided by this, and rounded to nearest.
inline constexpr double word_one = 1 << 15;

#if defined(NLDIFF_WORDS)
inline constexpr bool has_word_loops = true;

NLDIFF_INLINE inline Vec<Word> word_product(const Vec<Word>& a, const Vec<Word>& b) {
    return NLDIFF_WORDS(mulhrs_epi16)(a, b);
}
#else
inline constexpr bool has_word_loops = false;
#endif

}  // namespace nldiff::detail
