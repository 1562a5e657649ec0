// The sum over all pairs of neighbours, with each pair evaluated once for both of its cells.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/pairs/pruning.hpp"
#include "nldiff/pairs/runs.hpp"

namespace nldiff::detail {

// The arrays of a pair sum, a row at a time. Array k starts at rows + k * pitch.
template <class T>
struct PairRows {
    std::function<void(const Segment&, T* rows, Index pitch)>
        read;  // `absent` where there is no cell
    std::function<void(const Segment&, const T* rows, Index pitch)> add;  // one call at a time
};

// `Pair` has `arrays` inputs and as many sums, the number of `rows` to block, and
// add<gaps>(weight, cell, neighbour, cell's sums, neighbour's sums).
//
// A tile adds into a private copy of the region that it reaches, and tiles hand over their sums
// in a fixed order. So the bits do not depend on the number of threads.
template <class T, class Pair>
class TiledPairSum {
  public:
    TiledPairSum(const Stencil& stencil, const Layout& layout, bool has_absent, const Pair& pair,
                 const Pruning* pruning = nullptr)
        : layout_(layout),
          radius_(stencil.radius()),
          single_line_(layout.shape[0] * layout.shape[1] == 1),
          has_absent_(has_absent),
          pruning_(pruning),
          half_(stencil, single_line_, pruning == nullptr ? std::vector{0.0} : pruning->negligible),
          pair_(&pair) {}

    void run(const PairRows<T>& rows, const Executor& executor) const {
        // Cells to the right of the target have no neighbours in it at dx >= 0.
        Region cells = whole(layout_.shape);
        cells.hi[2] = layout_.target.hi[2];
        const Tiling tiles(cells, tile_shape(cells.shape()));
        const auto sum = [&](Index i) {
            const auto [tile, reach] = busy_part(tiles[i]);
            if (tile.empty()) return Scratch();
            Scratch scratch = gather(tile, reach, rows);
            sum_tile(tile, scratch, executor);
            return scratch;
        };
        executor.for_each_in_order(tiles.size(), sum, [&](Scratch& scratch) {
            const Region part = scratch.region.within(layout_.target);
            if (part.empty()) return;
            part.for_each_row([&](Index z, Index y) {
                rows.add({z, y, part.lo[2], part.extent(2)},
                         scratch.at(z, y, part.lo[2]) + arrays * scratch.pitch, scratch.pitch);
            });
        });
    }

  private:
    static constexpr int arrays = Pair::arrays;
    static constexpr int height = Pair::rows;
    static constexpr Index width = lanes<T>;
    using Values = std::array<Vec<T>, arrays>;
    using Block = std::array<Values, height>;
    using Cut = typename HalfStencil<T>::Cut;
    static_assert(Pruning::most_rows % height == 0);

    // Each row holds its inputs, then its sums.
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

