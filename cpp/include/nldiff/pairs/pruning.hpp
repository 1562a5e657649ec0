// Which pairs a tiled sum may leave out.
#pragma once

#include <cstdint>

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// The cells lie in blocks, and each block has its own cut of the kernel. A pair belongs to the
// block of the cell from which its offset lies in the half stencil.
struct Pruning {
    // The sides of a block are multiples of these, so that the sum's registers never straddle two.
    static constexpr Index most_rows = 8;
    static Index3 least_block(const Index3& shape) {
        constexpr Index along_y = 4;
        if (shape[0] * shape[1] == 1) return {1, 1, most_rows * lanes<float>};
        return {most_rows, along_y, std::max<Index>(lanes<float>, 8)};
    }

    // Cut c may drop the weights up to negligible[c]. These ascend from 0.
    std::vector<double> negligible{0};
    double largest_rough = 0;  // The weights up to this one, of a Gaussian, take a rough A.
    Index3 block{};
    Index3 blocks{};                 // their number along each axis
    std::vector<std::uint8_t> cuts;  // of each block

    int cut_of(const Index3& index) const {
        return cuts[flat_index(blocks, index[0], index[1], index[2])];
    }
    int cut_at(Index z, Index y, Index x) const {
        return cut_of({z / block[0], y / block[1], x / block[2]});
    }
    Region cells_of(const Index3& index) const {
        Region cells;
        for (int a = 0; a < 3; ++a) {
            cells.lo[a] = index[a] * block[a];
            cells.hi[a] = cells.lo[a] + block[a];
        }
        return cells;
    }
    // The blocks that hold any of these cells.
    Region blocks_of(const Region& cells) const {
        Region indices;
        for (int a = 0; a < 3; ++a) {
            indices.lo[a] = cells.lo[a] / block[a];
            indices.hi[a] = ceil_div(cells.hi[a], block[a]);
        }
        return indices;
    }
};

}  // namespace nldiff::detail
