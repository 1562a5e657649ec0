// The cells of one tile of the filter, and how its planes lie in memory.
#pragma once

#include "nldiff/bilateral/job.hpp"

namespace nldiff::detail {

// Planes are arrays over the source or over the target, in rows of whole vectors.
struct TileShape {
    TileShape(const FilterJob& job, const Region& tile, Index vector_lanes)
        : target(tile),
          source(tile.grown(job.radius()).within(whole(job.shape()))),
          lane_count(vector_lanes),
          target_pitch(round_up(target.extent(2), lane_count)),
          source_pitch(round_up(source.extent(2), lane_count)),
          target_size(target.extent(0) * target.extent(1) * target_pitch),
          source_size(source.extent(0) * source.extent(1) * source_pitch) {}

    double source_vectors() const {
        return static_cast<double>(source_size) / static_cast<double>(lane_count);
    }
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
        const Index step = lane_count;
        Index t = 0;
        for (Index z = target.lo[0]; z < target.hi[0]; ++z) {
            for (Index y = target.lo[1]; y < target.hi[1]; ++y, t += pitch) {
                const Index s = in_source(z, y, target.lo[2]);
                for (Index x = 0; x < pitch; x += step) visit(t + x, s + x);
            }
        }
    }

    Region target;
    Region source;
    Index lane_count;
    Index target_pitch;
    Index source_pitch;
    Index target_size;
    Index source_size;
};

}  // namespace nldiff::detail
