// The blocks of a pruned sum, and the weights that join a block to each of its neighbours. Those
// depend only on the relative place of the two.
#pragma once

#include "nldiff/pairs/runs.hpp"

namespace nldiff::detail {

class BlockWeights {
  public:
    // The weights must not be negative.
    BlockWeights(const Stencil& stencil, const Layout& layout)
        : frame_(frame_of(stencil, layout)), reach_(reach_of(stencil, frame_)) {
        weigh_neighbours(stencil);
    }

    // The far weights of other kernels may drive a front, so those are kept or dropped as a whole.
    static Pruning frame_of(const Stencil& stencil, const Layout& layout) {
        Pruning frame;
        for (int ring = stencil.gaussian() ? rings : 0; ring > 0; --ring) {
            frame.negligible.push_back(stencil.at(0, 0, 0) * std::exp(-ring_width * ring));
        }
        frame.negligible.push_back(infinity);
        const Index3 least = Pruning::least_block(layout.shape);
        for (int a = 0; a < 3; ++a) {
            const Index side = std::max<Index>(ceil_div(stencil.radius()[a], blocks_per_radius), 1);
            frame.block[a] = layout.shape[a] == 1 ? 1 : round_up(side, least[a]);
            frame.blocks[a] = ceil_div(layout.shape[a], frame.block[a]);
        }
        return frame;
    }

    static Index3 reach_of(const Stencil& stencil, const Pruning& frame) {
        const Index3& r = stencil.radius();
        return {ceil_div(r[0], frame.block[0]), ceil_div(r[1], frame.block[1]),
                ceil_div(r[2], frame.block[2])};
    }

    static Index3 neighbour_shape(const Index3& reach) {
        return {2 * reach[0] + 1, 2 * reach[1] + 1, reach[2] + 1};
    }

    // The weight between a block and one of its neighbours that a cut is the first to drop.
    struct Term {
        Index neighbour;
        double weight;
    };

    // The blocks and the sizes of the cuts, with no cuts chosen.
    const Pruning& frame() const { return frame_; }
    // How many blocks away a neighbour may lie.
    const Index3& reach() const { return reach_; }
    Index cuts() const { return ssize(frame_.negligible); }
    // Neighbours are numbered in row-major order of neighbour_shape().
    const std::vector<Term>& terms(Index cut) const { return terms_[cut]; }
    // The share of the stencil's box that a cut keeps.
    double kept(Index cut) const { return kept_[cut]; }

  private:
    // A Gaussian is cut where it has fallen by whole multiples of this many e-folds.
    static constexpr double ring_width = 1.5;
    static constexpr int rings = 14;
    static constexpr int most_cuts = rings + 2;
    // Smaller blocks give tighter bounds, but have more neighbours.
    static constexpr Index blocks_per_radius = 3;

    // Along an axis, an offset takes some cells of a block to one neighbour, and the rest to the
    // next.
    struct Landing {
        Index block;
        std::array<double, 2> cells;
    };

    std::vector<Landing> landings(int axis, Index radius) const {
        const Index side = frame_.block[axis];
        std::vector<Landing> all;
        all.reserve(2 * radius + 1);
        for (Index d = -radius; d <= radius; ++d) {
            const Index beyond = wrap(d, side);
            all.push_back({(d - beyond) / side + (axis == 2 ? 0 : reach_[axis]),
                           {static_cast<double>(side - beyond), static_cast<double>(beyond)}});
        }
        return all;
    }

    static double largest_jump_weight(const Stencil& stencil) {
        double largest = 0;
        for_each_index(stencil.offsets(), [&](const Index3& d) {
            if (is_in_half_stencil(d[0], d[1], d[2]))
                largest = std::max(largest, stencil.at(d[0], d[1], d[2]));
        });
        return largest;
    }

    void weigh_neighbours(const Stencil& stencil) {
        const Index3& r = stencil.radius();
        const std::array along{landings(0, r[0]), landings(1, r[1]), landings(2, r[2])};
        const Index3 shape = neighbour_shape(reach_);
        const std::vector<double>& sizes = frame_.negligible;
        // Unless they are a Gaussian's, all weights count as the largest. So a block is dropped for
        // its small differences, and never for the small weights that reach it.
        const double least_counted = stencil.gaussian() ? 0 : largest_jump_weight(stencil);
        std::vector<std::array<double, most_cuts>> weights(volume(shape));
        stencil.offsets().for_each_row([&](Index dz, Index dy) {
            // The weights of this row, by the neighbour along x and by the cut.
            std::array<std::array<double, most_cuts>, blocks_per_radius + 2> row{};
            Index cut = cuts() - 1;
            for (Index dx = is_in_half_stencil(dz, dy, 0) ? 0 : 1; dx <= r[2]; ++dx) {
                const double weight = stencil.at(dz, dy, dx);
                if (weight == 0) continue;
                while (weight > sizes[cut]) ++cut;
                while (weight <= sizes[cut - 1]) --cut;
                kept_[cut - 1] += 2 / static_cast<double>(stencil.size());
                const Landing& x = along[2][r[2] + dx];
                for (int k = 0; k < 2; ++k)
                    row[x.block + k][cut] += std::max(weight, least_counted) * x.cells[k];
            }
            const Landing& z = along[0][r[0] + dz];
            const Landing& y = along[1][r[1] + dy];
            for_each_index(whole({2, 2, shape[2]}), [&](const Index3& k) {
                const double cells = z.cells[k[0]] * y.cells[k[1]];
                if (cells == 0) return;
                const Index to = flat_index(shape, z.block + k[0], y.block + k[1], k[2]);
                // The flux of a pair counts for both of its cells.
                add_scaled(weights[to].data(), 2 * cells, row[k[2]].data(), most_cuts);
            });
        });
        for (Index cut = cuts() - 1; cut > 0; --cut) kept_[cut - 1] += kept_[cut];
        for (Index cut = 0; cut < cuts(); ++cut) {
            for (Index i = 0; i < ssize(weights); ++i) {
                if (weights[i][cut] > 0) terms_[cut].push_back({i, weights[i][cut]});
            }
        }
    }

    Pruning frame_;
    Index3 reach_;
    std::array<std::vector<Term>, most_cuts> terms_;
    std::array<double, most_cuts> kept_{};
};

}  // namespace nldiff::detail
