// What the stiff methods compute in each cell or mode by itself.
#pragma once

#include <array>
#include <complex>
#include <cstring>
#include <utility>
#include <vector>

#include "nldiff/detail/simd.hpp"

namespace nldiff::bindings {

// Fields of either precision, each with its factor.
struct Mixture {
    std::vector<std::pair<double, const double*>> doubles;
    std::vector<std::pair<double, const float*>> singles;
};

using Doubles = detail::PlainVector<double, detail::lanes<double>>;

// A vector of doubles from values of either precision.
template <class T>
NLDIFF_INLINE inline Doubles widened(const T* from) {
    Doubles values{};
    NLDIFF_UNROLL
    for (Index l = 0; l < detail::lanes<double>; ++l) values[l] = from[l];
    return values;
}

// Sets the values outside a mask to 0, whatever they were.
template <class T>
void clear_outside(const bool* mask, Index size, T* NLDIFF_RESTRICT values) {
    const auto* const inside = reinterpret_cast<const std::uint8_t*>(mask);
    for (Index i = 0; i < size; ++i) {
        const T value = values[i];
        values[i] = inside[i] != 0 ? value : 0;
    }
}

// out = the sum of the mixture, taken in double precision, and 0 outside `mask` if there is one.
// Every cell is rounded alike, wherever it lies.
template <class T>
void mix(const Mixture& mixture, const bool* mask, Index size, T* out) {
    constexpr Index width = detail::lanes<double>;
    constexpr Index block = 4;
    constexpr Index cells = block * width;

    const auto sum_block = [&](Index i, Index count) NLDIFF_INLINE {
        std::array<Doubles, block> sums{};
        const auto add = [&](double factor, const auto* from) NLDIFF_INLINE {
            std::array<std::decay_t<decltype(*from)>, cells> rest{};
            if (count < cells) from = std::copy_n(from, count, rest.data()) - count;
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                sums[b] += factor * widened(from + b * width);
            }
        };
        for (const auto& [factor, values] : mixture.doubles) add(factor, values + i);
        for (const auto& [factor, values] : mixture.singles) add(factor, values + i);
        std::array<T, cells> rest{};
        T* const to = count < cells ? rest.data() : out + i;
        NLDIFF_UNROLL
        for (Index b = 0; b < block; ++b) {
            const auto results = detail::converted<detail::PlainVector<T, width>>(sums[b]);
            std::memcpy(to + b * width, &results, sizeof results);
        }
        if (count < cells) std::copy_n(to, count, out + i);
    };
    // The mask is applied to pieces that are still in the first cache.
    constexpr Index piece = 16 * cells;
    for (Index first = 0; first < size; first += piece) {
        const Index last = std::min(first + piece, size);
        Index i = first;
        for (; i + cells <= last; i += cells) sum_block(i, cells);
        if (i < last) sum_block(i, last - i);
        if (mask != nullptr) clear_outside(mask + first, last - first, out + first);
    }
}

// phi_1, phi_2 and phi_3, where phi_0(z) = exp(z) and phi_(k+1)(z) = (phi_k(z) - 1/k!) / z.
template <class Z>
std::array<Z, 3> phi(Z z) {
    // Below this |z| the recurrence would cancel, and this many terms of the series do.
    constexpr double series_radius = 0.25;
    constexpr int series_terms = 10;
    // Below this real part, exp(z) is lost beside 1.
    constexpr double vanishing = -40;
    if (std::norm(z) < series_radius * series_radius) {
        Z third = 1;
        for (int k = series_terms + 2; k > 3; --k) third = 1.0 + z * third / static_cast<double>(k);
        third /= 6.0;
        const Z second = 0.5 + z * third;
        return {1.0 + z * second, second, third};
    }
    const Z inverse = 1.0 / z;
    const Z first = ((std::real(z) < vanishing ? Z{0} : std::exp(z)) - 1.0) * inverse;
    const Z second = (first - 1.0) * inverse;
    return {first, second, (second - 0.5) * inverse};
}

// In each of `size` cells, the inverse of diag(diagonal) + factor * matrix, by Gauss and Jordan's
// elimination. Matrices are stored as [row][column][cell].
template <class T>
void invert_cells(const T* matrix, T factor, const std::vector<double>& diagonal, Index size,
                  T* inverse) {
    using Vector = detail::Vec<T>;
    const Index n = detail::ssize(diagonal);
    detail::Buffer<Vector> a(n * n);
    for (Index i = 0; i < size; i += detail::lanes<T>) {
        for (Index e = 0; e < n * n; ++e) {
            a[e] = factor * detail::load_first(matrix + e * size + i, size - i);
        }
        for (Index k = 0; k < n; ++k) a[k * n + k] += static_cast<T>(diagonal[k]);
        for (Index k = 0; k < n; ++k) {
            const Vector pivot = T{1} / std::exchange(a[k * n + k], Vector(1));
            for (Index c = 0; c < n; ++c) a[k * n + c] *= pivot;
            for (Index r = 0; r < n; ++r) {
                if (r == k) continue;
                const Vector share = std::exchange(a[r * n + k], Vector(0));
                for (Index c = 0; c < n; ++c) a[r * n + c] -= share * a[k * n + c];
            }
        }
        for (Index e = 0; e < n * n; ++e)
            detail::store_first(inverse + e * size + i, size - i, a[e]);
    }
}

// In each of `size` cells, an n by n matrix times a vector, which is stored as [row][cell].
template <class T>
void multiply_cells(const T* matrix, const T* v, Index n, Index size, T* out) {
    for (Index i = 0; i < size; i += detail::lanes<T>) {
        for (Index r = 0; r < n; ++r) {
            detail::Vec<T> sum(0);
            for (Index c = 0; c < n; ++c) {
                sum = xsimd::fma(detail::load_first(matrix + (r * n + c) * size + i, size - i),
                                 detail::load_first(v + c * size + i, size - i), sum);
            }
            detail::store_first(out + r * size + i, size - i, sum);
        }
    }
}

}  // namespace nldiff::bindings
