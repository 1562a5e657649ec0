// The passes over whole fields that an adaptive step makes, each in place of several in NumPy.
#pragma once

#include "nldiff/detail/field.hpp"

namespace nldiff::bindings {

using detail::lanes;
using detail::load_first;
using detail::Vec;

// Sums are kept in the field's precision for this many cells, and then added up in double.
inline constexpr Index summed_block = 1024;

// Calls visit(i, count, sums) for each vector of cells, and returns the totals of its N sums.
template <class T, std::size_t N, class Visit>
std::array<double, N> sum_over_cells(Index size, const Visit& visit) {
    std::array<double, N> totals{};
    for (Index start = 0; start < size; start += summed_block) {
        std::array<Vec<T>, N> sums;
        sums.fill(Vec<T>(0));
        const Index end = std::min(start + summed_block, size);
        Index i = start;
        for (; i + lanes<T> <= end; i += lanes<T>) visit(i, lanes<T>, sums);
        if (i < end) visit(i, end - i, sums);
        for (std::size_t k = 0; k < N; ++k) totals[k] += xsimd::reduce_add(sums[k]);
    }
    return totals;
}

// It is summed in double, since a step's plan rests on small changes in it.
template <class T>
double total_magnitude(const T* values, Index size) {
    Vec<double> sums(0);
    Index i = 0;
    for (; i + lanes<double> <= size; i += lanes<double>)
        sums += xsimd::abs(Vec<double>::load_unaligned(values + i));
    double total = xsimd::reduce_add(sums);
    for (; i < size; ++i) total += std::abs(values[i]);
    return total;
}

// Which of `count` cells from i on lie in the domain. `mask` may be null.
template <class T>
NLDIFF_INLINE inline xsimd::batch_bool<T> inside(const bool* mask, Index i, Index count) {
    using Flags = xsimd::batch_bool<T>;
    if (count == lanes<T>) return mask == nullptr ? Flags(true) : Flags::load_unaligned(mask + i);
    std::array<bool, lanes<T>> flags{};
    for (Index k = 0; k < count; ++k) flags[k] = mask == nullptr || mask[i + k];
    return Flags::load_unaligned(flags.data());
}

// One term of a linear combination of fields.
template <class T>
struct Term {
    T factor;
    const T* values;
};

// A reaction that is still to be added to the exchange in `rhs`. It may hold anything outside the
// mask. `kept` receives a copy that is zero there. Each pointer but `rhs` may be null.
template <class T>
struct PendingReaction {
    T* rhs = nullptr;
    const T* values = nullptr;
    const bool* mask = nullptr;
    T* kept = nullptr;

    NLDIFF_INLINE void add(Index i, Index count) const {
        Vec<T> term = load_first(values + i, count);
        if (mask != nullptr) term = xsimd::select(inside<T>(mask, i, count), term, Vec<T>(0));
        if (kept != nullptr) detail::store_first(kept + i, count, term);
        detail::store_first(rhs + i, count, load_first(rhs + i, count) + term);
    }

