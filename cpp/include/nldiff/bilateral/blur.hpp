// The spatial sum over a plane of one tile: from the tile with its halo to the tile itself.
#pragma once

#include "nldiff/bilateral/axis_blur.hpp"
#include "nldiff/bilateral/space.hpp"
#include "nldiff/bilateral/tile_shape.hpp"
#include "nldiff/convolve/transpose.hpp"

namespace nldiff::detail {

// What a blur costs, and how far it is off.
class BlurPlan {
  public:
    BlurPlan(const FilterJob& job, double most_error)
        : axes_{AxisPlan(job, 0, most_error), AxisPlan(job, 1, most_error),
                AxisPlan(job, 2, most_error)} {}

    const AxisPlan& axis(int a) const { return axes_[a]; }

    // The sum of the errors of the weights, as a share of their sum.
    double error() const {
        return (1 + axes_[0].error()) * (1 + axes_[1].error()) * (1 + axes_[2].error()) - 1;
    }

    // A blur errs by this many roundings of the largest value times the sum of the weights. A
    // sliding sum adds more, since it carries its round-off along the axis.
    NLDIFF_COLD double roundings(const TileShape& tile) const {
        double roundings = direct_roundings;
        for (int a = 0; a < 3; ++a) {
            if (axes_[a].slides())
                roundings += 2 * summation_roundings(static_cast<double>(tile.source.extent(a)));
        }
        return roundings;
    }

    NLDIFF_COLD double cycles(const TileShape& tile) const {
        double vectors = tile.source_vectors();
        double total = cost::bilateral::per_plane * vectors;
        for (int a = 0; a < 3; ++a) {
            const double before = vectors;
            vectors *= static_cast<double>(tile.target.extent(a)) /
                       static_cast<double>(tile.source.extent(a));
            total += axes_[a].cycles() * (axes_[a].slides() ? before : vectors);
        }
        return total;
    }

  private:
    static constexpr double direct_roundings = 8;

    std::array<AxisPlan, 3> axes_;
};

template <class T>
class TileBlur {
  public:
    struct Scratch {
        Space<T> slab, rows, line, columns, sums, state, zeros;
    };

    explicit TileBlur(const BlurPlan& plan)
        : plan_(&plan),
          axes_{AxisBlur<T>(plan.axis(0)), AxisBlur<T>(plan.axis(1)), AxisBlur<T>(plan.axis(2))} {}

    const BlurPlan& plan() const { return *plan_; }

    NLDIFF_NOINLINE void apply(const TileShape& tile, const T* in, T* out, Scratch& scratch) const {
        const Index pitch = tile.source_pitch;
        const Index plane = tile.source.extent(1) * pitch;
        const Index rows = tile.target.extent(1);
        // Direct sums go a few planes at a time, which keeps them in the cache for the next passes.
        const Index depth = axes_[0].slides() ? tile.target.extent(0) : ceil_div(n, rows);
        const T* zeros = scratch.zeros.zeros(plane);
        const Index strip = std::min(plane, widest_strip);
        T* state = scratch.state.reserve(AxisBlur<T>::state_size(std::max(strip, pitch)));
        for (Index z = 0; z < tile.target.extent(0); z += depth) {
            const Index count = std::min(depth, tile.target.extent(0) - z);
            const T* done = in + (tile.skipped(0) + z) * plane;
            if (axes_[0].radius() > 0) {
                T* slab = scratch.slab.reserve(count * plane);
                for (Index x = 0; x < plane; x += strip) {
                    axes_[0].across({in + x, plane, tile.source.extent(0)}, tile.skipped(0) + z,
                                    {slab + x, plane, count}, std::min(strip, plane - x), zeros,
                                    state);
                }
                done = slab;
            }
            if (axes_[1].radius() > 0) {
                T* slab = scratch.rows.reserve(count * rows * pitch);
                for (Index i = 0; i < count; ++i) {
                    axes_[1].across({done + i * plane, pitch, tile.source.extent(1)},
                                    tile.skipped(1), {slab + i * rows * pitch, pitch, rows}, pitch,
                                    zeros, state);
                }
                done = slab;
            }
            along_x(tile, done, count * rows, out + z * rows * tile.target_pitch, state, scratch);
        }
    }

  private:
    static constexpr Index n = lanes<T>;
    // The states of sliding sums fit the first cache in a strip this wide.
    static constexpr Index widest_strip = 512;

    void along_x(const TileShape& tile, const T* in, Index rows, T* out, T* state,
                 Scratch& scratch) const {
        const AxisBlur<T>& axis = axes_[2];
        const Index width = tile.source.extent(2);
        const Index pitch = tile.source_pitch;
        const Index r = axis.radius();
        const Index first = tile.skipped(2);
        if (axis.slides() && rows == 1) {
            // A single row is cut into a stretch for each lane, and each has its own halo.
            const Index stretch = round_up(ceil_div(tile.target_pitch, n), n);
            const Index length = round_up(stretch + 2 * r, n);
            T* line = scratch.line.reserve((n - 1) * stretch + length);
            std::fill_n(line, (n - 1) * stretch + length, T(0));
            std::copy_n(in, width, line + r - first);
            slide_rows({line, stretch, n}, length, r, {line, stretch, n}, state, scratch);
            std::copy_n(line, tile.target_pitch, out);
            return;
        }
        if (axis.slides()) {
            for (Index i = 0; i < rows; i += n) {
                const Index live = std::min(n, rows - i);
                slide_rows({in + i * pitch, pitch, live}, width, first,
                           {out + i * tile.target_pitch, tile.target_pitch, live}, state, scratch);
            }
            return;
        }
        // A row is copied between zeros only if the windows reach beyond it.
        const bool is_inside = first >= r && first + tile.target_pitch + r <= pitch;
        T* line = scratch.line.reserve(pitch + 2 * r + n);
        if (!is_inside) std::fill_n(line, pitch + 2 * r + n, T(0));
        for (Index i = 0; i < rows; ++i, in += pitch, out += tile.target_pitch) {
            if (!is_inside) std::copy_n(in, width, line + r);
            axis.along((is_inside ? in : line + r) + first, out, tile.target_pitch);
        }
    }

    // Slides along a row in each lane. A row of `in` has `width` cells in whole vectors, and a row
    // of `out` is centred on them from `first` on.
    NLDIFF_NOINLINE void slide_rows(const StridedRows<const T>& in, Index width, Index first,
                                    const StridedRows<T>& out, T* state, Scratch& scratch) const {
        T* columns = scratch.columns.reserve(round_up(width, n) * n);
        T* sums = scratch.sums.reserve(out.pitch * n);
        rows_to_lanes(in.data, in.pitch, in.count, round_up(width, n), columns);
        axes_[2].across({columns, n, width}, first, {sums, n, out.pitch}, n, scratch.zeros.zeros(n),
                        state);
        lanes_to_rows(sums, out.pitch, out.count, out.data, out.pitch);
    }

    const BlurPlan* plan_;
    std::array<AxisBlur<T>, 3> axes_;
};

}  // namespace nldiff::detail
