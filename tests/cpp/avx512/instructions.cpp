// The instructions of AVX-512 that `compile` leaves as calls, under LLVM's names for them. Where
// AVX2 has the same instruction, it is applied to each half.
#include <immintrin.h>

#include <cstdlib>
#include <cstring>

using Doubles [[gnu::vector_size(64)]] = double;
using Floats [[gnu::vector_size(64)]] = float;
using Quads [[gnu::vector_size(64)]] = long long;
using Ints [[gnu::vector_size(64)]] = int;
using Words [[gnu::vector_size(64)]] = short;
using Bytes [[gnu::vector_size(64)]] = char;

template <class Half, class V, class Operation>
static V by_halves(V a, V b, Operation operation) {
    Half x[2];
    Half y[2];
    std::memcpy(x, &a, sizeof a);
    std::memcpy(y, &b, sizeof b);
    for (int h = 0; h < 2; ++h) x[h] = operation(x[h], y[h]);
    std::memcpy(&a, x, sizeof a);
    return a;
}

// Each index picks from the lanes of `low` followed by those of `high`.
template <class V, class Indices>
static V permuted(V low, Indices indices, V high) {
    constexpr int lanes = sizeof low / sizeof low[0];
    V result;
    for (int l = 0; l < lanes; ++l)
        result[l] = ((indices[l] & lanes) != 0 ? high : low)[indices[l] & (lanes - 1)];
    return result;
}

#define INSTRUCTION(result, function, name, ...)               \
    result function(__VA_ARGS__) asm("emulated." name ".512"); \
    result function(__VA_ARGS__)

#define HALVES(Half, expression) \
    by_halves<Half>(a, b, [=](Half x, [[maybe_unused]] Half y) { return expression; })

// The last argument is a rounding mode, which these do not depend on.
#define EXTREME(V, Half, operation, type)                                     \
    INSTRUCTION(V, operation##_##type, #operation "." #type, V a, V b, int) { \
        return HALVES(Half, _mm256_##operation##_##type(x, y));               \
    }
EXTREME(Doubles, __m256d, min, pd)
EXTREME(Doubles, __m256d, max, pd)
EXTREME(Floats, __m256, min, ps)
EXTREME(Floats, __m256, max, ps)

#define BINARY(V, name, operation) \
    INSTRUCTION(V, operation, name, V a, V b) { return HALVES(__m256i, _mm256_##operation(x, y)); }
BINARY(Words, "pmul.hr.sw", mulhrs_epi16)
BINARY(Words, "pmulhu.w", mulhi_epu16)
BINARY(Words, "pavg.w", avg_epu16)
BINARY(Bytes, "pshuf.b", shuffle_epi8)

#define SHIFT(V, name, operation, Count)                      \
    INSTRUCTION(V, operation, name, V a, Count count) {       \
        const V b{};                                          \
        return HALVES(__m256i, _mm256_##operation(x, count)); \
    }
SHIFT(Words, "psll.w", sll_epi16, __m128i)
SHIFT(Words, "psrl.w", srl_epi16, __m128i)
SHIFT(Words, "pslli.w", slli_epi16, int)
SHIFT(Words, "psrli.w", srli_epi16, int)
SHIFT(Words, "psrai.w", srai_epi16, int)
SHIFT(Ints, "pslli.d", slli_epi32, int)
SHIFT(Ints, "psrli.d", srli_epi32, int)
SHIFT(Ints, "psrai.d", srai_epi32, int)
SHIFT(Quads, "pslli.q", slli_epi64, int)
SHIFT(Quads, "psrli.q", srli_epi64, int)
INSTRUCTION(Quads, srai_epi64, "psrai.q", Quads a, unsigned count) {
    return a >> (count < 64 ? count : 63);
}

INSTRUCTION(Doubles, permute, "vpermi2var.pd", Doubles a, Quads at, Doubles b) {
    return permuted(a, at, b);
}
INSTRUCTION(Floats, permute, "vpermi2var.ps", Floats a, Ints at, Floats b) {
    return permuted(a, at, b);
}
INSTRUCTION(Floats, permute, "permvar.sf", Floats a, Ints at) { return permuted(a, at, a); }
INSTRUCTION(Doubles, permute, "permvar.df", Doubles a, Quads at) { return permuted(a, at, a); }

// The masked instructions are written only for a mask of all lanes.
INSTRUCTION(Doubles, rounded, "mask.rndscale.pd", Doubles a, int mode, Doubles b, char mask, int) {
    if (mask != -1) std::abort();
    switch (mode) {
        case 0: return HALVES(__m256d, _mm256_round_pd(x, 0));
        case 1: return HALVES(__m256d, _mm256_round_pd(x, 1));
        case 2: return HALVES(__m256d, _mm256_round_pd(x, 2));
        default: std::abort();
    }
}
INSTRUCTION(Ints, truncated, "mask.cvttps2dq", Floats a, Ints, short mask, int) {
    if (mask != -1) std::abort();
    const Floats b{};
    return reinterpret_cast<Ints>(HALVES(__m256, _mm256_castsi256_ps(_mm256_cvttps_epi32(x))));
}
