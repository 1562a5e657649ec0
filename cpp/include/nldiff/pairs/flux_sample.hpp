// The exact sum at a few cells, drawn before any result is known.
#pragma once

#include "nldiff/pairs/block_bounds.hpp"
#include "nldiff/pairs/cell.hpp"

namespace nldiff::detail {

// It foretells the norm of the result, and later checks it. Most cells are drawn by the gross flux
// of their blocks, with which both results and rounding errors grow, and the others evenly. Each
// counts in inverse proportion to its chance.
class FluxSample {
  public:
    static constexpr Index count = 40;

    struct Cell {
        Index index;    // in the target
        double weight;  // the number of cells that it stands for
        double sum = 0;
    };

    FluxSample(const Stencil& stencil, const Field& field, const RangeKernel& range,
               const BlockBounds& bounds, const Executor& executor) {
        draw(field, bounds);
        constexpr Index group = 8;  // cells in a task
        executor.for_each(ceil_div(ssize(cells_), group), [&](Index g) {
            CellSum exact(stencil, field, range);
            for (Index k = g * group; k < std::min((g + 1) * group, ssize(cells_)); ++k) {
                executor.checkpoint();
                const Index3 at = field.target_cell(cells_[k].index);
                cells_[k].sum = exact(at, *field.at(at[0], at[1], at[2]));
            }
        });
    }

    const std::vector<Cell>& cells() const { return cells_; }

    // Of an estimate that is the `total` of one term for each cell, given the sum of their squares.
    static double standard_error(double total, double squares) {
        return std::sqrt(std::max(squares - total * total / count, 0.0));
    }

    // An estimate of the L1 norm of the exact result.
    double norm() const {
        double total = 0;
        for (const Cell& cell : cells_) total += cell.weight * std::abs(cell.sum);
        return total;
    }
    // The standard error of norm().
    double uncertainty() const {
        double squares = 0;
        for (const Cell& cell : cells_) squares += std::pow(cell.weight * cell.sum, 2);
        return standard_error(norm(), squares);
    }
    // An estimate of the L1 distance of `out` from the exact result.
    double distance(const double* out) const {
        double total = 0;
        for (const Cell& cell : cells_) total += cell.weight * std::abs(out[cell.index] - cell.sum);
        return total;
    }

  private:
    static constexpr double even_share = 0.25;

    // Lays the chances of the blocks end to end, and takes a point in each unit of that line.
    void draw(const Field& field, const BlockBounds& bounds) {
        const Pruning& frame = bounds.frame();
        const Region blocks = frame.blocks_of(field.target);
        double gross = 0;
        for_each_index(blocks, [&](const Index3& block) { gross += bounds.gross_flux(block); });
        if (!(gross > 0 && gross < infinity)) return;
        const double even = even_share * count / static_cast<double>(blocks.size());
        const double per_flux = (1 - even_share) * count / gross;
        cells_.reserve(count);
        double line = 0;
        Index drawn = 0;
        for_each_index(blocks, [&](const Index3& block) {
            const double chance = even + per_flux * bounds.gross_flux(block);
            line += chance;
            for (; drawn < count && static_cast<double>(drawn) + 0.5 < line; ++drawn) {
                const double point = static_cast<double>(drawn) + 0.5;
                const Region cells = frame.cells_of(block).within(field.target);
                Index3 at = cells.lo;
                for (int a = 0; a < 3; ++a) {
                    const double turns = point * roberts_steps[2 - a];
                    at[a] += static_cast<Index>((turns - std::floor(turns)) *
                                                static_cast<double>(cells.extent(a)));
                }
                const Index index = field.target.offset(at[0], at[1], at[2]);
                if (field.is_wanted(index))
                    cells_.push_back({index, static_cast<double>(cells.size()) / chance});
            }
        });
    }

    std::vector<Cell> cells_;
};

}  // namespace nldiff::detail
