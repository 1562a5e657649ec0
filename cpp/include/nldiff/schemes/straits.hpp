// A coarse grid reaches a little further than the Gaussian that it stands for. Across a strait of a
// mask, that would seed an island which the kernel leaves empty, and growth would then fill it.
#pragma once

#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// Whether two parts of the target's mask that the stencil may keep apart lie within the reach of a
// coarse grid. The mask is cut into blocks so small that all cells of adjacent ones exchange.
inline bool has_strait(const Stencil& stencil, const std::array<GaussianProfile, 3>& gaussian,
                       const Field& field) {
    constexpr double coarse_reach = 10;  // in standard deviations
    if (field.wanted == nullptr) return false;
    const Index3 cells = field.target.shape();
    Index3 side{};
    Index3 counts{};
    Index3 adjacent{};
    Index3 reached{};
    for (int a = 0; a < 3; ++a) {
        const auto [first, last] = non_zero_offsets(stencil.factor(a));
        const Index both_ways = std::min(-first, last);
        side[a] = std::max<Index>((both_ways + 1) / 2, 1);
        counts[a] = ceil_div(cells[a], side[a]);
        adjacent[a] = both_ways > 0 ? 1 : 0;
        if (stencil.radius()[a] == 0) continue;
        // A wind that is stronger than the spread would make the blocks single cells.
        if (both_ways < stencil.radius()[a] / 4) return true;
        // One block more allows for a short last one, at the seam of a periodic axis.
        const double reach = coarse_reach * gaussian[a].sigma + std::abs(gaussian[a].shift);
        reached[a] =
            static_cast<Index>(std::min(std::ceil(reach / static_cast<double>(side[a])) + 1,
                                        static_cast<double>(counts[a] - 1)));
    }

    constexpr Index empty = -1;
    constexpr Index unvisited = -2;
    const Region blocks = whole(counts);
    std::vector<Index> islands(blocks.size(), empty);
    const auto island_of = [&](const Index3& block) -> Index& {
        return islands[flat_index(counts, block[0], block[1], block[2])];
    };
    const auto around = [](const Index3& block, const Index3& by) {
        return moved(whole({1, 1, 1}), block).grown(by);
    };
    const std::uint8_t* is_inside = field.wanted;
    for_each_index(whole(cells), [&](const Index3& cell) {
        if (*is_inside++ == 0) return;
        island_of({cell[0] / side[0], cell[1] / side[1], cell[2] / side[2]}) = unvisited;
    });

    Index found = 0;
    for (Index start = 0; start < ssize(islands); ++start) {
        if (islands[start] != unvisited) continue;
        islands[start] = found++;
        for (std::vector<Index> front{start}; !front.empty();) {
            const Region next = around(unflatten(counts, front.back()), adjacent).within(blocks);
            front.pop_back();
            for_each_index(next, [&](const Index3& block) {
                if (island_of(block) != unvisited) return;
                island_of(block) = islands[start];
                front.push_back(flat_index(counts, block[0], block[1], block[2]));
            });
        }
    }

    bool is_near = false;
    for (Index i = 0; i < ssize(islands) && found > 1 && !is_near; ++i) {
        if (islands[i] == empty) continue;
        for_each_index(around(unflatten(counts, i), reached), [&](Index3 block) {
            for (int a = 0; a < 3; ++a) {
                block[a] = field.wraps[a] ? (block[a] + counts[a]) % counts[a]
                                          : std::clamp<Index>(block[a], 0, counts[a] - 1);
            }
            is_near = is_near || (island_of(block) != empty && island_of(block) != islands[i]);
        });
    }
    return is_near;
}

}  // namespace nldiff::detail
