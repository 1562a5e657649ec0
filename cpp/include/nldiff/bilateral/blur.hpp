// The spatial sum over a plane of one tile: from the tile with its halo to the tile itself.
#pragma once

#include "nldiff/bilateral/axis_blur.hpp"
#include "nldiff/convolve/transpose.hpp"

namespace nldiff::detail {

// Planes are arrays over the source or over the target, in rows of whole vectors.
template <class T>
struct TileShape {
    TileShape(const FilterJob& job, const Region& tile)
        : target(tile),
          source(tile.grown(job.radius()).within(whole(job.shape()))),
          target_pitch(round_up(target.extent(2), lanes<T>)),
          source_pitch(round_up(source.extent(2), lanes<T>)),
          target_size(target.extent(0) * target.extent(1) * target_pitch),
          source_size(source.extent(0) * source.extent(1) * source_pitch) {}

    Index skipped(int axis) const { return target.lo[axis] - source.lo[axis]; }
    Index in_source(Index z, Index y, Index x) const {
        return ((z - source.lo[0]) * source.extent(1) + y - source.lo[1]) * source_pitch + x -
               source.lo[2];
    }

    // visit(t, s) for each vector of the target, with its places in both kinds of plane. Lanes
    // beyond the target's rows see other cells of the source, or up to a vector beyond it.
    template <class Visit>
    NLDIFF_INLINE void for_each_vector(const Visit& visit) const {
        const Index pitch = target_pitch;
        Index t = 0;
        for (Index z = target.lo[0]; z < target.hi[0]; ++z) {
            for (Index y = target.lo[1]; y < target.hi[1]; ++y, t += pitch) {
                const Index s = in_source(z, y, target.lo[2]);
                for (Index x = 0; x < pitch; x += lanes<T>) visit(t + x, s + x);
            }
        }
    }

    Region target;
    Region source;
    Index target_pitch;
    Index source_pitch;
    Index target_size;
    Index source_size;
};

template <class T>
class TileBlur {
  public:
    struct Scratch {
        Buffer<T> slab, rows, line, columns, state, zeros;
    };

    TileBlur(const FilterJob& job, double most_error)
        : axes_{AxisBlur<T>(job, 0, most_error), AxisBlur<T>(job, 1, most_error),
                AxisBlur<T>(job, 2, most_error)} {}

    // The sum of the errors of the weights, as a share of their sum.
    double error() const {
        return (1 + axes_[0].error()) * (1 + axes_[1].error()) * (1 + axes_[2].error()) - 1;
    }

    // As a share of the largest value times the sum of the weights. Sliding keeps old round-off.
    double round_off(const TileShape<T>& tile) const {
        double roundings = direct_roundings;
        for (int a = 0; a < 3; ++a) {
            if (axes_[a].slides())
                roundings += 2 * summation_roundings(static_cast<double>(tile.source.extent(a)));
        }
        return roundings * std::numeric_limits<T>::epsilon();
    }

    double cycles(const TileShape<T>& tile) const {
        auto vectors = static_cast<double>(tile.source_size) / n;
        double total = cost::bilateral::per_plane * vectors;
        for (int a = 0; a < 3; ++a) {
            const double before = vectors;
            vectors *= static_cast<double>(tile.target.extent(a)) /
                       static_cast<double>(tile.source.extent(a));
            total += axes_[a].cycles() * (axes_[a].slides() ? before : vectors);
        }
        return total;
    }

    void apply(const TileShape<T>& tile, const T* in, T* out, Scratch& scratch) const {
        const Index pitch = tile.source_pitch;
        const Index plane = tile.source.extent(1) * pitch;
        const Index rows = tile.target.extent(1);
        // Direct sums go a few planes at a time, which keeps them in the cache for the next passes.
        const Index depth = axes_[0].slides() ? tile.target.extent(0) : ceil_div(n, rows);
        if (scratch.zeros.size() < plane) scratch.zeros = Buffer<T>(plane, 0);
        const T* zeros = scratch.zeros.data();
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
    static constexpr Index widest_strip =
        512;  // The states of sliding sums then fit the first cache.
    static constexpr double direct_roundings = 8;

    void along_x(const TileShape<T>& tile, const T* in, Index rows, T* out, T* state,
                 Scratch& scratch) const {
        const AxisBlur<T>& axis = axes_[2];
        const Index width = tile.source.extent(2);
        const Index pitch = tile.source_pitch;
        if (axis.slides()) {
            T* columns = scratch.columns.reserve(pitch * n);
            T* sums = scratch.line.reserve(tile.target_pitch * n);
            for (Index i = 0; i < rows; i += n) {
                const Index live = std::min(n, rows - i);
                rows_to_lanes(in + i * pitch, pitch, live, pitch, columns);
                axis.across({columns, n, width}, tile.skipped(2), {sums, n, tile.target_pitch}, n,
                            scratch.zeros.data(), state);
                lanes_to_rows(sums, tile.target_pitch, live, out + i * tile.target_pitch,
                              tile.target_pitch);
            }
            return;
        }
        // A row is copied between zeros only if the windows reach beyond it.
        const Index r = axis.radius();
        const Index first = tile.skipped(2);
        const bool is_inside = first >= r && first + tile.target_pitch + r <= pitch;
        T* line = scratch.line.reserve(pitch + 2 * r + n);
        if (!is_inside) std::fill_n(line, pitch + 2 * r + n, T(0));
        for (Index i = 0; i < rows; ++i, in += pitch, out += tile.target_pitch) {
            if (!is_inside) std::copy_n(in, width, line + r);
            axis.along((is_inside ? in : line + r) + first, out, tile.target_pitch);
        }
    }

    std::array<AxisBlur<T>, 3> axes_;
};

}  // namespace nldiff::detail
