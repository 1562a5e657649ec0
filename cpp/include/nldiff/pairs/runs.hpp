// Half of a stencil, cut into the runs of offsets that the tiled pair sum walks along.
#pragma once

#include "nldiff/detail/simd.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff::detail {

// Each pair of cells appears once: offsets have dx > 0, or else come later in row-major order.
inline bool is_in_half_stencil(Index dz, Index dy, Index dx) {
    return dx != 0 ? dx > 0 : dy != 0 ? dy > 0 : dz > 0;
}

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

    // The runs without the weights at their ends that are negligible in size.
    struct Cut {
        std::vector<Run> runs;
        Index3 reach{};
    };

    // The stencil must be even, and may have either sign. There is a cut for each of the ascending
    // sizes in `negligible`.
    HalfStencil(const Stencil& stencil, bool single_line, const std::vector<double>& negligible)
        : cuts(negligible.size()) {
        if (!stencil.is_even()) throw std::logic_error("half of an uneven stencil is not enough");
        const Index3& r = stencil.radius();
        weights.reserve((r[2] + 1) * stencil.shape()[0] * stencil.shape()[1]);
        cuts.front().runs.reserve(single_line ? lanes<T> : (r[2] + 1) * stencil.shape()[1]);
        if (single_line) {
            for (Index dx = 0; dx < std::min(lanes<T>, r[2] + 1); ++dx) {
                add_run(
                    0, dx, dx == 0 ? 1 : 0, (r[2] - dx) / lanes<T>, negligible,
                    [&](Index step) { return Index3{0, 0, dx + step * lanes<T>}; }, stencil);
            }
            return;
        }
        // Runs at neighbouring dx read the same lines, which short runs find in the first cache.
        const Index longest = even_part(2 * r[0] + 1, 50);
        for (Index first = -r[0]; first <= r[0]; first += longest) {
            const Index last = std::min(first + longest - 1, r[0]);
            for (Index dy = -r[1]; dy <= r[1]; ++dy) {
                for (Index dx = dy < 0 ? 1 : 0; dx <= r[2]; ++dx) {
                    add_run(
                        dy, dx, dy == 0 && dx == 0 ? std::max<Index>(first, 1) : first, last,
                        negligible, [&](Index dz) { return Index3{dz, dy, dx}; }, stencil);
                }
            }
        }
    }

    std::vector<Cut> cuts;
    std::vector<T> weights;

  private:
    template <class Offset>
    void add_run(Index dy, Index dx, Index first, Index last, const std::vector<double>& negligible,
                 const Offset& offset, const Stencil& stencil) {
        const auto weight = [&](Index step) {
            const Index3 d = offset(step);
            return stencil.at(d[0], d[1], d[2]);
        };
        Index origin = 0;  // where the weight of step 0 would lie
        for (std::size_t c = 0; c < cuts.size(); ++c) {
            while (first <= last && std::abs(weight(first)) <= negligible[c]) ++first;
            while (first <= last && std::abs(weight(last)) <= negligible[c]) --last;
            if (first > last) return;
            if (c == 0) {
                origin = ssize(weights) - first;
                for (Index step = first; step <= last; ++step)
                    weights.push_back(static_cast<T>(weight(step)));
            }
            cuts[c].runs.push_back({dy, dx, first, last - first + 1, origin + first});
            for (int a = 0; a < 3; ++a) {
                cuts[c].reach[a] = std::max(
                    {cuts[c].reach[a], std::abs(offset(first)[a]), std::abs(offset(last)[a])});
            }
        }
    }
};

}  // namespace nldiff::detail
