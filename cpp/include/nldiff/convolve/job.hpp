// What every method of convolution takes. Each gives the sum of w(x - y) signal(y) over the cells
// y, for weights of any sign and symmetry.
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

// The cells of row i of a region from x on, but no more than `most`.
inline Segment row_of(const Region& cells, Index i, Index x = 0,
                      Index most = std::numeric_limits<Index>::max()) {
    return {cells.lo[0] + i / cells.extent(1), cells.lo[1] + i % cells.extent(1), cells.lo[2] + x,
            std::min(most, cells.extent(2) - x)};
}

template <class Visit>
void for_each_index(const Region& region, const Visit& visit) {
    region.for_each_row([&](Index z, Index y) {
        for (Index x = region.lo[2]; x < region.hi[2]; ++x) visit(Index3{z, y, x});
    });
}

inline Index3 opposite(const Index3& a) { return {-a[0], -a[1], -a[2]}; }

inline Region moved(Region region, const Index3& by) {
    for (int a = 0; a < 3; ++a) {
        region.lo[a] += by[a];
        region.hi[a] += by[a];
    }
    return region;
}

// The offsets of the first and the last weight along an axis that are not zero, if any is.
inline std::pair<Index, Index> non_zero_offsets(const std::vector<double>& weights) {
    Index first = 0;
    Index last = ssize(weights) - 1;
    while (first < last && weights[first] == 0) ++first;
    while (first < last && weights[last] == 0) --last;
    return {first - ssize(weights) / 2, last - ssize(weights) / 2};
}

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
    const bool inside = z >= 0 && z < shape[0] && y >= 0 && y < shape[1];
    const Index first = std::clamp<Index>(0, lo, hi);
    const Index last = inside ? std::clamp(shape[2], first, hi) : first;
    const Index c = signal.channels;
    std::fill(line, line + (first - lo) * c, T(0));
    if (first < last) signal.produce({z, y, first, last - first}, line + (first - lo) * c);
    std::fill(line + (last - lo) * c, line + (hi - lo) * c, T(0));
}

// A layout may leave out the periodic copies beyond its target. This is the layout with them, as
// the methods expect it. The copies are never stored: they are produced from their originals.
class PeriodicCopies {
  public:
    PeriodicCopies(const Layout& stored, const Index3& radius)
        : stored_(stored.shape), layout_(stored) {
        for (int a = 0; a < 3; ++a) {
            if (stored.wraps[a] && stored.target.extent(a) == stored.shape[a])
                added_[a] = radius[a];
            layout_.shape[a] += 2 * added_[a];
        }
        layout_.target = moved(stored.target, added_);
    }

    const Layout& layout() const { return layout_; }
    bool any() const { return added_ != Index3{}; }

    // The signal over layout(). It refers to this object and to `signal`.
    template <class T>
    Signal<T> of(const Signal<T>& signal) const {
        const auto produce = [this, &signal](const Segment& cells, T* values) {
            Segment part{original(0, cells.z), original(1, cells.y), original(2, cells.x), 0};
            for (Index done = 0; done < cells.count; done += part.count, part.x = 0) {
                part.count = std::min(cells.count - done, stored_[2] - part.x);
                signal.produce(part, values + done * signal.channels);
            }
        };
        const auto consume = [this, &signal](const Segment& cells, const T* sums, T noise) {
            signal.consume(
                {cells.z - added_[0], cells.y - added_[1], cells.x - added_[2], cells.count}, sums,
                noise);
        };
        return {signal.channels, produce, consume};
    }

  private:
    Index original(int axis, Index cell) const {
        const Index i = cell - added_[axis];
        return i >= 0 && i < stored_[axis] ? i : wrap(i, stored_[axis]);
    }

    Index3 stored_;
    Layout layout_;
    Index3 added_{};  // on each side
};

}  // namespace nldiff::detail
