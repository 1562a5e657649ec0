// Half of a stencil, cut into the runs of offsets that the tiled pair sum walks along.
#pragma once

#include "nldiff/detail/simd.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff::detail {

// Each pair of cells appears once: offsets have dx > 0, or else come later in row-major order.
// A run steps along z; on a single line of cells it steps along x, a whole vector at a time.
template <class T>
struct HalfStencil {
    struct Run {
        Index dy;
        Index dx;
        Index first;  // in steps
        Index count;
        Index first_weight;
    };

    // The stencil must be even, and may have either sign. Weights of a size up to `negligible` are
    // dropped from the ends of the runs.
    HalfStencil(const Stencil& stencil, bool single_line, double negligible) {
        if (!stencil.is_even()) throw std::logic_error("half of an uneven stencil is not enough");
        const Index3& r = stencil.radius();
        if (single_line) {
            for (Index dx = 0; dx < std::min(lanes<T>, r[2] + 1); ++dx) {
                add_run(0, dx, dx == 0 ? 1 : 0, (r[2] - dx) / lanes<T>, negligible,
                        [&](Index step) { return stencil.at(0, 0, dx + step * lanes<T>); });
            }
            return;
        }
        // Runs at neighbouring dx read the same lines, which short runs find in the first cache.
        const Index longest = even_part(2 * r[0] + 1, 50);
        for (Index first = -r[0]; first <= r[0]; first += longest) {
            const Index last = std::min(first + longest - 1, r[0]);
            for (Index dy = -r[1]; dy <= r[1]; ++dy) {
                for (Index dx = dy < 0 ? 1 : 0; dx <= r[2]; ++dx) {
                    add_run(dy, dx, dy == 0 && dx == 0 ? std::max<Index>(first, 1) : first, last,
                            negligible, [&](Index dz) { return stencil.at(dz, dy, dx); });
                }
            }
        }
    }

    std::vector<Run> runs;
    std::vector<T> weights;

  private:
    template <class Weight>
    void add_run(Index dy, Index dx, Index first, Index last, double negligible,
                 const Weight& weight) {
        while (first <= last && std::abs(weight(first)) <= negligible) ++first;
        while (first <= last && std::abs(weight(last)) <= negligible) --last;
        if (first > last) return;
        runs.push_back({dy, dx, first, last - first + 1, ssize(weights)});
        for (Index step = first; step <= last; ++step)
            weights.push_back(static_cast<T>(weight(step)));
    }
};

}  // namespace nldiff::detail
