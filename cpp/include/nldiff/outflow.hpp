// The weight of the jumps that leave the grid from each cell. Where the exterior holds one value,
// that number stands for all the cells that the kernel reaches beyond the boundary.
#pragma once

#include "nldiff/stencil.hpp"

namespace nldiff::detail {

// For each cell that gets a result, the weight of its jumps to exterior cells that hold `value`.
struct Outflow {
    double value;
    std::vector<double> weights;
};

// Where a jump must end along one axis, relative to the grid, in order to count.
enum class Landing : std::uint8_t { inside, outside, anywhere };

// Sums weights over the jumps along one axis that count. Nothing is subtracted, so the weight of a
// far tail keeps its relative accuracy.
struct JumpSum {
    Landing landing;
    Index radius;  // of the stencil
    Index cells;   // of the grid
    Index first;   // of the cells that the jumps start from
    Index count;

    // `weights` holds `width` numbers for each offset, and is overwritten by running sums.
    // `sums` gets `width` numbers for each starting cell.
    void operator()(double* weights, Index width, double* sums) const {
        const auto at = [&](Index offset) { return weights + (radius + offset) * width; };
        const auto add = [&](const double* from, double* to) {
            for (Index i = 0; i < width; ++i) to[i] += from[i];
        };
        for (Index k = 1; k < radius; ++k) {
            // Tails are summed from the ends inwards, and the rest from the centre outwards.
            const Index from = landing == Landing::outside ? radius + 1 - k : k;
            const Index to = landing == Landing::outside ? from - 1 : from + 1;
            add(at(from), at(to));
            add(at(-from), at(-to));
        }
        std::fill_n(sums, count * width, 0.0);
        for (Index cell = first; cell < first + count; ++cell, sums += width) {
            // The longest jumps down and up that stay on the grid.
            const Index down = landing == Landing::anywhere ? radius : std::min(cell, radius);
            const Index up =
                landing == Landing::anywhere ? radius : std::min(cells - 1 - cell, radius);
            if (landing == Landing::outside) {
                if (down < radius) add(at(-down - 1), sums);
                if (up < radius) add(at(up + 1), sums);
            } else {
                add(at(0), sums);
                if (down > 0) add(at(-down), sums);
                if (up > 0) add(at(up), sums);
            }
        }
    }
};

// Adds to each cell of `starts` the weight of its jumps that land as `landings` says on each axis.
inline void add_jump_weights(const Stencil& stencil, const std::array<Landing, 3>& landings,
                             const Index3& cells, const Region& starts, double* out) {
    const Index3& r = stencil.radius();
    const Index3 n = starts.shape();
    const auto along = [&](int a) {
        return JumpSum{landings[a], r[a], cells[a], starts.lo[a], n[a]};
    };
    if (stencil.is_separable()) {
        std::array<std::vector<double>, 3> sums;
        for (int a = 0; a < 3; ++a) {
            std::vector<double> weights = stencil.factor(a);
            sums[a].resize(n[a]);
            along(a)(weights.data(), 1, sums[a].data());
        }
        whole(n).for_each_row([&](Index z, Index y) {
            for (const double sum : sums[2]) *out++ += sums[0][z] * sums[1][y] * sum;
        });
        return;
    }
    // One axis after another turns from offsets into starting cells.
    const Index3 size = stencil.shape();
    std::vector<double> line(size[2]);
    std::vector<double> plane(size[1] * n[2]);
    std::vector<double> planes(size[0] * n[1] * n[2]);
    for (Index z = 0; z < size[0]; ++z) {
        for (Index y = 0; y < size[1]; ++y) {
            std::copy_n(stencil.row(z - r[0], y - r[1]).centre - r[2], size[2], line.data());
            along(2)(line.data(), 1, &plane[y * n[2]]);
        }
        along(1)(plane.data(), n[2], &planes[z * n[1] * n[2]]);
    }
    std::vector<double> sums(volume(n));
    along(0)(planes.data(), n[1] * n[2], sums.data());
    std::transform(sums.begin(), sums.end(), out, out, std::plus<>());
}

}  // namespace nldiff::detail
