// Half of a stencil, cut into the runs of offsets that the tiled pair sum walks along.
#pragma once

#include "nldiff/pairs/pruning.hpp"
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
        std::vector<Run> rough_runs;  // the parts in the outer ring, which `runs` leaves out
        Index3 reach{};

        bool empty() const { return runs.empty() && rough_runs.empty(); }
    };

    // The stencil must be even, and may have either sign. There is a cut for each of the pruning's.
    HalfStencil(const Stencil& stencil, bool single_line, const Pruning& pruning)
        : cuts(pruning.negligible.size()) {
        if (!stencil.is_even()) throw std::logic_error("half of an uneven stencil is not enough");
        const Index3& r = stencil.radius();
        weights.reserve((r[2] + 1) * stencil.shape()[0] * stencil.shape()[1]);
        cuts.front().runs.reserve(single_line ? lanes<T> : (r[2] + 1) * stencil.shape()[1]);
        if (single_line) {
            for (Index dx = 0; dx < std::min(lanes<T>, r[2] + 1); ++dx) {
                add_run(
                    0, dx, dx == 0 ? 1 : 0, (r[2] - dx) / lanes<T>, pruning,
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
                        pruning, [&](Index dz) { return Index3{dz, dy, dx}; }, stencil);
                }
            }
        }
    }

    std::vector<Cut> cuts;
    std::vector<T> weights;

  private:
    template <class Offset>
    void add_run(Index dy, Index dx, Index first, Index last, const Pruning& pruning,
                 const Offset& offset, const Stencil& stencil) {
        const auto weight = [&](Index step) {
            const Index3 d = offset(step);
            return stencil.at(d[0], d[1], d[2]);
        };
        const auto trim = [&](Index& lo, Index& hi, double size) {
            while (lo <= hi && std::abs(weight(lo)) <= size) ++lo;
            while (lo <= hi && std::abs(weight(hi)) <= size) --hi;
        };
        Index origin = 0;  // where the weight of step 0 would lie
        const auto add = [&](std::vector<Run>& runs, Index lo, Index hi) {
            if (lo <= hi) runs.push_back({dy, dx, lo, hi - lo + 1, origin + lo});
        };
        Index first_inner = first;
        Index last_inner = last;
        trim(first_inner, last_inner, pruning.largest_rough);
        for (std::size_t c = 0; c < cuts.size(); ++c) {
            trim(first, last, pruning.negligible[c]);
            if (first > last) return;
            if (c == 0) {
                origin = ssize(weights) - first;
                for (Index step = first; step <= last; ++step)
                    weights.push_back(static_cast<T>(weight(step)));
            }
            add(cuts[c].runs, std::max(first, first_inner), std::min(last, last_inner));
            add(cuts[c].rough_runs, first, std::min(last, first_inner - 1));
            add(cuts[c].rough_runs, last_inner + 1, last);
            for (int a = 0; a < 3; ++a) {
                cuts[c].reach[a] = std::max(
                    {cuts[c].reach[a], std::abs(offset(first)[a]), std::abs(offset(last)[a])});
            }
        }
    }
};

}  // namespace nldiff::detail
