// Slices on the coarse grid of a plane, at a cost for each cell that does not depend on their
// number.
//
// Within a piece of the range every function of u is a cubic. So a cell spreads only the four
// moments of its piece onto the nodes, and there they are turned into slices. On the way back the
// nodes make one cubic for each piece. A node meets few pieces where the field is smooth.
#pragma once

#include "nldiff/low_rank/patch_moments.hpp"
#include "nldiff/problem.hpp"

namespace nldiff::detail {

// One slice: sign * own(u) times the convolution of convolved(u), both given at the pieces' nodes.
struct Slice {
    const std::vector<double>* own;
    const std::vector<double>* convolved;
    double sign;
};

class MomentGrid {
  public:
    // Nothing, unless the field is a plane and the stencil is within `error` of a wide Gaussian.
    static std::optional<MomentGrid> plan(const Stencil& stencil, const Field& field,
                                          double error) {
        const auto& gaussian = stencil.gaussian();
        const std::optional<double> share = coarse_axis_error<float>(stencil, error);
        if (!gaussian || !share || field.shape[1] != 1) return std::nullopt;
        const auto along = [&](int a) {
            return CoarseNodes(stencil, (*gaussian)[a], field, a, splines[0], *share);
        };
        MomentGrid grid(field, along(0), along(2), stencil.factor(1).front());
        if (grid.z_.order() != Patch::order || grid.x_.order() != Patch::order) return std::nullopt;
        return grid;
    }

    // The cost of a pass if each node meets this share of the pieces.
    template <class T>
    double expected_cycles(Index channels, Index pieces, double share) const {
        const double met = share * static_cast<double>(pieces * x_.count());
        return cycles<T>(channels, met * static_cast<double>(source_.extent(0) + target_.extent(0)),
                         2 * cost::moments::patch_overlap * met * static_cast<double>(z_.count()));
    }

    // Finds the pieces that each node meets. Call it before the functions below.
    void survey(const Pieces& pieces, const Executor& executor) {
        pieces_ = &pieces;
        sources_ = patches_of(source_, executor);
        targets_ = source_.size() == target_.size() ? sources_ : patches_of(target_, executor);
    }

    template <class T>
    double cycles(Index channels) const {
        Index in_rows = 0;
        Index at_nodes = 0;
        for (const auto* patches : {&sources_, &targets_}) {
            for (const Patch& patch : *patches) {
                in_rows += patch.pieces_in_rows;
                at_nodes += patch.pieces_at_nodes;
            }
        }
        return cycles<T>(channels, static_cast<double>(in_rows), static_cast<double>(at_nodes));
    }

    // Adds the slices to `sums`. `positions` are those of the cells within their pieces.
    template <class T>
    void add(const std::vector<Slice>& slices, const T* positions, double* sums,
             Scratch<T>& scratch, const Executor& all_threads) const {
        const CoarseAxis<T, 4> along_z(z_);
        const CoarseAxis<T, 4> along_x(x_);
        const MomentPass<T> pass = pass_of(slices, positions, along_z.weights, along_x.weights);
        const Index channels = pass.channels;
        const Executor executor = all_threads.for_cost(cycles<T>(channels));
        const Index values = along_x.count * channels;
        const Index pitch = padded_pitch<T>(values + PatchMoments<T>::group * channels);
        const Index size = along_z.count * pitch;
        typename Scratch<T>::Loan loan(scratch);
        T* const gathered = loan.buffer().reserve(2 * size);
        T* const filtered = gathered + size;
        const auto corner = [&](const Patch& patch) {
            return patch.first_row * pitch + patch.first_column * channels;
        };

        std::fill_n(gathered, size, T(0));
        std::atomic<Index> turn{0};  // Patches overlap, so they add to the nodes in a fixed order.
        executor.for_each(ssize(sources_), [&](Index i) {
            const Patch& patch = sources_[i];
            const Index length = patch.width * channels;
            Buffer<T> nodes(patch.height * length);
            PatchMoments<T>(pass, patch).down({nodes.data(), length}, executor);
            executor.wait_for_turn(turn, i);
            for (Index n = 0; n < patch.height; ++n)
                add_scaled(gathered + corner(patch) + n * pitch, T(1), &nodes[n * length], length);
            ++turn;
        });
        along_z.fold(gathered, pitch);

        constexpr Index rows = 4;  // of nodes in a task, as in a block of the matrix
        executor.for_each(ceil_div(along_z.count, rows), [&](Index i) {
            const Index first = i * rows;
            const Index last = std::min(first + rows, along_z.count);
            Buffer<T> block(rows * pitch);
            along_z.across.apply_rows(first, last, gathered, block.data(), pitch, values);
            for (Index n = first; n < last; ++n) {
                T* const row = &block[(n - first) * pitch];
                along_x.fold(row, channels);
                along_x.across.apply(row, filtered + n * pitch, channels, channels);
                std::fill(filtered + n * pitch + values, filtered + (n + 1) * pitch, T(0));
            }
        });

        const Index length = target_.extent(2);
        executor.for_each(ssize(targets_), [&](Index i) {
            PatchMoments<T>(pass, targets_[i])
                .up({filtered + corner(targets_[i]), pitch}, {sums, length},
                    target_.lo[0] * length + target_.lo[2], executor);
        });
    }

