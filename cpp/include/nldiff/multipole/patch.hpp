// A part of the target that is summed by itself. It has bins of its own, so neither the work per
// cell nor the memory grows with the grid.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/multipole/bins.hpp"

namespace nldiff::detail::multipole {

class Patch {
  public:
    Patch(const Gridding& rule, const Layout& layout, const Region& cells)
        : gridding(rule), target(cells), all_targets_(layout.target) {
        const Region around = cells.grown({rule.reach(0), rule.reach(1), rule.reach(2)});
        source = around.within(whole(layout.shape));
        for (int a = 0; a < 3; ++a) {
            if (!layout.wraps[a]) continue;
            source.lo[a] = around.lo[a];
            source.hi[a] = around.hi[a];
        }
    }

    Gridding gridding;
    Region target;
    Region source;  // the cells in reach; along an axis that wraps, they may lie beyond the field

    Index nodes(int axis) const { return node_count(gridding, axis, target.extent(axis)); }

    // The vectors of nodes that a cell touches.
    template <class T>
    double vectors_per_cell() const {
        return static_cast<double>(gridding.window(0) * gridding.window(1)) *
               (static_cast<double>(gridding.window(2) - 1) / lanes<T> + 1);
    }

    // Stores the sums of those cells that lie in the target. `out` covers all patches.
    template <class T>
    void write(const Place* cells, const T* sums, Index count, double* out) const {
        const Places places(source.shape());
        const Region own = moved(target, opposite(source.lo));
        const Region all = moved(all_targets_, opposite(source.lo));
        const bool has_margin = source.size() > target.size();
        for (Index i = 0; i < count; ++i) {
            const Index3 cell{places.z(cells[i]), places.y(cells[i]), places.x(cells[i])};
            if (has_margin && single_cell(cell).within(own).empty()) continue;
            out[all.offset(cell[0], cell[1], cell[2])] = sums[i];
        }
    }

  private:
    Region all_targets_;
};

// Equal patches that are up to this wide, and that bound the memory.
inline Tiling patches_of(const Gridding& gridding, const Region& target, double widest_in_sigmas) {
    constexpr Index most_cells = Index{1} << 22;
    Index3 side{};
    for (int a = 0; a < 3; ++a) {
        const double widest = widest_in_sigmas * std::max(gridding.sigma(a), 1.0);
        side[a] = even_part(target.extent(a), static_cast<Index>(widest));
    }
    while (volume(side) > most_cells) {
        Index& longest = *std::max_element(side.begin(), side.end());
        longest = ceil_div(longest, 2);
    }
    return {target, side};
}

}  // namespace nldiff::detail::multipole
