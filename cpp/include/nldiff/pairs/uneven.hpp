// Gains less losses for a stencil of any sign and symmetry, summed pair by pair.
#pragma once

#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// The sum over neighbours k of w(j - k) u_k - w(k - j) u_j, as gain (u_k - u_j) + drift u_j. A
// cell's drift is its weight in less its weight out. Opposite neighbours are taken together, so
// that their drifts cancel exactly, and a flat field gives exactly 0 away from closed edges.
inline void gains_less_losses(const Stencil& stencil, const Field& field, double* out,
                              const Executor& executor) {
    constexpr Index longest_row = 1024;  // so that a row's sums stay in the first cache
    const Region layout = whole(field.shape);
    const Tiling rows(field.target, {1, 1, even_part(field.target.extent(2), longest_row)});
    executor.for_each(rows.size(), [&](Index r) {
        const Region cells = rows[r];
        const Index3& at = cells.lo;
        const Index count = cells.extent(2);
        const double* own = field.at(at[0], at[1], at[2]);
        double* sums = out + field.target.offset(at[0], at[1], at[2]);
        std::fill_n(sums, count, 0.0);
        Buffer<double> drifts(count, 0);
        const auto add_neighbours = [&](const Index3& d, double gain, double loss) {
            const Region present =
                cells.within({{-d[0], -d[1], -d[2]},
                              {layout.hi[0] - d[0], layout.hi[1] - d[1], layout.hi[2] - d[2]}});
            if (present.empty()) return;
            const Index i = present.lo[2] - at[2];
            const double* theirs = field.at(at[0] + d[0], at[1] + d[1], present.lo[2] + d[2]);
            const auto add_gain = [gain](auto sum, auto u, auto neighbour) {
                return sum + gain * zero_if_absent(neighbour - u);
            };
            const auto add_drift = [net = gain - loss](auto drift, auto neighbour) {
                return xsimd::select(xsimd::isnan(neighbour), drift, drift + net);
            };
            map(sums + i, present.extent(2), add_gain, sums + i, own + i, theirs);
            map(&drifts[i], present.extent(2), add_drift, &drifts[i], theirs);
        };
        Pacer pacer(executor);
        stencil.offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -stencil.radius()[2]; dx <= stencil.radius()[2]; ++dx) {
                if (Index3{dz, dy, dx} <= Index3{}) continue;
                const double forth = stencil.at(dz, dy, dx);
                const double back = stencil.at(-dz, -dy, -dx);
                if (forth == 0 && back == 0) continue;
                add_neighbours({dz, dy, dx}, back, forth);
                add_neighbours({-dz, -dy, -dx}, forth, back);
                pacer.add(count);
            }
        });
        const auto total = [](auto sum, auto drift, auto u) { return xsimd::fma(drift, u, sum); };
        map(sums, count, total, sums, drifts.data(), own);
    });
}

}  // namespace nldiff::detail
