// What every method of convolution takes.
#pragma once

#include <functional>

#include "nldiff/detail/field.hpp"
#include "nldiff/detail/parallel.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff::detail {

// Part of a row: the cells (z, y, x) to (z, y, x + count - 1).
struct Segment {
    Index z;
    Index y;
    Index x;
    Index count;
};

// Signals are made and used a row at a time, so that no scheme ever stores its slices. A cell's
// channels lie side by side. Both functions are called from several threads; each cell of the
// target is consumed once, while a cell may be produced more than once.
template <class T>
struct Signal {
    Index channels = 1;  // 1, or a multiple of lanes<T>
    std::function<void(const Segment&, T* values)> produce;
    // `noise` bounds round-off that does not shrink with the nearby values; 0 except in transforms.
    std::function<void(const Segment&, const T* sums, T noise)> consume;
};

// Produces the cells [lo, hi) of a row, with zeros for those beyond the array.
template <class T>
void produce_padded(const Signal<T>& signal, const Index3& shape, Index z, Index y, Index lo,
                    Index hi, T* line) {
    const Index first = std::max<Index>(lo, 0);
    const Index last = std::min(hi, shape[2]);
    const Index c = signal.channels;
    std::fill(line, line + (first - lo) * c, T(0));
    signal.produce({z, y, first, last - first}, line + (first - lo) * c);
    std::fill(line + (last - lo) * c, line + (hi - lo) * c, T(0));
}

}  // namespace nldiff::detail
