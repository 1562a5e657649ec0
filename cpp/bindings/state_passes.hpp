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

// Which of `count` cells from i on lie in the domain. `mask` may be null.
template <class T>
NLDIFF_INLINE inline xsimd::batch_bool<T> inside(const bool* mask, Index i, Index count) {
    using Flags = xsimd::batch_bool<T>;
    if (count == lanes<T>) return mask == nullptr ? Flags(true) : Flags::load_unaligned(mask + i);
    std::array<bool, lanes<T>> flags{};
    for (Index k = 0; k < count; ++k) flags[k] = mask == nullptr || mask[i + k];
    return Flags::load_unaligned(flags.data());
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

// A field at one end of a step, with du/dt and the reaction's part of that.
template <class T>
struct StepEnd {
    const T* u;
    const T* rhs;
    const T* reaction;
};

// The reaction's share of du/dt in the cells that count as growing. At the leading edge of a pulled
// front it is at least a half; further ahead it is less, and those cells are overtaken before they
// matter. A far greater share means that du/dt is the small difference of large terms.
inline constexpr double least_reaction_share = 0.45;
inline constexpr double in_place_reaction_share = 0.85;
inline constexpr double most_reaction_share = 10;
// A change must be this many units of the last place, or its rate would be that of round-off.
inline constexpr double least_growth_ulps = 1000;
// The rates of the reaction and of du/dt must agree to this share.
inline constexpr double rate_agreement = 0.1;
// No step with more e-folds than this has followed a growth.
inline constexpr double most_efolds = 1000;

// The sum of the step's e-folds over the cells that grow exponentially in place, and their number;
// then the same for those at a leading edge. Only rates are used, so an offset changes nothing.
template <class T>
std::array<double, 4> growth_in_step(const StepEnd<T>& before, const StepEnd<T>& after, double step,
                                     Index size) {
    const auto dt = static_cast<T>(step);
    const auto constant = [](double value) { return Vec<T>(static_cast<T>(value)); };
    const Vec<T> zero(0);
    const Vec<T> one(1);
    return sum_over_cells<T, 4>(size, [&](Index i, Index count, auto& sum) NLDIFF_INLINE {
        const Vec<T> u = load_first(after.u + i, count);
        const Vec<T> change = u - load_first(before.u + i, count);
        const Vec<T> sign = xsimd::copysign(one, change);
        const Vec<T> rhs = sign * load_first(after.rhs + i, count);
        const Vec<T> rhs_before = sign * load_first(before.rhs + i, count);
        const Vec<T> reaction = sign * load_first(after.reaction + i, count);
        const Vec<T> noise = xsimd::abs(u) * std::numeric_limits<T>::epsilon() +
                             constant(std::numeric_limits<T>::min());
        auto grows = rhs_before > zero && rhs > rhs_before &&
                     sign * change > noise * constant(least_growth_ulps) &&
                     reaction >= rhs * constant(least_reaction_share) &&
                     reaction <= rhs * constant(most_reaction_share);
        if (!xsimd::any(grows)) return;
        // The slopes at both ends, as multiples of the step's mean slope.
        const Vec<T> per_change = dt / (sign * change);
        const Vec<T> first = rhs_before * per_change;
        const Vec<T> last = rhs * per_change;
        // The mean of an exponential lies nearer the geometric mean of its ends than the arithmetic
        // one. That of a slope which has just passed through zero does not.
        const Vec<T> gap = xsimd::max(T(2) - (first + last) / T(2), zero);
        // The rate is taken from the reaction, which an approximate scheme does not make noisy.
        const Vec<T> efolds =
            (one - sign * load_first(before.reaction + i, count) / reaction) * last;
        // In exponential growth du/dt shows the same rate, as it does not where both turn.
        const auto agrees = xsimd::abs(last - first - efolds) < efolds * constant(rate_agreement);
        grows = grows && first * last >= gap * gap && agrees && efolds < constant(most_efolds);
        const auto in_place = grows && reaction > rhs * constant(in_place_reaction_share);
        const auto at_edge = grows && !in_place;
        sum[0] += xsimd::select(in_place, efolds, zero);
        sum[1] += xsimd::select(in_place, one, zero);
        sum[2] += xsimd::select(at_edge, efolds, zero);
        sum[3] += xsimd::select(at_edge, one, zero);
    });
}

}  // namespace nldiff::bindings
