// A spatial kernel J(x, y) that is not a convolution.
#pragma once

#include <memory>

#include "nldiff/grid.hpp"

namespace nldiff {

/// Weights that differ from cell to cell. J is symmetric, so each pair is listed once.
struct Pairwise {
    /// One of each two opposite offsets, with an entry per axis of the grid.
    std::vector<std::vector<Index>> offsets;
    /// h^d J(x_j, x_j + offsets[k]) is entry k * cells + j, where j runs over the grid extended
    /// as far as the offsets reach (see Operator::extended_shape). The memory is not copied.
    std::shared_ptr<const double> weights;
};

}  // namespace nldiff