    void add_all(Index first, Index last) const {
        Index i = first;
        for (; i + lanes<T> <= last; i += lanes<T>) add(i, lanes<T>);
        if (i < last) add(i, last - i);
    }
};

// Adds the reaction, and then sets out = sum of factor * term, for the cells [first, last). Every
// cell is rounded alike, wherever it lies in the array. Returns whether a result is negative.
template <class T>
bool combine(T* out, const std::vector<Term<T>>& terms, const PendingReaction<T> reaction,
             Index first, Index last) {
    // Several vectors at a time share each factor, and hide the latency of the multiply-adds.
    constexpr Index block = 4;
    const Vec<T> zero(0);
    xsimd::batch_bool<T> negative(false);
    Index i = first;
    for (; i + block * lanes<T> <= last; i += block * lanes<T>) {
        if (reaction.values != nullptr) {
            NLDIFF_UNROLL
            for (Index k = 0; k < block; ++k) reaction.add(i + k * lanes<T>, lanes<T>);
        }
        std::array<Vec<T>, block> sums{zero, zero, zero, zero};
        for (const auto& [factor, values] : terms) {
            NLDIFF_UNROLL
            for (Index k = 0; k < block; ++k) {
                const Vec<T> term = detail::load(values + i + k * lanes<T>);
                sums[k] = xsimd::fma(Vec<T>(factor), term, sums[k]);
            }
        }
        NLDIFF_UNROLL
        for (Index k = 0; k < block; ++k) {
            detail::store(out + i + k * lanes<T>, sums[k]);
            negative = negative || sums[k] < zero;
        }
    }
    if (reaction.values != nullptr) reaction.add_all(i, last);
    for (; i < last; i += lanes<T>) {
        Vec<T> sum = zero;
        for (const auto& [factor, values] : terms) {
            sum = xsimd::fma(Vec<T>(factor), load_first(values + i, last - i), sum);
        }
        detail::store_first(out + i, last - i, sum);
        negative = negative || sum < zero;
    }
    return xsimd::any(negative);
}

// out = (after - before) / (moved - u), or 0 where that is not finite.
template <class T>
void difference_quotient(T* out, const T* after, const T* before, const T* moved, const T* u,
                         Index size) {
    const auto quotient = [](auto f_moved, auto f, auto x_moved, auto x) {
        const Vec<T> slope = (f_moved - f) / (x_moved - x);
        return xsimd::select(xsimd::isfinite(slope), slope, Vec<T>(0));
    };
    detail::map(out, size, quotient, after, before, moved, u);
}

// Whether a cell is negative, and so is its `rate`.
template <class T>
bool falls_below_zero(const T* u, const T* rate, Index size) {
    const Vec<T> zero(0);
    xsimd::batch_bool<T> found(false);
    for (Index i = 0; i < size; i += lanes<T>) {
        found =
            found || (load_first(u + i, size - i) < zero && load_first(rate + i, size - i) < zero);
    }
    return xsimd::any(found);
}

// The least and the greatest value of `after` in the domain; the sums of after - centre, of its
// absolute value, of |after - before| and of |error|; and the largest |error|. Outside the domain
// the arrays hold zeros. A NaN shows in the sums.
template <class T>
std::array<double, 7> survey_step(const T* before, const T* after, const T* error, double centre,
                                  const bool* mask, Index size) {
    const Vec<T> top(std::numeric_limits<T>::infinity());
    const Vec<T> zero(0);
    const auto rounded_centre = static_cast<T>(centre);
    Vec<T> low = top;
    Vec<T> high = -top;
    Vec<T> worst = zero;
    const auto sums =
        sum_over_cells<T, 5>(size, [&](Index i, Index count, auto& sum) NLDIFF_INLINE {
            const auto counts = inside<T>(mask, i, count);
            const Vec<T> u = load_first(after + i, count);
            const Vec<T> offset = xsimd::select(counts, u - rounded_centre, zero);
            const Vec<T> wrong = xsimd::abs(load_first(error + i, count));
            low = xsimd::min(low, xsimd::select(counts, u, top));
            high = xsimd::max(high, xsimd::select(counts, u, -top));
            worst = xsimd::max(worst, wrong);
            sum[0] += offset;
            sum[1] += xsimd::abs(offset);
            sum[2] += xsimd::abs(u - load_first(before + i, count));
            sum[3] += wrong;
            sum[4] += xsimd::select(counts, Vec<T>(1), zero);
        });
    return {xsimd::reduce_min(low),
            xsimd::reduce_max(high),
            sums[0] + sums[4] * (rounded_centre - centre),
            sums[1],
            sums[2],
            sums[3],
            xsimd::reduce_max(worst)};
}

// The least value, of those that are not NaN.
template <class T>
double lowest(const T* values, Index size) {
    constexpr T top = std::numeric_limits<T>::infinity();
    std::array<Vec<T>, 2> low{Vec<T>(top), Vec<T>(top)};
    const auto include = [&](int k, const Vec<T>& u)
                             NLDIFF_INLINE { low[k] = xsimd::select(u < low[k], u, low[k]); };
    Index i = 0;
    for (; i + 2 * lanes<T> <= size; i += 2 * lanes<T>) {
        include(0, detail::load(values + i));
        include(1, detail::load(values + i + lanes<T>));
    }
    for (; i < size; i += lanes<T>) include(0, load_first(values + i, size - i, top));
    return xsimd::reduce_min(xsimd::min(low[0], low[1]));
}

// The largest absolute value, or NaN if a value is not finite.
template <class T>
double largest(const T* values, Index size) {
    const detail::Survey found = detail::survey(values, size);
    return found.finite ? std::max({-found.range.lo, found.range.hi, 0.0}) : detail::absent<double>;
}

// Unlike that of BLAS, this inner product does not depend on a number of threads.
template <class T>
double inner(const T* a, const T* b, Index size) {
    double total = 0;
    for (Index start = 0; start < size; start += summed_block) {
        total += detail::dot(a + start, b + start, std::min(summed_block, size - start));
    }
    return total;
}

}  // namespace nldiff::bindings