    Index3 tile_shape(const Index3& cells) const {
        if (single_line_) return {1, 1, even_part(cells[2], 4096, height * width)};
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
            if (half_.cuts[cut].runs.empty()) return;
            widest = std::min(widest, cut);
            const Region cells = pruning_->cells_of(block);
            for (int a = 0; a < 3; ++a) {
                busy.lo[a] = std::min(busy.lo[a], cells.lo[a]);
                busy.hi[a] = std::max(busy.hi[a], cells.hi[a]);
            }
        });
        return {busy.within(tile), half_.cuts[widest].reach};
    }

    Scratch gather(const Region& tile, const Index3& reach, const PairRows<T>& rows) const {
        Scratch scratch;
        Region& region = scratch.region;
        region = tile.grown(reach).within(whole(layout_.shape));
        region.lo[2] = tile.lo[2];
        const Region present = region;
        // The last block may stick out.
        if (!single_line_) region.hi[0] = std::max(region.hi[0], round_up(tile.hi[0], height));
        scratch.pitch = round_up(region.extent(2) + (single_line_ ? height + 1 : 2) * width, width);
        scratch.row_size = padded_pitch<T>(2 * arrays * scratch.pitch);
        scratch.data = Buffer<T>(region.extent(0) * region.extent(1) * scratch.row_size);
        region.for_each_row([&](Index z, Index y) {
            T* row = scratch.at(z, y, region.lo[2]);
            const Index count = z < present.hi[0] ? region.extent(2) : 0;
            if (count > 0) rows.read({z, y, region.lo[2], count}, row, scratch.pitch);
            for (int k = 0; k < arrays; ++k, row += scratch.pitch) {
                std::fill(row + count, row + scratch.pitch, absent<T>);
            }
            std::fill_n(row, arrays * scratch.pitch, T(0));
        });
        return scratch;
    }

    void sum_tile(const Region& tile, Scratch& scratch, const Executor& executor) const {
        Pacer pacer(executor);
        for (Index y = tile.lo[1]; y < tile.hi[1]; ++y) {
            for (Index z = tile.lo[0]; z < tile.hi[0]; z += height) {
                for (Index x = tile.lo[2]; x < tile.hi[2];
                     x += single_line_ ? height * width : width) {
                    const Cut& cut =
                        half_.cuts[pruning_ == nullptr ? 0 : pruning_->cut_at(z, y, x)];
                    if (!cut.runs.empty()) sum_block(z, y, x, cut, scratch, pacer);
                }
            }
        }
    }

    // `height` vectors of cells against all their neighbours.
    void sum_block(Index z, Index y, Index x, const Cut& cut, Scratch& scratch,
                   Pacer& pacer) const {
        const Index3& n = layout_.shape;
        const Region& target = layout_.target;
        const Index pitch = scratch.pitch;
        const Index step = single_line_ ? width : scratch.row_size;
        T* const home = scratch.at(z, y, x);
        Block cells;
        Block sums;
        NLDIFF_UNROLL
        for (int r = 0; r < height; ++r) {
            for (int k = 0; k < arrays; ++k) {
                cells[r][k] = load(home + r * step + k * pitch);
                sums[r][k] = Vec<T>(0);
            }
        }
        // A block outside the target matters only to its neighbours inside.
        const bool outside =
            !single_line_ &&
            Region{{z, y, x}, {z + height, y + 1, x + width}}.within(target).empty();
        const Region useful = outside ? target : whole(n);
        const bool ragged = has_absent_ || (!single_line_ && z + height > n[0]);
        for (const auto& run : cut.runs) {
            const Index to_y = y + run.dy;
            const Index to_x = x + run.dx;
            if (to_y < useful.lo[1] || to_y >= useful.hi[1]) continue;
            if (to_x + width <= useful.lo[2] || to_x >= useful.hi[2]) continue;
            const Index steps = single_line_ ? ceil_div(n[2] - to_x, width) : useful.hi[0] - z;
            const Walk walk{home + run.dy * scratch.region.extent(0) * scratch.row_size + run.dx,
                            step,
                            pitch,
                            &half_.weights[run.first_weight],
                            run.first,
                            run.count,
                            std::max(run.first, useful.lo[0] - z),
                            std::min(run.first + run.count + height - 1, steps)};
            if (ragged || to_x + (single_line_ ? walk.end : 1) * width > n[2]) {
                sum_run<true>(walk, cells, sums);
            } else {
                sum_run<false>(walk, cells, sums);
            }
            pacer.add(run.count * height * width);
        }
        NLDIFF_UNROLL
        for (int r = 0; r < height; ++r) {
            for (int k = 0; k < arrays; ++k) {
                T* sum = home + r * step + (arrays + k) * pitch;
                store(sum, load(sum) + sums[r][k]);
            }
        }
    }

    // The neighbours at steps [begin, end) from `origin`; weights[0] belongs to offset `first`.
    struct Walk {
        T* origin;
        Index step;
        Index pitch;
        const T* weights;
        Index first;
        Index count;
        Index begin;
        Index end;
    };

    template <bool gaps>
    NLDIFF_INLINE void sum_run(const Walk& walk, const Block& cells, Block& sums) const {
        const Pair& pair = *pair_;
        // The neighbour at step s against the rows of the block that reaches(row) names.
        const auto visit = [&](Index s, const auto& reaches) NLDIFF_INLINE {
            T* at = walk.origin + s * walk.step;
            Values neighbour;
            Values theirs;
            NLDIFF_UNROLL
            for (int k = 0; k < arrays; ++k) {
                neighbour[k] = load(at + k * walk.pitch);
                theirs[k] = load(at + (arrays + k) * walk.pitch);
            }
            NLDIFF_UNROLL
            for (int r = 0; r < height; ++r) {
                if (!reaches(r)) continue;
                const Vec<T> weight(walk.weights[s - walk.first - r]);
                pair.template add<gaps>(weight, cells[r], neighbour, sums[r], theirs);
            }
            // From the last, so that the compiler can leave out the sums that a pair does not use.
            NLDIFF_UNROLL
            for (int k = arrays - 1; k >= 0; --k) store(at + (arrays + k) * walk.pitch, theirs[k]);
        };
        // Near the ends of a run, a neighbour is within reach of only some rows. Where A is cheap
        // the tests for that cost as much as the sums, so whole ends are unrolled.
        constexpr bool unrolls = !gaps && height > (many_registers ? 4 : 2);
        const Index all_begin = walk.first + height - 1;
        const Index all_end = walk.first + walk.count;
        const bool is_long = unrolls && walk.count >= height - 1;
        Index s = walk.begin;
        if (is_long && s == walk.first && walk.end >= all_begin) {
            NLDIFF_UNROLL
            for (int k = 0; k < height - 1; ++k) visit(s++, [=](int r) { return r <= k; });
        }
        for (; s < walk.end; ++s) {
            if (s >= all_begin) {
                for (; s < std::min(all_end, walk.end); ++s) visit(s, [](int) { return true; });
                if (s == walk.end) return;
            }
            if (is_long && s == all_end && walk.end == all_end + height - 1) {
                NLDIFF_UNROLL
                for (int k = 0; k < height - 1; ++k) visit(s++, [=](int r) { return r > k; });
                return;
            }
            visit(s, [&](int r) {
                return static_cast<std::size_t>(s - walk.first - r) <
                       static_cast<std::size_t>(walk.count);
            });
        }
    }

    Layout layout_;
    Index3 radius_;
    bool single_line_;
    bool has_absent_;
    const Pruning* pruning_;  // null if no pair is left out
    HalfStencil<T> half_;
    const Pair* pair_;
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
