// The sum over all pairs of neighbours, with each pair evaluated once for both of its cells.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/pairs/pruning.hpp"
#include "nldiff/pairs/runs.hpp"
#include "nldiff/pairs/walks.hpp"

namespace nldiff::detail {

// Copies cells into a row of a tile, as `absent` where there is none. Part k of their values starts
// at row + k * pitch.
template <class T>
using RowReader = std::function<void(const Segment&, T* row, Index pitch)>;

// A tile adds into a private copy of the region that it reaches, and tiles hand over their sums
// in a fixed order. So the bits do not depend on the number of threads.
template <class T>
class TiledPairSum {
  public:
    // `pruning` is null if no pair is left out. `rough` sums its outer ring, if it has one. That
    // kernel has the same height, and may read fewer parts.
    TiledPairSum(const Stencil& stencil, const Field& field, const PairKernel<T>& kernel,
                 const Pruning* pruning, const PairKernel<T>& rough = {})
        : layout_(field),
          radius_(stencil.radius()),
          single_line_(field.shape[0] * field.shape[1] == 1),
          has_absent_(field.has_absent),
          pruning_(pruning),
          half_(stencil, single_line_, pruning == nullptr ? Pruning() : *pruning),
          kernel_(kernel),
          rough_(rough) {
        if (rough.sum != nullptr && rough.height != kernel.height)
            throw std::logic_error("the kernels of one pair sum must have the same height");
    }

    // Sets `out` to `scale` times the sums.
    void run(const RowReader<T>& read, double scale, double* out, const Executor& executor) const {
        const Region& target = layout_.target;
        fill_with_zeros(out, target.size(), executor);
        // Cells to the right of the target have no neighbours in it at dx >= 0.
        Region cells = whole(layout_.shape);
        cells.hi[2] = target.hi[2];
        const Tiling tiles(cells, tile_shape(cells.shape()));
        const auto sum = [&](Index i) {
            const auto [tile, reach] = busy_part(tiles[i]);
            if (tile.empty()) return Scratch();
            Scratch scratch = gather(tile, reach, read);
            sum_tile(tile, scratch, executor);
            return scratch;
        };
        executor.for_each_in_order(tiles.size(), sum, [&](Scratch& scratch) {
            const Region part = scratch.region.within(target);
            if (part.empty()) return;
            part.for_each_row([&](Index z, Index y) {
                double* sums = out + target.offset(z, y, part.lo[2]);
                std::transform(
                    sums, sums + part.extent(2),
                    scratch.at(z, y, part.lo[2]) + kernel_.parts * scratch.pitch, sums,
                    [factor = scale](double total, double more) { return total + factor * more; });
            });
        });
    }

  private:
    static constexpr Index width = lanes<T>;
    using Run = typename HalfStencil<T>::Run;
    using Cut = typename HalfStencil<T>::Cut;

    // Each row holds the parts of its values, then its sums.
    struct Scratch {
        Region region;
        Index pitch = 0;
        Index row_size = 0;
        Buffer<T> data;

        T* at(Index z, Index y, Index x) {
            const Index row = (y - region.lo[1]) * region.extent(0) + z - region.lo[0];
            return &data[row * row_size + x - region.lo[2]];
        }
    };

    struct Walks {
        std::vector<Walk<T>> plain;
        std::vector<Walk<T>> rough;
    };

    // The cells that a walker holds at once.
    Index3 block_shape() const {
        return single_line_ ? Index3{1, 1, kernel_.height * width}
                            : Index3{kernel_.height, 1, width};
    }

    Index3 tile_shape(const Index3& cells) const {
        if (single_line_) return {1, 1, even_part(cells[2], 4096, block_shape()[2])};
        const Index depth = radius_[0] >= 48 ? 8 : radius_[0] >= 12 || cells[1] > 1 ? 16 : 32;
        return {depth, even_part(cells[1], 16), even_part(cells[2], 512, width)};
    }

    // The box around the cells of a tile that have any pairs, and how far those reach.
    std::pair<Region, Index3> busy_part(const Region& tile) const {
        if (pruning_ == nullptr) return {tile, radius_};
        Region busy{tile.hi, tile.lo};
        int widest = static_cast<int>(half_.cuts.size()) - 1;
        for_each_index(pruning_->blocks_of(tile), [&](const Index3& block) {
            const int cut = pruning_->cut_of(block);
            if (half_.cuts[cut].empty()) return;
            widest = std::min(widest, cut);
            const Region cells = pruning_->cells_of(block);
            for (int a = 0; a < 3; ++a) {
                busy.lo[a] = std::min(busy.lo[a], cells.lo[a]);
                busy.hi[a] = std::max(busy.hi[a], cells.hi[a]);
            }
        });
        return {busy.within(tile), half_.cuts[widest].reach};
    }

