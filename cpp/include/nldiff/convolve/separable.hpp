// Convolution with a separable stencil: one pass per axis, streamed through a ring of planes.
#pragma once

#include "nldiff/convolve/axis_filter.hpp"
#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

template <class T>
class SeparableConvolution {
  public:
    SeparableConvolution(const Stencil& stencil, const Layout& layout, Index channels)
        : filters_{AxisFilter<T>(stencil.factor(0)), AxisFilter<T>(stencil.factor(1)),
                   AxisFilter<T>(stencil.factor(2))},
          layout_(layout),
          radius_{filters_[0].taps() / 2, filters_[1].taps() / 2, filters_[2].taps() / 2},
          channels_(channels) {}

    std::size_t bytes() const {
        return sizeof(*this) +
               (filters_[0].taps() + filters_[1].taps() + filters_[2].taps()) * sizeof(T);
    }

    bool has_box() const { return filters_[0].is_box() || filters_[2].is_box(); }

    double cycles() const {
        const Index3 tile = tile_shape(1);
        auto cells = static_cast<double>(layout_.target.size() * channels_);
        double total = 0;
        for (int a = 0; a < 3; ++a) {
            const double stalls =
                filters_[a].is_box() && channels_ > 1 ? cost::separable::box_stall_factor : 1;
            if (!filters_[a].is_identity())
                total += cells * stalls * filters_[a].cycles() / lanes<T>;
            cells *= static_cast<double>(std::min(tile[a] + 2 * radius_[a], layout_.shape[a])) /
                     static_cast<double>(std::min(tile[a], layout_.shape[a]));
        }
        return total + cost::separable::per_source * cells / lanes<T>;
    }

    void run(const Signal<T>& signal, const Executor& executor) const {
        const Tiling tiles(layout_.target, tile_shape(executor.threads()));
        executor.for_each(tiles.size(), [&](Index i) { run_tile(tiles[i], signal, executor); });
    }

  private:
    Index ring_planes() const { return 2 * radius_[0] + filters_[0].block(); }

    // Long rows stream best, so tiles shrink only until the ring fits the outer caches, unless
    // their halos would then cost more.
    Index3 tile_shape(int threads) const {
        const Index3 extent = layout_.target.shape();
        const Index planes =
            std::min(ring_planes(), layout_.shape[0]) + std::min(filters_[0].block(), extent[0]);
        const Index cell_bytes = planes * channels_ * Index{sizeof(T)};
        const Index most_bytes = std::max<Index>(16 << 20, 4 * volume(layout_.shape));
        const Index least_x = std::max(3 * radius_[2], 2048 / (channels_ * Index{sizeof(T)}));
        Index3 tile = extent;
        for (;;) {
            const Index bytes = tile[1] * tile[2] * cell_bytes;
            const bool must = bytes > most_bytes && tile[1] * tile[2] > 1024;
            const bool cut_y = tile[1] >= std::max<Index>(12 * radius_[1], 2);
            const bool cut_x = tile[2] >= 2 * least_x;
            if (!must && (bytes <= (planes > 2 ? 4 << 20 : 256 << 10) || (!cut_y && !cut_x))) break;
            const int axis = cut_x || (!cut_y && tile[2] >= tile[1]) ? 2 : 1;
            tile[axis] = ceil_div(tile[axis], 2);
        }
        tile[2] = std::min(round_up(tile[2], channels_ == 1 ? lanes<T> : tap_block), extent[2]);
        // Cuts between whole blocks along z change no sum, so these may follow the threads.
        const Index tiles = Tiling(layout_.target, tile).size();
        const Index parts = tiles >= 4 * Index{threads} ? 1 : threads / std::gcd(tiles, threads);
        const Index planes_each = std::max(ceil_div(extent[0], parts), radius_[0]);
        tile[0] = std::min(round_up(planes_each, filters_[0].block()), extent[0]);
        return tile;
    }

    // The buffers of one tile.
    struct Work {
        Region tile;
        Region source;
        Index values = 0;  // in a row
        Index pitch = 0;
        Buffer<T> line, plane, zeros, scratch;
        std::vector<const T*> rows;
    };

    void filter_row(Work& work, Index z, Index y, const Signal<T>& signal, T* out) const {
        const Region& tile = work.tile;
        produce_padded(signal, layout_.shape, z, y, tile.lo[2] + filters_[2].first(),
                       tile.hi[2] + filters_[2].last(), work.line.data());
        filters_[2].along(work.line.data(), tile.extent(2), channels_, out, work.scratch.data());
    }

