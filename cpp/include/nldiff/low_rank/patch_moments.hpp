// The passes between the cells of a patch and its nodes, by the moments 1, t, t^2, t^3 of each
// piece.
//
// The patch is crossed strip by strip. Only the rows of nodes that a strip touches are held, and
// within the strip only the columns of nodes that one cell touches. Each holds the moments of all
// pieces side by side, but only those of its span are ever read or written.
#pragma once

#include "nldiff/low_rank/patches.hpp"

namespace nldiff::detail {

// What the patches of one pass share.
template <class T>
struct MomentPass {
    // Of the cells of the field.
    const Pieces::Id* ids;
    const T* positions;
    Index row_length;
    // The weights of each cell's nodes along z and x, from cell 0 on.
    std::array<std::vector<T>, 2> weights;
    // The coefficient of moment q in channel c: of the neighbour's function at [q * channels + c],
    // and of the cell's own at [c * moments + q]. Absent cells have a piece of zeros.
    Index channels;
    Index moments;
    Buffer<T> of_neighbour;
    Buffer<T> of_cell;
};

template <class T>
class PatchMoments {
  public:
    PatchMoments(const MomentPass<T>& pass, const Patch& patch)
        : pass_(&pass),
          patch_(&patch),
          moments_(pass.moments),
          row_size_(round_up(patch.width, group) * moments_),
          values_(order * (row_size_ + Patch::tallest_strip * moments_), 0) {}

    // Fills the patch's nodes with the channels that its cells spread onto them.
    void down(PitchedRows<T> nodes, const Executor& executor) {
        const Patch& patch = *patch_;
        Index finished = 0;
        const auto finish_before = [&](Index end) {
            for (; finished < end; ++finished)
                to_channels(finished, nodes.first + finished * nodes.pitch);
        };
        for (Index s = 0; s < ssize(patch.strips); ++s) {
            executor.checkpoint();
            finish_before(patch.strips[s].node);
            for (Index m = 0; m < patch.width; ++m) {
                if (m < ssize(patch.columns)) spread_cells(patch.strips[s], patch.columns[m]);
                along_z<true>(s, m);
            }
        }
        finish_before(patch.height);
    }

    // Adds to each cell the sum of its own functions times the channels that it reads from the
    // nodes. Cell (z, x) has its sum at sums[z * pitch + x - skipped].
    void up(PitchedRows<const T> nodes, PitchedRows<double> sums, Index skipped,
            const Executor& executor) {
        const Patch& patch = *patch_;
        Index ready = 0;
        for (Index s = 0; s < ssize(patch.strips); ++s) {
            executor.checkpoint();
            for (; ready < patch.strips[s].node + order; ++ready)
                from_channels(ready, nodes.first + ready * nodes.pitch);
            for (Index m = 0; m < patch.width; ++m) {
                along_z<false>(s, m);
                if (m + 1 >= order)
                    read_cells(patch.strips[s], patch.columns[m + 1 - order], sums, skipped);
            }
        }
    }

    // Nodes go between moments and channels in groups, which may read this far beyond their row.
    static constexpr Index group = 4;

  private:
    static constexpr Index order = Patch::order;
    using Run = Patch::Run;
    using Cubic = PlainVector<T, Pieces::order>;
    using Window = std::array<T*, order>;

    // The moments of a span, in whole vectors.
    static std::pair<Index, Index> values_of(const PieceSpan& span) {
        if (span.count() == 0) return {0, 0};
        return {Pieces::order * span.lo / lanes<T> * lanes<T>,
                round_up(Pieces::order * span.hi, lanes<T>)};
    }

    T* node(Index n, Index m) { return &values_[n % order * row_size_ + m * moments_]; }
    // The moments of a column of nodes in each row of the strip.
    T* column(Index m) {
        return &values_[order * row_size_ + m % order * Patch::tallest_strip * moments_];
    }

    // visit(x, weights, columns) for each x of a run.
    template <class Visit>
    NLDIFF_INLINE void for_each_x(const Run& run, const Visit& visit) {
        Window columns{};
        NLDIFF_UNROLL
        for (Index j = 0; j < order; ++j) columns[j] = column(run.node + j);
        const T* all = pass_->weights[1].data();
        for (Index x = run.lo, end = run.hi; x < end; ++x) {
            std::array<T, order> weights{};
            NLDIFF_UNROLL
            for (Index j = 0; j < order; ++j) weights[j] = all[x * order + j];
            visit(x, weights, columns);
        }
    }

    // The rows take turns, so that a run of cells in one piece does not wait on itself.
    void spread_cells(const Run& strip, const Run& run) {
        const Index pitch = pass_->row_length;
        const Pieces::Id* ids = pass_->ids + strip.lo * pitch;
        const T* positions = pass_->positions + strip.lo * pitch;
        const Index step = moments_;
        const Index end = (strip.hi - strip.lo) * step;
        for_each_x(run, [=](Index i, const auto& weights, const Window& columns) NLDIFF_INLINE {
            for (Index row = 0; row < end; row += step, i += pitch) {
                const Cubic t = positions[i] - Cubic{};
                const Cubic powers = (t * Cubic{0, 1, 0, 1} + Cubic{1, 0, 1, 0}) *
                                     (t * t * Cubic{0, 0, 1, 1} + Cubic{1, 1, 0, 0});
                const Index place = row + Pieces::order * ids[i];
                NLDIFF_UNROLL
                for (Index j = 0; j < order; ++j) {
                    Cubic sum{};
                    std::memcpy(&sum, columns[j] + place, sizeof(sum));
                    sum += weights[j] * powers;
                    std::memcpy(columns[j] + place, &sum, sizeof(sum));
                }
            }
        });
    }

