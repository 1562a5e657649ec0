// A banded matrix that multiplies the rows of an array, blocked in registers.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// `height` rows share their loads; the more their columns overlap, the more that pays.
template <class T, Index height>
class Band {
  public:
    Band() = default;

    // Row i is entry(i, j) for the columns j in [columns(i).first, columns(i).second), else zero.
    template <class Columns, class Entry>
    Band(Index rows, const Columns& columns, const Entry& entry) : rows_(rows) {
        for (Index top = 0; top < rows; top += height) {
            const Index bottom = std::min(top + height, rows);
            const Index first = columns(top).first;
            const Index count = std::max<Index>(columns(bottom - 1).second - first, 0);
            const Index start = ssize(weights_);
            blocks_.push_back({first, count, start});
            weights_.resize(start + count * height);
            for (Index i = top; i < bottom; ++i) {
                const auto [lo, hi] = columns(i);
                for (Index j = lo; j < hi; ++j) {
                    weights_[start + (j - first) * height + i - top] = static_cast<T>(entry(i, j));
                }
            }
        }
    }

    // out = matrix * in, where rows are `pitch` apart and `values` (whole vectors) of each count.
    void apply(const T* in, T* out, Index pitch, Index values) const {
        for (Index b = 0; b < ssize(blocks_); ++b) {
            const Index rows = std::min(height, rows_ - b * height);
            const T* from = in + blocks_[b].first * pitch;
            T* to = out + b * height * pitch;
            for (Index x = 0; x < values;) {
                const Index left = (values - x) / lanes<T>;
                if (left == 1) {
                    x += multiply<1>(blocks_[b], from + x, to + x, pitch, rows);
                } else if (left == 2 || left == 4) {
                    x += multiply<2>(blocks_[b], from + x, to + x, pitch, rows);
                } else {
                    x += multiply<3>(blocks_[b], from + x, to + x, pitch, rows);
                }
            }
        }
    }

  private:
    struct Block {
        Index first;
        Index count;
        Index first_weight;
    };

    template <int width>
    NLDIFF_INLINE Index multiply(const Block& block, const T* in, T* out, Index pitch,
                                 Index rows) const {
        std::array<Vec<T>, height * width> sums;
        NLDIFF_UNROLL
        for (auto& sum : sums) sum = Vec<T>(0);
        const T* weights = weights_.data() + block.first_weight;
        for (Index j = 0; j < block.count; ++j, in += pitch, weights += height) {
            NLDIFF_UNROLL
            for (int i = 0; i < height; ++i) {
                const Vec<T> weight(weights[i]);
                NLDIFF_UNROLL
                for (int v = 0; v < width; ++v) {
                    auto& sum = sums[i * width + v];
                    sum = xsimd::fma(weight, load(in + v * lanes<T>), sum);
                }
            }
        }
        NLDIFF_UNROLL
        for (int i = 0; i < height; ++i) {
            NLDIFF_UNROLL
            for (int v = 0; v < width; ++v) {
                if (i < rows) store(out + i * pitch + v * lanes<T>, sums[i * width + v]);
            }
        }
        return width * lanes<T>;
    }

    Index rows_ = 0;
    std::vector<Block> blocks_;
    std::vector<T> weights_;
};

}  // namespace nldiff::detail
