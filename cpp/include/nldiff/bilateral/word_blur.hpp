// The spatial sum of a tile in 16-bit integers, for narrow windows.
#pragma once

#include "nldiff/bilateral/job.hpp"
#include "nldiff/bilateral/words.hpp"

namespace nldiff::detail {

// A plane of words covers a tile with its whole halo, and is 0 beyond the image. The sum along any
// axis is then one loop over the plane. What that leaves in the halo is never used.
struct WordLayout {
    static constexpr Index block = 4 * lanes<Word>;  // Loops run on to a whole number of these.
    static constexpr Index band_size = 2048;         // A band this large stays in the first cache.

    WordLayout(const FilterJob& job, const Region& tile)
        : cells(tile.grown(job.radius())),
          pitch(round_up(cells.extent(2), lanes<float>)),
          plane(cells.extent(1) * pitch),
          size(cells.extent(0) * plane),
          guard(round_up(job.radius()[2], block) + block),
          depth(std::max<Index>(band_size / plane, 1)),
          band_room(round_up(depth * plane, block) + guard) {}

    Index at(Index z, Index y, Index x) const {
        return (z - cells.lo[0]) * plane + (y - cells.lo[1]) * pitch + x - cells.lo[2];
    }

    Region cells;
    Index pitch;
    Index plane;
    Index size;
    Index guard;  // Loops may read and write this far beyond either end of their cells.
    Index depth;  // A band has this many planes.
    Index band_room;
};

// The weights along each axis are divided by their sum, so a blur is no larger than its plane.
class WordBlur {
  public:
    NLDIFF_COLD explicit WordBlur(const FilterJob& job) {
        for (int a = 0; a < 3; ++a) {
            const Index radius = job.radius()[a];
            if (radius == 0) continue;
            taps_ += static_cast<double>(radius + 1);
            if (radius > widest) {
                error_ = infinity;
                return;
            }
            const double scale = word_one / sum(job.weights(a));
            double off = 0;
            for (Index k = 0; k <= radius; ++k) {
                const double exact = scale * job.weights(a)[radius + k];
                const double rounded = std::min(std::round(exact), word_one - 1);
                off += (k == 0 ? 1 : 2) * std::abs(rounded - exact);
                weights_[a][k] = static_cast<std::int32_t>(rounded) * 0x10001;
            }
            error_ = (1 + error_) * (1 + off / word_one) - 1;
        }
    }

    // Each result takes this many rounded products.
    double taps() const { return taps_; }
    // The sum of the errors of the weights, as a share of their sum. It is infinite if the window
    // is too wide.
    double error() const { return error_; }

#if defined(NLDIFF_WORDS)
    // Sums along an axis whose cells are `stride` apart. The sum of two values must fit a word.
    NLDIFF_NOINLINE void along(int axis, Index radius, Index stride, const Word* in, Word* out,
                               Index count) const {
        constexpr Index n = lanes<Word>;
        constexpr Index vectors = WordLayout::block / n;
        const auto weight = [weights = weights_[axis].data()](Index k) {
            return xsimd::bitwise_cast<Word>(Vec<std::int32_t>(weights[k]));
        };
        for (const Word* end = in + count; in < end; in += vectors * n, out += vectors * n) {
            std::array<Vec<Word>, vectors> sums;
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v) sums[v] = word_product(weight(0), load(in + v * n));
            const Word* before = in;
            const Word* after = in;
            for (Index k = 1; k <= radius; ++k) {
                before -= stride;
                after += stride;
                NLDIFF_UNROLL
                for (Index v = 0; v < vectors; ++v)
                    sums[v] += word_product(weight(k), load(before + v * n) + load(after + v * n));
            }
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v) store(out + v * n, sums[v]);
        }
    }
#endif

  private:
    static constexpr Index widest = 24;  // Beyond this radius the roundings leave nothing of `tol`.

    // Each weight is there twice, since 32 bits are broadcast by a mere load.
    std::array<std::array<std::int32_t, widest + 1>, 3> weights_{};
    double taps_ = 0;
    double error_ = 0;
};

}  // namespace nldiff::detail