    // The x and y passes over plane z.
    void filter_plane(Work& work, Index z, const Signal<T>& signal, T* out) const {
        const Region& tile = work.tile;
        const Region& source = work.source;
        T* along_x = filters_[1].is_identity() ? out : work.plane.data();
        for (Index y = source.lo[1]; y < source.hi[1]; ++y) {
            filter_row(work, z, y, signal, along_x + (y - source.lo[1]) * work.pitch);
        }
        if (filters_[1].is_identity()) return;
        filter_across(work, 1, tile.lo[1], tile.extent(1), out,
                      [&](Index y) { return along_x + (y - source.lo[1]) * work.pitch; });
    }

    // Outputs [start, start + count) along an axis, from the source rows row(i).
    template <class Row>
    void filter_across(Work& work, int axis, Index start, Index count, T* out,
                       const Row& row) const {
        const Index top = start + filters_[axis].first();
        const Index bottom = start + count + filters_[axis].last();
        const Index first = std::clamp(work.source.lo[axis], top, bottom);
        const Index last = std::clamp(work.source.hi[axis], first, bottom);
        work.rows.assign(count + 2 * radius_[axis] + tap_block, work.zeros.data());
        for (Index i = first; i < last; ++i) work.rows[i - top] = row(i);
        filters_[axis].across(work.rows.data(), first - top, last - top, count, work.values, out,
                              work.pitch, work.scratch.data());
    }

    // A shifted kernel may see no cell at all. One plane or row of zeros then stands for the
    // source.
    Region source_of(const Region& tile) const {
        Region source;
        for (int a = 0; a < 3; ++a) {
            const Index end = tile.hi[a] + filters_[a].last();
            source.lo[a] = std::min(std::max<Index>(tile.lo[a] + filters_[a].first(), 0), end - 1);
            source.hi[a] = std::max(std::min(end, layout_.shape[a]), source.lo[a] + 1);
        }
        return source;
    }

    void run_tile(const Region& tile, const Signal<T>& signal, const Executor& executor) const {
        const Index slack = RowBlocks<T>(channels_).slack();
        Work work;
        work.tile = tile;
        work.source = source_of(tile);
        work.values = tile.extent(2) * channels_;
        work.pitch = padded_pitch<T>(work.values + slack);
        work.line = Buffer<T>(work.values + 2 * radius_[2] * channels_ + slack, 0);
        work.plane = Buffer<T>(work.source.extent(1) * work.pitch);
        Index scratch = 0;
        for (const auto& f : filters_) scratch = std::max(scratch, f.scratch_size(tile.extent(2)));
        work.scratch = Buffer<T>(scratch);

        if (filters_[0].is_identity() && filters_[1].is_identity()) {
            tile.for_each_row([&](Index z, Index y) {
                filter_row(work, z, y, signal, work.plane.data());
                signal.consume({z, y, tile.lo[2], tile.extent(2)}, work.plane.data(), 0);
                executor.checkpoint();
            });
            return;
        }

        work.zeros = Buffer<T>(work.pitch, 0);
        const Index slots = std::min(ring_planes(), work.source.extent(0));
        const Index plane_size = padded_pitch<T>(tile.extent(1) * work.pitch);
        Buffer<T> ring(slots * plane_size);
        std::vector<T*> places(work.source.extent(0));  // of each plane of the source
        for (Index z = 0; z < ssize(places); ++z)
            places[z] = z < slots ? &ring[z * plane_size] : places[z - slots];
        const auto slot = [&](Index z) { return places[z - work.source.lo[0]]; };
        const Index block = std::min(filters_[0].block(), tile.extent(0));
        Buffer<T> sums(block * work.pitch);
        Pacer pacer(executor);
        Index filled = work.source.lo[0];
        for (Index z = tile.lo[0]; z < tile.hi[0]; z += block) {
            const Index count = std::min(block, tile.hi[0] - z);
            for (; filled < std::min(z + count + filters_[0].last(), work.source.hi[0]); ++filled) {
                filter_plane(work, filled, signal, slot(filled));
                pacer.add(work.plane.size() * (8 + radius_[2] / 4));
            }
            for (Index y = 0; y < tile.extent(1); ++y) {
                filter_across(work, 0, z, count, sums.data(),
                              [&](Index plane) { return slot(plane) + y * work.pitch; });
                for (Index i = 0; i < count; ++i) {
                    signal.consume({z + i, tile.lo[1] + y, tile.lo[2], tile.extent(2)},
                                   &sums[i * work.pitch], 0);
                }
                pacer.add(sums.size() * (8 + radius_[0] / 4));
            }
        }
    }

    std::array<AxisFilter<T>, 3> filters_;
    Layout layout_;
    Index3 radius_;  // half the width of each filter
    Index channels_;
};

}  // namespace nldiff::detail
