// Vectors and aligned buffers.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <new>

#include "nldiff/detail/platform.hpp"
#include "nldiff/grid.hpp"

// This comes after platform.hpp, which silences false warnings about the intrinsics.
#include <xsimd/xsimd.hpp>

namespace nldiff::detail {

template <class T>
using Vec = xsimd::batch<T>;

template <class T>
inline constexpr Index lanes = static_cast<Index>(Vec<T>::size);

template <class T>
inline constexpr Index cache_line = 64 / sizeof(T);

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();
// The largest relative error of one rounding to single precision.
inline constexpr double single_round_off = std::numeric_limits<float>::epsilon() / 2;
inline constexpr double infinity = std::numeric_limits<double>::infinity();

// The error of adding up `terms` numbers, in roundings of the sum of their magnitudes. This bounds
// its mean if the roundings are independent; the worst case, `terms` roundings, is too loose to
// use.
inline double summation_roundings(double terms) { return std::sqrt(terms) / 2; }

// Marks a cell that is not part of the domain.
template <class T>
inline constexpr T absent = std::numeric_limits<T>::quiet_NaN();

template <class T>
NLDIFF_INLINE inline Vec<T> load(const T* from) {
    return Vec<T>::load_unaligned(from);
}

template <class T>
NLDIFF_INLINE inline void store(T* to, const Vec<T>& value) {
    value.store_unaligned(to);
}

// A block of sums that can stay in registers. A vector's own constructor sets nothing.
template <class T, std::size_t count>
NLDIFF_INLINE inline std::array<Vec<T>, count> zero_vectors() {
    std::array<Vec<T>, count> vectors;
    NLDIFF_UNROLL
    for (auto& vector : vectors) vector = Vec<T>(0);
    return vectors;
}

template <class T>
NLDIFF_INLINE inline Vec<T> zero_if_absent(const Vec<T>& value) {
#if defined(NLDIFF_SSE2) && !defined(NLDIFF_AVX512)
    // A mask is cheaper than a blend. NaN alone differs from itself.
    return value & Vec<T>((value == value).data);  // NOLINT(misc-redundant-expression)
#else
    return xsimd::select(xsimd::isnan(value), Vec<T>(0), value);
#endif
}

// The lesser and the greater of two values, or the second if the first is NaN.
#if defined(NLDIFF_X86)
NLDIFF_INLINE inline Vec<double> lesser(const Vec<double>& a, const Vec<double>& b) {
    return NLDIFF_X86(min_pd)(a, b);
}
NLDIFF_INLINE inline Vec<double> greater(const Vec<double>& a, const Vec<double>& b) {
    return NLDIFF_X86(max_pd)(a, b);
}
#endif

template <class T>
NLDIFF_INLINE inline Vec<T> lesser(const Vec<T>& a, const Vec<T>& b) {
    return xsimd::select(a < b, a, b);
}
template <class T>
NLDIFF_INLINE inline Vec<T> greater(const Vec<T>& a, const Vec<T>& b) {
    return xsimd::select(a > b, a, b);
}

// The first `count` values, or a vector of them if there are more; other lanes get `filler`.
template <class T>
NLDIFF_INLINE inline Vec<T> load_first(const T* from, Index count, T filler = 0) {
    if (count >= lanes<T>) return load(from);
#if defined(NLDIFF_AVX512)
    const auto live = (1U << static_cast<unsigned>(count)) - 1;
    if constexpr (sizeof(T) == sizeof(double)) {
        return _mm512_mask_loadu_pd(Vec<T>(filler), static_cast<__mmask8>(live), from);
    } else {
        return _mm512_mask_loadu_ps(Vec<T>(filler), static_cast<__mmask16>(live), from);
    }
#else
    std::array<T, lanes<T>> part{};
    for (Index i = 0; i < lanes<T>; ++i) part[i] = i < count ? from[i] : filler;
    return load(part.data());
#endif
}

template <class T>
NLDIFF_INLINE inline void store_first(T* to, Index count, const Vec<T>& value) {
    if (count >= lanes<T>) {
        store(to, value);
        return;
    }
    std::array<T, lanes<T>> part{};
    store(part.data(), value);
    for (Index i = 0; i < count; ++i) to[i] = part[i];
}

// to[i] = function(from[i]...), a vector at a time.
template <class T, class Function, class... Sources>
NLDIFF_INLINE inline void map(T* to, Index count, const Function& function,
                              const Sources*... from) {
    Index i = 0;
    for (; i + lanes<T> <= count; i += lanes<T>) store(to + i, function(load(from + i)...));
    if (i < count) store_first(to + i, count - i, function(load_first(from + i, count - i)...));
}

// Which of the first `count` bytes, or of a vector of them, are not 0.
NLDIFF_INLINE inline Vec<double>::batch_bool_type load_mask(const std::uint8_t* bytes,
                                                            Index count) {
    // Each lane gets all the bytes, and keeps its own.
    using Bytes = std::array<std::uint8_t, sizeof(std::uint64_t)>;
    alignas(64) static constexpr std::array<Bytes, 8> own{{{255},
                                                           {0, 255},
                                                           {0, 0, 255},
                                                           {0, 0, 0, 255},
                                                           {0, 0, 0, 0, 255},
                                                           {0, 0, 0, 0, 0, 255},
                                                           {0, 0, 0, 0, 0, 0, 255},
                                                           {0, 0, 0, 0, 0, 0, 0, 255}}};
    static_assert(lanes<double> <= 8);
    std::uint64_t all = 0;
    std::memcpy(&all, bytes, std::min(count, lanes<double>));
    const auto kept =
        Vec<std::uint64_t>(all) & load(reinterpret_cast<const std::uint64_t*>(own.data()));
    return xsimd::batch_bool_cast<double>(kept != Vec<std::uint64_t>(0));
}

// to[i] = function(from[i]..., mask[i] != 0), a vector at a time.
template <class Function, class... Sources>
NLDIFF_INLINE inline void map_masked(double* to, Index count, const std::uint8_t* mask,
                                     const Function& function, const Sources*... from) {
    constexpr Index width = lanes<double>;
    Index i = 0;
    for (; i + width <= count; i += width)
        store(to + i, function(load(from + i)..., load_mask(mask + i, width)));
    if (const Index rest = count - i; rest > 0)
        store_first(to + i, rest,
                    function(load_first(from + i, rest)..., load_mask(mask + i, rest)));
}

template <class T>
T dot(const T* a, const T* b, Index count) {
    Vec<T> even(0);
    Vec<T> odd(0);
    Index i = 0;
    for (; i + 2 * lanes<T> <= count; i += 2 * lanes<T>) {
        even = xsimd::fma(load(a + i), load(b + i), even);
        odd = xsimd::fma(load(a + i + lanes<T>), load(b + i + lanes<T>), odd);
    }
    for (; i < count; i += lanes<T>) {
        even = xsimd::fma(load_first(a + i, count - i), load_first(b + i, count - i), even);
    }
    return xsimd::reduce_add(even + odd);
}

// to += factor * from
template <class T>
NLDIFF_INLINE inline void add_scaled(T* to, T factor, const T* from, Index count) {
    const Vec<T> scale(factor);
    map(to, count, [&](auto sum, auto term) { return xsimd::fma(scale, term, sum); }, to, from);
}

// A row length of an odd number of cache lines, so that a column does not fall in one cache set.
template <class T>
constexpr Index padded_pitch(Index count) {
    return (ceil_div(count, cache_line<T>) | 1) * cache_line<T>;
}

// An aligned array, not initialised unless a value is given.
template <class T>
class Buffer {
  public:
    Buffer() = default;
    explicit Buffer(Index size) : data_(allocate(size * sizeof(T))), size_(size) {}
    Buffer(Index size, const T& value) : Buffer(size) { fill(value); }