    void read_cells(const Run& strip, const Run& run, PitchedRows<double> sums, Index skipped) {
        const Index pitch = pass_->row_length;
        const Pieces::Id* ids = pass_->ids + strip.lo * pitch;
        const T* positions = pass_->positions + strip.lo * pitch;
        const Index first = strip.lo * sums.pitch - skipped;
        const Index step = moments_;
        const Index end = (strip.hi - strip.lo) * step;
        for_each_x(run, [=](Index i, const auto& weights, const Window& columns) NLDIFF_INLINE {
            for (Index row = 0, to = first + i; row < end;
                 row += step, i += pitch, to += sums.pitch) {
                const Index place = row + Pieces::order * ids[i];
                std::array<Cubic, order> terms{};
                NLDIFF_UNROLL
                for (Index j = 0; j < order; ++j)
                    std::memcpy(&terms[j], columns[j] + place, sizeof(Cubic));
                Cubic k = weights[0] * terms[0];
                NLDIFF_UNROLL
                for (Index j = 1; j < order; ++j) k += weights[j] * terms[j];
                const T t = positions[i];
                sums.first[to] += (k[0] + t * k[1]) + t * t * (k[2] + t * k[3]);
            }
        });
    }

    // Between the rows of a strip and the nodes of one column. The way down clears the rows.
    template <bool is_down>
    void along_z(Index s, Index m) {
        const Run& strip = patch_->strips[s];
        Window nodes{};
        NLDIFF_UNROLL
        for (Index j = 0; j < order; ++j) nodes[j] = node(strip.node + j, m);
        T* const rows = column(m);
        const T* const weights = &pass_->weights[0][strip.lo * order];
        const Index count = strip.hi - strip.lo;
        auto [q, end] = values_of(patch_->in_strip(s, m));
        for (; q + 2 * lanes<T> <= end; q += 2 * lanes<T>)
            vectors_along_z<is_down, 2>(nodes, {rows, moments_}, weights, count, q);
        if (q < end) vectors_along_z<is_down, 1>(nodes, {rows, moments_}, weights, count, q);
    }

    template <bool is_down, int width>
    NLDIFF_INLINE static void vectors_along_z(const Window& nodes, PitchedRows<T> rows,
                                              const T* weights, Index count, Index q) {
        std::array<Vec<T>, order * width> held;
        NLDIFF_UNROLL
        for (Index k = 0; k < order * width; ++k)
            held[k] = load(nodes[k / width] + q + k % width * lanes<T>);
        for (T* row = rows.first + q; count > 0; --count, row += rows.pitch, weights += order) {
            std::array<Vec<T>, width> values;
            NLDIFF_UNROLL
            for (Index v = 0; v < width; ++v)
                values[v] = is_down ? load(row + v * lanes<T>) : Vec<T>(0);
            NLDIFF_UNROLL
            for (Index k = 0; k < order * width; ++k) {
                const Vec<T> weight(weights[k / width]);
                Vec<T>& value = values[k % width];
                if constexpr (is_down) {
                    held[k] = xsimd::fma(weight, value, held[k]);
                } else {
                    value = k < width ? weight * held[k] : xsimd::fma(weight, held[k], value);
                }
            }
            NLDIFF_UNROLL
            for (Index v = 0; v < width; ++v)
                store(row + v * lanes<T>, is_down ? Vec<T>(0) : values[v]);
        }
        NLDIFF_UNROLL
        for (Index k = 0; k < order * width; ++k) {
            if constexpr (is_down) store(nodes[k / width] + q + k % width * lanes<T>, held[k]);
        }
    }

    // visit(m, nodes, span) for the groups of nodes in a row.
    template <class Visit>
    void for_each_group(Index n, const Visit& visit) const {
        for (Index m = 0; m < patch_->width; m += group) {
            const Index nodes = std::min(group, patch_->width - m);
            PieceSpan span;
            for (Index i = 0; i < nodes; ++i) span.include(patch_->at_node(n, m + i));
            visit(m, nodes, span);
        }
    }

    // Turns the moments of a row of nodes into channels, and clears them.
    void to_channels(Index n, T* out) {
        const Index channels = pass_->channels;
        for_each_group(n, [&](Index m, Index nodes, const PieceSpan& span) {
            const Index first = span.count() == 0 ? 0 : Pieces::order * span.lo;
            MatrixRows<T, group>{node(n, m) + first, moments_, 1, nodes,
                                 Pieces::order * span.count()}
                .multiply({&pass_->of_neighbour[first * channels], channels},
                          {out + m * channels, channels}, channels, false);
            for (Index i = m; i < m + nodes; ++i) {
                const auto [lo, hi] = values_of(patch_->at_node(n, i));
                std::fill(node(n, i) + lo, node(n, i) + hi, T(0));
            }
        });
    }

    // Turns the channels of a row of nodes into a cubic for each piece.
    void from_channels(Index n, const T* in) {
        const Index channels = pass_->channels;
        for_each_group(n, [&](Index m, Index nodes, const PieceSpan& span) {
            const auto [lo, hi] = values_of(span);
            MatrixRows<T, group>{in + m * channels, channels, 1, nodes, channels}.multiply(
                {&pass_->of_cell[lo], moments_}, {node(n, m) + lo, moments_}, hi - lo, false);
        });
    }

    const MomentPass<T>* pass_;
    const Patch* patch_;
    Index moments_;
    Index row_size_;
    Buffer<T> values_;  // the rows of nodes, and then the columns of the strip
};

}  // namespace nldiff::detail
