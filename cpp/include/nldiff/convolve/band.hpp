// A banded matrix that multiplies the rows of an array, blocked in registers.
#pragma once

#include "nldiff/convolve/product.hpp"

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
        apply_rows(0, rows_, in, out, pitch, values);
    }

    // The same for the rows [lo, hi) of the result. `out` starts at lo, a multiple of `height`.
    void apply_rows(Index lo, Index hi, const T* in, T* out, Index pitch, Index values) const {
        for (Index top = lo; top < hi; top += height) {
            const Block& block = blocks_[top / height];
            multiply_block(block, in + block.first * pitch, out + (top - lo) * pitch, pitch, values,
                           std::min(height, hi - top), false);
        }
    }

    // Adds to `out` what the columns [lo, hi) give. `in` starts at lo.
    void add_columns(Index lo, Index hi, const T* in, T* out, Index pitch, Index values) const {
        auto block = std::partition_point(blocks_.begin(), blocks_.end(),
                                          [=](const Block& b) { return b.first + b.count <= lo; });
        for (; block != blocks_.end() && block->first < hi; ++block) {
            const Index top = (block - blocks_.begin()) * height;
            const Index first = std::max(block->first, lo);
            const Block part{first, std::min(block->first + block->count, hi) - first,
                             block->first_weight + (first - block->first) * height};
            multiply_block(part, in + (first - lo) * pitch, out + top * pitch, pitch, values,
                           std::min(height, rows_ - top), true);
        }
    }

  private:
    struct Block {
        Index first;
        Index count;
        Index first_weight;
    };

    void multiply_block(const Block& block, const T* in, T* out, Index pitch, Index values,
                        Index rows, bool adds) const {
        MatrixRows<T, height>{weights_.data() + block.first_weight, 1, height, rows, block.count}
            .multiply({in, pitch}, {out, pitch}, values, adds);
    }

    Index rows_ = 0;
    std::vector<Block> blocks_;
    std::vector<T> weights_;
};

}  // namespace nldiff::detail