    Scratch gather(const Region& tile, const Index3& reach, const RowReader<T>& read) const {
        Scratch scratch;
        Region& region = scratch.region;
        region = tile.grown(reach).within(whole(layout_.shape));
        region.lo[2] = tile.lo[2];
        const Region present = region;
        // The last block may stick out.
        const Index3 block = block_shape();
        region.hi[0] = std::max(region.hi[0], round_up(tile.hi[0], block[0]));
        scratch.pitch = round_up(region.extent(2) + block[2] + width, width);
        scratch.row_size = padded_pitch<T>((kernel_.parts + 1) * scratch.pitch);
        scratch.data = Buffer<T>(region.extent(0) * region.extent(1) * scratch.row_size);
        region.for_each_row([&](Index z, Index y) {
            T* row = scratch.at(z, y, region.lo[2]);
            const Index count = z < present.hi[0] ? region.extent(2) : 0;
            if (count > 0) read({z, y, region.lo[2], count}, row, scratch.pitch);
            for (int k = 0; k < kernel_.parts; ++k, row += scratch.pitch) {
                std::fill(row + count, row + scratch.pitch, absent<T>);
            }
            std::fill_n(row, scratch.pitch, T(0));
        });
        return scratch;
    }

    void sum_tile(const Region& tile, Scratch& scratch, const Executor& executor) const {
        const Index3 side = block_shape();
        Pacer pacer(executor);
        // Away from the edges, all blocks with one cut have the same walks.
        std::vector<Walks> inner(half_.cuts.size());
        Walks at_edge;
        PairBlock<T> block{nullptr, single_line_ ? width : scratch.row_size, scratch.pitch,
                           kernel_.parts * scratch.pitch, &pacer};
        for (Index y = tile.lo[1]; y < tile.hi[1]; ++y) {
            for (Index z = tile.lo[0]; z < tile.hi[0]; z += side[0]) {
                for (Index x = tile.lo[2]; x < tile.hi[2]; x += side[2]) {
                    const int c = pruning_ == nullptr ? 0 : pruning_->cut_at(z, y, x);
                    const Cut& cut = half_.cuts[c];
                    if (cut.empty()) continue;
                    const Region cells{{z, y, x}, {z + side[0], y + 1, x + side[2]}};
                    Walks& walks = is_far_from_edges(cells, cut) ? inner[c] : at_edge;
                    if (&walks == &at_edge || walks.plain.empty()) {
                        find_walks(cells, cut.runs, scratch, walks.plain);
                        find_walks(cells, cut.rough_runs, scratch, walks.rough);
                    }
                    block.home = scratch.at(z, y, x);
                    kernel_.sum(kernel_.range, block, walks.plain);
                    if (!walks.rough.empty()) rough_.sum(rough_.range, block, walks.rough);
                }
            }
        }
    }

    // A block outside the target matters only to its neighbours inside.
    Region useful_to(const Region& cells) const {
        const bool outside = !single_line_ && cells.within(layout_.target).empty();
        return outside ? layout_.target : whole(layout_.shape);
    }

    bool is_far_from_edges(const Region& cells, const Cut& cut) const {
        Region reached = cells.grown(cut.reach);
        reached.lo[2] = cells.lo[2];
        return reached.within(useful_to(cells)).size() == reached.size();
    }

    void find_walks(const Region& cells, const std::vector<Run>& runs, const Scratch& scratch,
                    std::vector<Walk<T>>& walks) const {
        const Index3& n = layout_.shape;
        const auto [z, y, x] = cells.lo;
        const Region useful = useful_to(cells);
        const bool ragged = has_absent_ || cells.hi[0] > n[0];
        const Index plane = scratch.region.extent(0) * scratch.row_size;
        walks.clear();
        for (const Run& run : runs) {
            const Index to_y = y + run.dy;
            const Index to_x = x + run.dx;
            if (to_y < useful.lo[1] || to_y >= useful.hi[1]) continue;
            if (to_x + width <= useful.lo[2] || to_x >= useful.hi[2]) continue;
            const Index steps = single_line_ ? ceil_div(n[2] - to_x, width) : useful.hi[0] - z;
            const Index end = std::min(run.first + run.count + kernel_.height - 1, steps);
            walks.push_back({run.dy * plane + run.dx, &half_.weights[run.first_weight], run.first,
                             run.count, std::max(run.first, useful.lo[0] - z), end,
                             ragged || to_x + (single_line_ ? end : 1) * width > n[2]});
        }
    }

    Layout layout_;
    Index3 radius_;
    bool single_line_;
    bool has_absent_;
    const Pruning* pruning_;
    HalfStencil<T> half_;
    PairKernel<T> kernel_;
    PairKernel<T> rough_;
};

// About how many pairs a tiled sum evaluates.
inline double pair_count(const Stencil& stencil, const Layout& layout) {
    double ordered = 1;
    double inside = 1;
    for (int a = 0; a < 3; ++a) {
        const auto r = static_cast<double>(stencil.radius()[a]);
        const auto n = static_cast<double>(layout.target.extent(a));
        const double within = std::min(r, n - 1);
        const double among_target = n * (2 * within + 1) - within * (within + 1);
        inside *= among_target;
        ordered *= layout.shape[a] > layout.target.extent(a) ? n * (2 * r + 1) : among_target;
    }
    return ordered - inside / 2;
}

}  // namespace nldiff::detail
