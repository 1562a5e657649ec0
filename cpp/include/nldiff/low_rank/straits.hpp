// A coarse grid reaches a little further than the Gaussian that it stands for. Across a strait of a
// mask, that would seed an island which the kernel leaves empty, and growth would then fill it.
#pragma once

#include "nldiff/problem.hpp"

namespace nldiff::detail {

// Whether two parts of the mask that the stencil may keep apart lie within the reach of a
// coarse grid. The mask is cut into blocks so small that all cells of adjacent ones exchange.
inline bool find_strait(const Stencil& stencil, const std::array<GaussianProfile, 3>& gaussian,
                        const Field& field) {
    constexpr double coarse_reach = 10;  // in standard deviations
    const Index3 cells = field.mask_shape;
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
    const std::uint8_t* is_inside = field.mask;
    for_each_index(whole(cells), [&](const Index3& cell) {
        if (*is_inside++ == 0) return;
        island_of({cell[0] / side[0], cell[1] / side[1], cell[2] / side[2]}) = unvisited;
    });

    Index found = 0;
    for (Index start = 0; start < ssize(islands); ++start) {
        if (islands[start] != unvisited) continue;
        islands[start] = found++;
        for (std::vector<Index> front{start}; !front.empty();) {
            const Region next =
                single_cell(unflatten(counts, front.back())).grown(adjacent).within(blocks);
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
        for_each_index(single_cell(unflatten(counts, i)).grown(reached), [&](Index3 block) {
            for (int a = 0; a < 3; ++a) {
                block[a] = field.wraps[a] ? (block[a] + counts[a]) % counts[a]
                                          : std::clamp<Index>(block[a], 0, counts[a] - 1);
            }
            is_near = is_near || (island_of(block) != empty && island_of(block) != islands[i]);
        });
    }
    return is_near;
}

// The same for any problem, which keeps the answer.
inline bool has_strait(const Problem& problem, const Field& field) {
    using Strait = Problem::Strait;
    const Stencil& stencil = problem.stencil();
    const auto& gaussian = stencil.gaussian();
    if (field.mask == nullptr || !gaussian) return false;
    if (problem.strait == Strait::unknown)
        problem.strait = find_strait(stencil, *gaussian, field) ? Strait::some : Strait::none;
    return problem.strait == Strait::some;
}

}  // namespace nldiff::detail