    T* data() { return data_.get(); }
    const T* data() const { return data_.get(); }
    Index size() const { return size_; }
    T& operator[](Index i) { return data()[i]; }
    const T& operator[](Index i) const { return data()[i]; }
    // Room for at least `size` values, with nothing kept of the old ones.
    T* reserve(Index size) {
        if (size > size_) {
            *this = Buffer();
            *this = Buffer(size);
        }
        return data();
    }
    void fill(const T& value) { std::fill_n(data(), size_, value); }

  private:
    static constexpr std::size_t alignment = 64;

    struct Release {
        void* memory;
        void operator()(T*) const { ::operator delete(memory); }
    };

    // The allocator's own alignment bypasses its cache of small blocks, and takes far longer.
    static std::unique_ptr<T, Release> allocate(std::size_t bytes) {
        std::size_t room = bytes + alignment;
        if (room < bytes) throw std::bad_alloc();
        void* const memory = ::operator new(room);
        void* start = memory;
        std::align(alignment, bytes, start, room);
        forbid_access(memory, static_cast<char*>(start) - static_cast<char*>(memory));
        forbid_access(static_cast<char*>(start) + bytes, room - bytes);
        prefer_huge_pages(start, bytes);
        return {static_cast<T*>(start), Release{memory}};
    }

    std::unique_ptr<T, Release> data_;
    Index size_ = 0;
};

}  // namespace nldiff::detail