  private:
    MomentGrid(const Field& field, const CoarseNodes& z, const CoarseNodes& x, double factor)
        : field_(&field),
          z_(z),
          x_(x),
          factor_(factor),
          source_{{z.source().first, 0, x.source().first},
                  {z.source().second, 1, x.source().second}},
          target_(field.target) {}

    template <class T>
    double cycles(Index channels, double pieces_in_rows, double pieces_at_nodes) const {
        using namespace cost::moments;
        const double piece = static_cast<double>(Pieces::order) / lanes<T>;  // in vectors
        const double filter =
            2 * cost::coarse::filter_per_node +
            cost::coarse::filter_per_tap * static_cast<double>(z_.taps() + x_.taps());
        return setup +
               (std::is_same_v<T, float> ? per_cell_single : per_cell_double) *
                   static_cast<double>(source_.size() + target_.size()) +
               per_row_vector * piece * pieces_in_rows +
               static_cast<double>(channels) *
                   (per_product * piece * pieces_at_nodes +
                    filter * static_cast<double>(z_.count() * x_.count()) / lanes<T>);
    }

    // Patches are large beside the nodes that they share, and small enough for the second cache.
    std::vector<Patch> patches_of(const Region& cells, const Executor& executor) const {
        struct Side {
            double nodes;
            Index fewest_cells;
            Index most_cells;  // so that threads share the work under a wide kernel too
        };
        constexpr Side height{24, 64, 256};
        constexpr Side width{56, 256, 1024};
        const auto length = [&](int axis, const CoarseNodes& nodes, const Side& side) {
            const auto wanted = static_cast<Index>(side.nodes * nodes.spacing());
            return even_part(cells.extent(axis),
                             std::clamp(wanted, side.fewest_cells, side.most_cells));
        };
        const Tiling tiles(cells, {length(0, z_, height), 1, length(2, x_, width)});
        std::vector<Patch> patches(tiles.size());
        executor.for_pass(cells.size()).for_each(tiles.size(), [&](Index i) {
            patches[i] = Patch(tiles[i], z_, x_, *field_, *pieces_);
        });
        return patches;
    }

    template <class T>
    MomentPass<T> pass_of(const std::vector<Slice>& slices, const T* positions,
                          const std::vector<double>& along_z,
                          const std::vector<double>& along_x) const {
        const auto from_cell_0 = [&](const std::vector<double>& weights, int axis) {
            std::vector<T> all(source_.lo[axis] * Patch::order);
            all.insert(all.end(), weights.begin(), weights.end());
            return all;
        };
        const Index channels = round_up(ssize(slices), lanes<T>);
        const Index moments = padded_pitch<T>(pieces_->node_count() + Pieces::order);
        MomentPass<T> pass{pieces_->ids(),
                           positions,
                           field_->shape[2],
                           {from_cell_0(along_z, 0), from_cell_0(along_x, 2)},
                           channels,
                           moments,
                           Buffer<T>(moments * channels, 0),
                           Buffer<T>(moments * channels, 0)};
        for (Index c = 0; c < ssize(slices); ++c) {
            const Slice& slice = slices[c];
            for (Index q = 0; q < pieces_->node_count(); q += Pieces::order) {
                const auto own = Pieces::cubic(&(*slice.own)[q]);
                const auto convolved = Pieces::cubic(&(*slice.convolved)[q]);
                for (Index k = 0; k < Pieces::order; ++k) {
                    pass.of_cell[c * moments + q + k] =
                        static_cast<T>(slice.sign * factor_ * own[k]);
                    pass.of_neighbour[(q + k) * channels + c] = static_cast<T>(convolved[k]);
                }
            }
        }
        return pass;
    }

    const Field* field_;
    CoarseNodes z_;
    CoarseNodes x_;
    double factor_;  // the stencil's one weight along y
    Region source_;
    Region target_;
    const Pieces* pieces_ = nullptr;
    std::vector<Patch> sources_;
    std::vector<Patch> targets_;
};

}  // namespace nldiff::detail
