// Lattices of equal boxes of cells, and the magnitudes of the values in each box.
#pragma once

#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// Box i of a lattice covers the cells from i * side on, along each axis; i may be negative.
inline Region cells_of(const Index3& box, const Index3& side) {
    return moved(whole(side), {box[0] * side[0], box[1] * side[1], box[2] * side[2]});
}

// The boxes that hold any of these cells.
inline Region boxes_over(const Region& cells, const Index3& side) {
    const auto box_of = [&](int a, Index cell) { return (cell - wrap(cell, side[a])) / side[a]; };
    Region boxes;
    for (int a = 0; a < 3; ++a) {
        boxes.lo[a] = box_of(a, cells.lo[a]);
        boxes.hi[a] = box_of(a, cells.hi[a] - 1) + 1;
    }
    return boxes;
}

// How many boxes of the finer lattice lie along each axis of a box of the coarser.
inline Index3 ratio(const Index3& coarse, const Index3& fine) {
    return {coarse[0] / fine[0], coarse[1] / fine[1], coarse[2] / fine[2]};
}

inline Index3 difference(const Index3& a, const Index3& b) {
    return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
}

// A value for each box of a region of boxes.
template <class Value>
struct BoxMap {
    BoxMap() = default;
    explicit BoxMap(const Region& region, const Value& value = {})
        : boxes(region), values(region.size(), value) {}

    bool holds(const Index3& box) const { return !single_cell(box).within(boxes).empty(); }
    Index place(const Index3& box) const { return boxes.offset(box[0], box[1], box[2]); }
    Value& operator[](const Index3& box) { return values[place(box)]; }
    const Value& operator[](const Index3& box) const { return values[place(box)]; }
    Value at_or_zero(const Index3& box) const { return holds(box) ? (*this)[box] : Value{}; }

    Region boxes;
    std::vector<Value> values;
};

// What is known of the absolute values in a box.
struct Magnitudes {
    double least = 0;
    double largest = 0;
    double total = 0;
};

// The magnitudes of several boxes together. Those beyond the map hold zeros.
inline Magnitudes joined(const BoxMap<Magnitudes>& map, const Region& boxes) {
    Magnitudes all{infinity, 0, 0};
    for_each_index(boxes, [&](const Index3& box) {
        const Magnitudes one = map.at_or_zero(box);
        all = {std::min(all.least, one.least), std::max(all.largest, one.largest),
               all.total + one.total};
    });
    return all;
}

// The map for a lattice whose boxes each take `parts` of these.
inline BoxMap<Magnitudes> coarsened(const BoxMap<Magnitudes>& fine, const Index3& parts) {
    BoxMap<Magnitudes> coarse(boxes_over(fine.boxes, parts));
    for_each_index(coarse.boxes,
                   [&](const Index3& box) { coarse[box] = joined(fine, cells_of(box, parts)); });
    return coarse;
}

// Measures the boxes over `cells`, whose side along x is whole vectors. fill(segment, values) gives
// the values of part of a row, with zeros beyond `cells`.
inline BoxMap<Magnitudes> measure(const Region& cells, const Index3& side,
                                  const std::function<void(const Segment&, double*)>& fill,
                                  const Executor& executor) {
    BoxMap<Magnitudes> map(boxes_over(cells, side));
    constexpr Index boxes_at_once = 128;
    const Tiling strips(map.boxes, {1, 1, boxes_at_once});
    executor.for_each(strips.size(), [&](Index i) {
        const Region boxes = strips[i];
        Region strip = cells_of(boxes.lo, side);
        strip.hi[2] = boxes.hi[2] * side[2];
        const Index rows = side[0] * side[1];
        const Index pitch = padded_pitch<double>(strip.extent(2));
        Buffer<double> values(rows * pitch);
        for (Index row = 0; row < rows; ++row) fill(row_of(strip, row), &values[row * pitch]);
        Magnitudes* out = &map[boxes.lo];
        for (Index first = 0; first < strip.extent(2); first += side[2]) {
            Vec<double> least(infinity);
            Vec<double> largest(0);
            Vec<double> total(0);
            for (Index row = 0; row < rows; ++row) {
                for (Index x = first; x < first + side[2]; x += lanes<double>) {
                    const Vec<double> magnitude = xsimd::abs(load(&values[row * pitch + x]));
                    least = xsimd::min(least, magnitude);
                    largest = xsimd::max(largest, magnitude);
                    total += magnitude;
                }
            }
            *out++ = {xsimd::reduce_min(least), xsimd::reduce_max(largest),
                      xsimd::reduce_add(total)};
        }
    });
    return map;
}

}  // namespace nldiff::detail
