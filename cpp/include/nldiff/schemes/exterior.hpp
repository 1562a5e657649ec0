// The exchange with a constant exterior that is not stored: (weight that leaves) A(g - u), with A
// approximated as each scheme would for a stored cell that holds g.
#pragma once

#include "nldiff/outflow.hpp"
#include "nldiff/schemes/fft.hpp"
#include "nldiff/schemes/rr.hpp"

namespace nldiff::detail {

// Adds the exchange to `out`. fluxes(g, u, count, row) fills `row` with A(g - u) for a row of
// cells.
template <class Fluxes>
void add_exterior_fluxes(const Field& field, const std::vector<Outflow>& outflows,
                         const Fluxes& fluxes, double* out, const Executor& executor) {
    const Region& target = field.target;
    const Index count = target.extent(2);
    Buffer<double> row(count);
    // A flux may overflow where no weight leaves.
    const auto add = [](auto sum, auto weight, auto flux) {
        return xsimd::select(weight == Vec<double>(0), sum, xsimd::fma(weight, flux, sum));
    };
    Pacer pacer(executor);
    target.for_each_row([&](Index z, Index y) {
        const Index start = target.offset(z, y, target.lo[2]);
        for (const Outflow& outflow : outflows) {
            fluxes(outflow.value, field.at(z, y, target.lo[2]), count, row.data());
            map(out + start, count, add, out + start, &outflow.weights[start], row.data());
        }
        pacer.add(count);
    });
}

// Ptw takes the exchange exactly.
inline void add_exterior(const Ptw&, const Problem& problem, const Field& field,
                         const std::vector<Outflow>& outflows, double* out,
                         const Executor& executor) {
    const auto fluxes = [&](double g, const double* u, Index count, double* row) {
        map(row, count, [g](const Vec<double>& value) { return zero_if_absent(g - value); }, u);
        problem.range.apply(row, count);
    };
    add_exterior_fluxes(field, outflows, fluxes, out, executor);
}

// The levels of RR or FFT, after the check that they can count as far as the exterior values.
template <class Quantising>
std::optional<Ladder> ladder_with_exterior(const Quantising& scheme, Field field,
                                           const std::vector<Outflow>& outflows) {
    for (const Outflow& outflow : outflows) field.range.include({outflow.value, outflow.value});
    return Ladder::over(scheme.span, field, scheme.levels);
}

// RR rounds both g and u.
inline void add_exterior(const RR& scheme, const Problem& problem, const Field& field,
                         const std::vector<Outflow>& outflows, double* out,
                         const Executor& executor) {
    const auto ladder = ladder_with_exterior(scheme, field, outflows);
    if (!ladder) return add_exterior(Ptw{}, problem, field, outflows, out, executor);
    const auto fluxes = [&](double g, const double* u, Index count, double* row) {
        const auto difference = [l = *ladder,
                                 level = ladder->nearest(g)](const Vec<double>& value) {
            return zero_if_absent((level - l.nearest(value)) * l.step);
        };
        map(row, count, difference, u);
        problem.range.apply(row, count);
    };
    add_exterior_fluxes(field, outflows, fluxes, out, executor);
}

// FFT keeps g, and reads A(g - q) at the level q nearest to u, or blends the two around it.
inline void add_exterior(const FFT& scheme, const Problem& problem, const Field& field,
                         const std::vector<Outflow>& outflows, double* out,
                         const Executor& executor) {
    const auto ladder = ladder_with_exterior(scheme, field, outflows);
    if (!ladder || (scheme.interpolate && problem.range.is_linear())) {
        return add_exterior(Ptw{}, problem, field, outflows, out, executor);
    }
    Buffer<double> numbers(field.target.extent(2));
    Buffer<double> above(numbers.size());
    const auto fluxes = [&](double g, const double* u, Index count, double* row) {
        const auto flux_at_level = [&](double shift, double* to) {
            for (Index i = 0; i < count; ++i) {
                to[i] = std::isnan(u[i]) ? 0 : g - ladder->level(numbers[i] + shift);
            }
            problem.range.apply(to, count);
        };
        map(
            numbers.data(), count,
            [&](const Vec<double>& value) { return first_slice(scheme, *ladder, value); }, u);
        flux_at_level(0, row);
        if (!scheme.interpolate) return;
        flux_at_level(1, above.data());
        for (Index i = 0; i < count; ++i) {
            const double lower = ladder->level(numbers[i]);
            const double upper = ladder->level(numbers[i] + 1);
            const double share = slice_share(u[i], upper, lower);
            if (share != 0) row[i] = slice_share(u[i], lower, upper) * row[i] + share * above[i];
        }
    };
    add_exterior_fluxes(field, outflows, fluxes, out, executor);
}

}  // namespace nldiff::detail
