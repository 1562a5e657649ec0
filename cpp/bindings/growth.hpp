// Finds the cells that grow exponentially in a step, and their rate; see steppers/growth.py.
#pragma once

#include "state_passes.hpp"

namespace nldiff::bindings {

// A field at one end of a step, with du/dt and the reaction's part of that.
template <class T>
struct StepEnd {
    const T* u;
    const T* rhs;
    const T* reaction;

    StepEnd from(Index first) const { return {u + first, rhs + first, reaction + first}; }
};

// In a cell that grows in place, the reaction makes over this share of du/dt. At a leading edge it
// makes from `least_share` up to this.
inline constexpr double in_place_reaction_share = 0.85;
// Beyond this share, du/dt is the small difference of large terms.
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
                                     double least_share, Index size) {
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
                     reaction >= rhs * constant(least_share) &&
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

// Under a stiff exchange, a cell counts if it is within this share of the field's size of an
// unstable state.
inline constexpr double hidden_share = 0.2;
// Its reaction must also follow df/du to this share.
inline constexpr double hidden_rate_agreement = 0.2;

// The same sums without du/dt, in which stiffness magnifies errors. `slopes` holds df/du after the
// step; those up to `coupling` may come from other cells. `scale` is the size of the field.
template <class T>
std::array<double, 4> hidden_growth(const StepEnd<T>& before, const StepEnd<T>& after,
                                    const T* slopes, double coupling, double scale, double dt,
                                    double least_share, Index size) {
    std::array<double, 4> sums{};
    for (Index i = 0; i < size; ++i) {
        const double slope = slopes[i];
        const double first = before.reaction[i];
        const double last = after.reaction[i];
        if (!(slope > coupling && std::abs(last) < hidden_share * scale * slope)) continue;
        const double rate = (last - first) / (double{after.u[i]} - before.u[i]);
        if (!(std::abs(rate - slope) < hidden_rate_agreement * slope && last / first > 1)) continue;
        const double efolds = std::log(last / first);
        // The reaction's mean over the step, as a share of the mean du/dt.
        const double share = rate * dt / efolds;
        if (!(share > least_share && share < most_reaction_share)) continue;
        const std::size_t kind = share > in_place_reaction_share ? 0 : 2;
        sums[kind] += efolds;
        sums[kind + 1] += 1;
    }
    return sums;
}

}  // namespace nldiff::bindings
