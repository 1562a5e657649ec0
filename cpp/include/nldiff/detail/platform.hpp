// Everything that depends on the operating system or the compiler. Other files may use a
// processor's intrinsics, under the macros for instruction sets that are defined here.
#pragma once

#if !defined(__clang__) && (!defined(__GNUC__) || __GNUC__ < 9)
#error "nldiff needs GNU vector extensions. Use GCC 11, Clang 14 or later; on Windows, MinGW-w64."
#elif __cplusplus < 201703L
#error "nldiff needs C++17. Compile with -std=c++17 or later."
#endif

#include <cstddef>
#include <cstdint>
#include <memory>

#if defined(__AVX__)
// GCC 12 warns about the deliberately undefined values inside its own AVX-512 intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

#if defined(__unix__) || defined(__APPLE__)
#include <pthread.h>
#include <sys/mman.h>
#endif

// windows.h defines these two words away, and its own headers use them only as NEAR and FAR.
#if defined(_WIN32) && defined(far)
#undef near
#undef far
#undef NEAR
#undef FAR
#define NEAR
#define FAR
#endif

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

// The instruction sets that this build may use. Each implies those before it.
#if defined(__SSE2__)
#define NLDIFF_SSE2
#endif
#if defined(__AVX2__)
#define NLDIFF_AVX2
#endif
#if defined(__AVX512F__)
#define NLDIFF_AVX512
#endif
#if defined(__AVX512BW__)
#define NLDIFF_AVX512BW
#endif

// The intrinsic for the widest vectors of real numbers.
#if defined(__AVX512F__)
#define NLDIFF_X86(operation) _mm512_##operation
#elif defined(__AVX__)
#define NLDIFF_X86(operation) _mm256_##operation
#elif defined(__SSE2__)
#define NLDIFF_X86(operation) _mm_##operation
#endif

// Register blocking only works where the compiler inlines and unrolls all of a block. Under a
// sanitizer, that would only multiply the build time.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define NLDIFF_INLINE
#define NLDIFF_UNROLL
#else
#define NLDIFF_INLINE __attribute__((always_inline))
#define NLDIFF_UNROLL _Pragma("GCC unroll 32")
#endif

#define NLDIFF_RESTRICT __restrict

// One copy of a function compiles faster than a copy in each caller. A cold function takes no
// time worth saving, and is compiled for its size as well.
#define NLDIFF_NOINLINE __attribute__((noinline))
#if defined(__clang__)
#define NLDIFF_COLD __attribute__((noinline, minsize))
#else
#define NLDIFF_COLD __attribute__((noinline, optimize("Os")))
#endif

namespace nldiff::detail {

#if defined(__AVX512F__) || defined(__aarch64__)
inline constexpr bool many_registers = true;
#else
inline constexpr bool many_registers = false;
#endif

// The best x86-64 level that this processor and its operating system support.
inline const char* best_cpu_level() {
#if defined(__x86_64__)
    // Every processor with these has the rest of its level too.
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
        __builtin_cpu_supports("bmi2")) {
        const bool v4 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                        __builtin_cpu_supports("avx512cd") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512vl");
        return v4 ? "v4" : "v3";
    }
#endif
    return "baseline";
}

// The compiler's own vector. Unlike xsimd's, it has any length and mixes with plain numbers.
template <class T, std::size_t count>
struct PlainVectorOf {
    using Type [[gnu::vector_size(sizeof(T) * count)]] = T;
};
template <class T, std::size_t count>
using PlainVector = typename PlainVectorOf<T, count>::Type;

// One PlainVector as another of the same length, lane by lane.
template <class To, class From>
NLDIFF_INLINE inline To converted(const From& values) {
    return __builtin_convertvector(values, To);
}

// Asks for a line of memory in the given level of the cache, and in those beyond it.
template <int level>
NLDIFF_INLINE inline void prefetch(const void* address) {
    __builtin_prefetch(address, 0, 4 - level);
}

// Makes the compiler store the value at this point, and load it again.
template <class T>
NLDIFF_INLINE inline void through_memory(T& value) {
    asm("" : "+m"(value));
}

// The same pointer, but the compiler cannot tell, and so loads through it afresh.
template <class T>
NLDIFF_INLINE inline T* disguised(T* pointer) {
    asm("" : "+r"(pointer));
    return pointer;
}

// The vector, made at this point and once. Compilers like to move a chain of operations back into
// one piece, and to repeat a load at each use.
template <class V>
NLDIFF_INLINE inline V in_order(V value) {
#if defined(__SSE2__)
    asm volatile("" : "+v"(value.data));
#endif
    return value;
}

// Makes AddressSanitizer report any use of these bytes.
inline void forbid_access([[maybe_unused]] const void* start, [[maybe_unused]] std::size_t bytes) {
#if defined(__SANITIZE_ADDRESS__)
    ASAN_POISON_MEMORY_REGION(start, bytes);
#endif
}

// Faulting in the small pages of a large array would cost as much as a light pass over it.
inline void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
    constexpr std::size_t page = 4096;
    constexpr std::size_t large = 4U << 20U;
    if (bytes >= large && std::align(page, 1, start, bytes) != nullptr) {
        madvise(start, bytes, MADV_HUGEPAGE);
    }
#endif
}

// From now on, `before` is called before each fork, and `after` in both processes after it.
inline void around_forks([[maybe_unused]] void (*before)(), [[maybe_unused]] void (*after)()) {
#if defined(__unix__) || defined(__APPLE__)
    pthread_atfork(before, after, after);
#endif
}

// While this lives, the thread reads and writes subnormal numbers as zero, on x86 and 64-bit ARM.
// Gaussian tails are full of them, and x86 takes about a hundred cycles over each.
class FlushSubnormals {
  public:
    FlushSubnormals() : saved_(mode()) { set_mode(saved_ | flushing); }
    ~FlushSubnormals() { set_mode(saved_); }
    FlushSubnormals(const FlushSubnormals&) = delete;
    FlushSubnormals& operator=(const FlushSubnormals&) = delete;

  private:
#if defined(__SSE2__)
    using Mode = unsigned;
    static constexpr Mode flushing = 0x8040;  // FTZ for results, and DAZ for operands
    static Mode mode() { return _mm_getcsr(); }
    static void set_mode(Mode bits) { _mm_setcsr(bits); }
#elif defined(__aarch64__)
    using Mode = std::uint64_t;
    static constexpr Mode flushing = 1U << 24U;  // FZ, for both
    static Mode mode() {
        Mode bits = 0;
        asm volatile("mrs %0, fpcr" : "=r"(bits));
        return bits;
    }
    static void set_mode(Mode bits) { asm volatile("msr fpcr, %0" : : "r"(bits) : "memory"); }
#else
    using Mode = unsigned;
    static constexpr Mode flushing = 0;
    static Mode mode() { return 0; }
    static void set_mode(Mode) {}
#endif

    Mode saved_;
};

}  // namespace nldiff::detail
