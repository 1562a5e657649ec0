// Bounds on the flux that each block of cells would lose with each cut of the kernel.
//
// No difference between two blocks exceeds the largest between their ranges. That bounds A, so no
// rare value escapes.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/pairs/block_weights.hpp"
#include "nldiff/range.hpp"

namespace nldiff::detail {

class BlockBounds {
  public:
    // The weights must not be negative. `envelope` replaces each s >= 0 by a bound on |A| up to s.
    BlockBounds(const Stencil& stencil, const Field& field, const RangeKernel::Batch& envelope,
                const Executor& executor)
        : weights_(stencil, field),
          padded_({frame().blocks[0] + 2 * weights_.reach()[0],
                   frame().blocks[1] + 2 * weights_.reach()[1],
                   frame().blocks[2] + weights_.reach()[2]}),
          chunks_(ceil_div(place(rows() - 1, frame().blocks[2]), chunk)),
          lo_(volume(padded_) + chunk, infinity),
          hi_(volume(padded_) + chunk, -infinity),
          bounds_(chunks_ * cuts() * chunk) {
        const Index3& reach = weights_.reach();
        for_each_index(whole(BlockWeights::neighbour_shape(reach)), [&](const Index3& d) {
            shifts_.push_back(flat_index(padded_, d[0] - reach[0], d[1] - reach[1], d[2]));
        });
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
        const Pruning frame = BlockWeights::frame_of(stencil, layout);
        const Index3 reach = BlockWeights::reach_of(stencil, frame);
        const auto neighbours = static_cast<double>(volume(BlockWeights::neighbour_shape(reach)));
        return cost::pruning::per_cell * static_cast<double>(volume(layout.shape)) +
               cost::pruning::per_weight * static_cast<double>(stencil.size()) +
               static_cast<double>(volume(frame.blocks)) * neighbours *
                   (cost::pruning::per_block_pair + envelope_cycles);
    }

    const BlockWeights& weights() const { return weights_; }
    const Pruning& frame() const { return weights_.frame(); }
    Index rows() const { return frame().blocks[0] * frame().blocks[1]; }
    Index cuts() const { return weights_.cuts(); }

    // The bounds of one block, by the cut.
    struct Losses {
        const double* first;
        double operator[](Index cut) const { return first[cut * chunk]; }
    };

    Losses losses(Index row, Index x) const {
        const Index at = place(row, x);
        return {&bounds_[at / chunk * cuts() * chunk + at % chunk]};
    }

    // A bound on the sum of w |A| over the pairs of a block, counted for both cells of each.
    double gross_flux(const Index3& block) const {
        return losses(block[0] * frame().blocks[1] + block[1], block[2])[cuts() - 1];
    }

  private:
    // Blocks are bounded this many at a time, in the order of the padded arrays.
    static constexpr int chunk_vectors = many_registers ? 4 : 6;
    static constexpr Index chunk = chunk_vectors * lanes<double>;

    // The place of a block in the padded arrays, counted from the first block that is no padding.
    Index place(Index row, Index x) const {
        if (frame().blocks[1] == 1) return row * padded_[1] * padded_[2] + x;
        return flat_index(padded_, row / frame().blocks[1], row % frame().blocks[1], x);
    }
    Index first_place() const {
        return flat_index(padded_, weights_.reach()[0], weights_.reach()[1], 0);
    }

    void find_ranges(const Field& field, Index row) {
        Index3 index{row / frame().blocks[1], row % frame().blocks[1], 0};
        const Index start = first_place() + place(row, 0);
        for (; index[2] < frame().blocks[2]; ++index[2]) {
            const Interval range =
                range_of(field, frame().cells_of(index).within(whole(field.shape)));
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
        auto sums = zero_vectors<double, chunk_vectors>();
        for (Index cut = 0; cut < cuts(); ++cut) {
            for (const BlockWeights::Term& term : weights_.terms(cut)) {
                const Vec<double> weight(term.weight);
                const double* flux = fluxes + term.neighbour * chunk;
                NLDIFF_UNROLL
                for (int k = 0; k < chunk_vectors; ++k)
                    sums[k] = xsimd::fma(weight, load(flux + k * width), sums[k]);
            }
            NLDIFF_UNROLL
            for (int k = 0; k < chunk_vectors; ++k)
                store(&bounds_[(c * cuts() + cut) * chunk + k * width], sums[k]);
        }
    }

    BlockWeights weights_;
    Index3 padded_;
    Index chunks_;
    Buffer<double> lo_, hi_;     // the range of each block, with empty ones around them
    Buffer<double> bounds_;      // by the chunk, the cut, and the block
    std::vector<Index> shifts_;  // from a block to each neighbour, in the padded arrays
};

}  // namespace nldiff::detail
