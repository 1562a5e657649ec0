// Bounds on the flux that each block of cells would lose with each cut of the kernel, and the
// cheapest cuts within a bound on the total.
//
// No difference between two blocks exceeds the largest between their ranges. That bounds A, and
// the weights that join two blocks depend only on their relative place. So no rare value escapes.
#pragma once

#include <cstring>

#include "nldiff/convolve/job.hpp"
#include "nldiff/pairs/pruning.hpp"
#include "nldiff/pairs/runs.hpp"
#include "nldiff/range.hpp"

namespace nldiff::detail {

class BlockBounds {
  public:
    // The weights must not be negative. `envelope` replaces each s >= 0 by a bound on |A| up to s.
    BlockBounds(const Stencil& stencil, const Field& field, const RangeKernel::Batch& envelope,
                const Executor& executor)
        : frame_(frame_of(stencil, field)),
          reach_(reach_of(stencil, frame_)),
          padded_({frame_.blocks[0] + 2 * reach_[0], frame_.blocks[1] + 2 * reach_[1],
                   frame_.blocks[2] + reach_[2]}),
          chunks_(ceil_div(place(rows() - 1, frame_.blocks[2]), chunk)),
          lo_(volume(padded_) + chunk, infinity),
          hi_(volume(padded_) + chunk, -infinity),
          bounds_(chunks_ * cuts() * chunk) {
        weigh_neighbours(stencil);
        const Index rows_at_once = ceil_div(Executor::part_size, volume(field.shape) / rows());
        executor.for_each(ceil_div(rows(), rows_at_once), [&](Index i) {
            for (Index row = i * rows_at_once; row < std::min(rows(), (i + 1) * rows_at_once);
                 ++row)
                find_ranges(field, row);
        });
        constexpr Index chunks_at_once = 8;
        executor.for_each(ceil_div(chunks_, chunks_at_once), [&](Index i) {
            Buffer<double> fluxes(ssize(shifts_) * chunk);
            for (Index c = i * chunks_at_once; c < std::min(chunks_, (i + 1) * chunks_at_once); ++c)
                bound_chunk(envelope, c, fluxes.data());
        });
    }

    // `envelope_cycles` is the cost of the envelope at one value.
    static double cycles(const Stencil& stencil, const Layout& layout, double envelope_cycles) {
        const Pruning frame = frame_of(stencil, layout);
        const Index3 reach = reach_of(stencil, frame);
        const auto neighbours = static_cast<double>(volume(neighbour_shape(reach)));
        return cost::pruning::per_cell * static_cast<double>(volume(layout.shape)) +
               cost::pruning::per_weight * static_cast<double>(stencil.size()) +
               static_cast<double>(volume(frame.blocks)) * neighbours *
                   (cost::pruning::per_block_pair + envelope_cycles);
    }

    const Pruning& frame() const { return frame_; }

    // A bound on the sum of w |A| over the pairs of a block, counted for both cells of each.
    double gross_flux(const Index3& block) const {
        return losses(block[0] * frame_.blocks[1] + block[1], block[2])[cuts() - 1];
    }

    struct Choice {
        Pruning pruning;
        double lost = 0;  // bounds the L1 error of the sums
        double kept = 0;  // the share of the stencil's box that the average block keeps
        double busy = 0;  // the share of the blocks that keep any weight
        // The cells of all the pairs that are kept lie in these planes.
        Index first_plane = 0;
        Index end_plane = 0;
    };

    // The fewest pairs that lose at most `budget`. Weights above `largest_dropped` go only where
    // they carry no flux at all.
    //
    // Each further cut saves about as many pairs as the last, and loses several times as much. So
    // it is best for all blocks to lose about the same.
    Choice choose(double budget, double largest_dropped) const {
        const std::vector<double>& sizes = frame_.negligible;
        const Index deepest =
            std::upper_bound(sizes.begin(), sizes.end(), largest_dropped) - sizes.begin() - 1;
        const double limit = limit_for_blocks(budget, deepest);
        const auto blocks = static_cast<double>(volume(frame_.blocks));
        Choice choice;
        choice.pruning = frame_;
        choice.pruning.cuts.reserve(volume(frame_.blocks));
        Index first_busy = rows();
        Index last_busy = 0;
        for (Index row = 0; row < rows(); ++row) {
            for (Index x = 0; x < frame_.blocks[2]; ++x) {
                const Losses lost = losses(row, x);
                Index cut = lost[cuts() - 1] == 0 ? cuts() - 1 : deepest;
                while (cut > 0 && !(lost[cut] <= limit)) --cut;
                choice.pruning.cuts.push_back(static_cast<std::uint8_t>(cut));
                choice.lost += lost[cut];
                if (kept_[cut] == 0) continue;
                choice.kept += kept_[cut];
                ++choice.busy;
                first_busy = std::min(first_busy, row);
                last_busy = row;
            }
        }
        choice.first_plane = (first_busy / frame_.blocks[1] - reach_[0]) * frame_.block[0];
        choice.end_plane = (last_busy / frame_.blocks[1] + 1 + reach_[0]) * frame_.block[0];
        choice.kept /= blocks;
        choice.busy /= blocks;
        return choice;
    }

  private:
    // A Gaussian is cut where it has fallen by whole multiples of this many e-folds.
    static constexpr double ring_width = 1.5;
    static constexpr int rings = 14;
    static constexpr int most_cuts = rings + 2;
    // Smaller blocks give tighter bounds, but have more neighbours.
    static constexpr Index blocks_per_radius = 3;

    // Blocks are bounded this many at a time, in the order of the padded arrays.
    static constexpr int chunk_vectors = many_registers ? 4 : 6;
    static constexpr Index chunk = chunk_vectors * lanes<double>;

    // The weight between a block and one of its neighbours that a cut is the first to drop.
    struct Term {
        Index neighbour;
        double weight;
    };

    // The bounds of one block, by the cut.
    struct Losses {
        const double* first;
        double operator[](Index cut) const { return first[cut * chunk]; }
    };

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

    Index rows() const { return frame_.blocks[0] * frame_.blocks[1]; }
    Index cuts() const { return ssize(frame_.negligible); }
    // The place of a block in the padded arrays, counted from the first block that is no padding.
    Index place(Index row, Index x) const {
        if (frame_.blocks[1] == 1) return row * padded_[1] * padded_[2] + x;
        return flat_index(padded_, row / frame_.blocks[1], row % frame_.blocks[1], x);
    }
    Index first_place() const { return flat_index(padded_, reach_[0], reach_[1], 0); }
    Losses losses(Index row, Index x) const {
        const Index at = place(row, x);
        return {&bounds_[at / chunk * cuts() * chunk + at % chunk]};
    }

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
        for_each_index(whole(shape), [&](const Index3& d) {
            shifts_.push_back(flat_index(padded_, d[0] - reach_[0], d[1] - reach_[1], d[2]));
        });
        for (Index cut = 0; cut < cuts(); ++cut) {
            for (Index i = 0; i < ssize(weights); ++i) {
                if (weights[i][cut] > 0) terms_.push_back({i, weights[i][cut]});
            }
            term_ends_[cut] = ssize(terms_);
        }
    }

    void find_ranges(const Field& field, Index row) {
        Index3 index{row / frame_.blocks[1], row % frame_.blocks[1], 0};
        const Index start = first_place() + place(row, 0);
        for (; index[2] < frame_.blocks[2]; ++index[2]) {
            const Interval range =
                range_of(field, frame_.cells_of(index).within(whole(field.shape)));
            lo_[start + index[2]] = range.lo;
            hi_[start + index[2]] = range.hi;
        }
    }

    void bound_chunk(const RangeKernel::Batch& envelope, Index c, double* fluxes) {
        constexpr Index width = lanes<double>;
        const double* lo = &lo_[first_place() + c * chunk];
        const double* hi = &hi_[first_place() + c * chunk];
        for (Index x = 0; x < chunk; x += width) {
            const Vec<double> least = load(lo + x);
            const Vec<double> most = load(hi + x);
            double* to = fluxes + x;
            for (const Index shift : shifts_) {
                const Vec<double> apart =
                    xsimd::max(load(hi + x + shift) - least, most - load(lo + x + shift));
                store(to, xsimd::max(apart, Vec<double>(0)));
                to += chunk;
            }
        }
        envelope(fluxes, ssize(shifts_) * chunk);
        std::array<Vec<double>, chunk_vectors> sums;
        sums.fill(Vec<double>(0));
        for (Index cut = 0, t = 0; cut < cuts(); ++cut) {
            for (; t < term_ends_[cut]; ++t) {
                const Vec<double> weight(terms_[t].weight);
                const double* flux = fluxes + terms_[t].neighbour * chunk;
                NLDIFF_UNROLL
                for (int k = 0; k < chunk_vectors; ++k)
                    sums[k] = xsimd::fma(weight, load(flux + k * width), sums[k]);
            }
            NLDIFF_UNROLL
            for (int k = 0; k < chunk_vectors; ++k)
                store(&bounds_[(c * cuts() + cut) * chunk + k * width], sums[k]);
        }
    }

    // The most that each block may lose, if all of them together may lose `budget`. It comes from a
    // histogram of what each further cut adds, by the loss at that cut.
    double limit_for_blocks(double budget, Index deepest) const {
        const double even_share = budget / static_cast<double>(volume(frame_.blocks));
        if (!(even_share > 0 && budget < infinity)) return 0;
        // The bits of a positive number are nearly its logarithm. Four bins make an octave.
        constexpr unsigned bin_shift = mantissa_bits<double> - 2;
        const auto bits = [](double value) {
            std::uint64_t pattern = 0;
            std::memcpy(&pattern, &value, sizeof pattern);
            return pattern;
        };
        const auto bin_of = [&](double loss) {
            return (bits(loss) - bits(even_share)) >> bin_shift;
        };
        struct Bin {
            double added = 0;
            double largest = 0;
        };
        std::vector<Bin> bins(bin_of(budget) + 1);
        double total = 0;
        for (Index row = 0; row < rows(); ++row) {
            for (Index x = 0; x < frame_.blocks[2]; ++x) {
                const Losses lost = losses(row, x);
                Index cut = deepest;
                for (; cut > 0 && !(lost[cut] <= even_share); --cut) {
                    const double loss = lost[cut];
                    if (!(loss <= budget)) continue;
                    Bin& bin = bins[bin_of(loss)];
                    bin.added += loss - lost[cut - 1];
                    bin.largest = std::max(bin.largest, loss);
                }
                total += lost[cut];
            }
        }
        double limit = even_share;
        for (const Bin& bin : bins) {
            total += bin.added;
            if (total > budget) break;
            limit = std::max(limit, bin.largest);
        }
        return limit;
    }

    Pruning frame_;  // with no cuts chosen
    Index3 reach_;   // in blocks
    Index3 padded_;
    Index chunks_;
    Buffer<double> lo_, hi_;     // the range of each block, with empty ones around them
    Buffer<double> bounds_;      // by the chunk, the cut, and the block
    std::vector<Index> shifts_;  // from a block to each neighbour, in the padded arrays
    std::vector<Term> terms_;
    std::array<Index, most_cuts> term_ends_{};
    std::array<double, most_cuts> kept_{};
};

}  // namespace nldiff::detail
