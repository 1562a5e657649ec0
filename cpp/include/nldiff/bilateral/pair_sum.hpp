// The bilateral filter as a sum over pairs, each weighed once for both of its cells. Rows stream
// through a ring, from the image's own type and back to it.
#pragma once

#include "nldiff/bilateral/fixed_point.hpp"

namespace nldiff::detail {

class BilateralPairSum {
  public:
    NLDIFF_COLD explicit BilateralPairSum(const FilterJob& job) : job_(&job) {
        const double window = job.window();
        if (job.suits_float() && window * single_round_off < longest_float_sum * job.tol()) {
            format_ = fixed_point_format(job, error_share);
            if (!format_) format_ = std::make_unique<FloatFormat<float>>(job, error_share);
            const double spare = spare_weight(job, format_->errors(), error_share);
            find_runs(window > most_sorted ? 0 : least_weight(job, spare));
        } else {
            format_ = std::make_unique<FloatFormat<double>>(job, 0);
            find_runs(0);
        }
    }

    NLDIFF_COLD double cycles(const Region& tile) const {
        // A tile sums all the pairs that cross its faces, and along x those of its halo too.
        const Region source = tile.grown(job_->radius()).within(whole(job_->shape()));
        const Index columns = round_up(source.extent(2), format_->lane_count());
        const auto rows = static_cast<double>(tile.extent(0) * tile.extent(1));
        const auto all_rows = static_cast<double>(source.extent(0) * source.extent(1));
        return static_cast<double>(columns) *
               ((3 * rows + all_rows) / 4 * pairs_ * format_->pair_cycles() +
                all_rows * cost::bilateral::per_value * static_cast<double>(job_->planes()));
    }

    NLDIFF_COLD void run(const Executor& all_threads) const {
        const Region image = whole(job_->shape());
        const Executor executor = all_threads.for_cost(cycles(image));
        const Index3& r = job_->radius();
        Index3 tile{image.extent(0), even_part(image.extent(1), std::max(tile_rows, 8 * r[1])),
                    even_part(image.extent(2), std::max(tile_width, 32 * r[2]))};
        // Cuts along z change no sum, so these may follow the threads. Where halos are small, a
        // thread gets several tiles, so that a slow core does not set the pace.
        if (const Index threads = executor.threads(); threads > 1) {
            const Index fewest = threads / std::gcd(Tiling(image, tile).size(), threads);
            const Index rounds = std::clamp<Index>(tile[0] / (fewest * 32 * (r[0] + 1)), 1, 4);
            tile[0] = std::max(ceil_div(tile[0], fewest * rounds), r[0] / 4);
        }
        const Tiling tiles(image, tile);
        executor.for_each(tiles.size(), [&](Index i) { run_tile(tiles[i], executor); });
    }

    // Filters the cells of one tile, on this thread.
    NLDIFF_COLD void run_tile(const Region& tile, const Executor& executor) const {
        const Region source = tile.grown(job_->radius()).within(whole(job_->shape()));
        Ring ring(source, job_->radius(), *format_);
        format_->load_row(ring.row(Ring::missing), {});
        Pacer pacer(executor);
        Index loaded = source.lo[0];
        for (Index z = source.lo[0]; z < tile.hi[0]; ++z) {
            for (; loaded < std::min(z + job_->radius()[0] + 1, source.hi[0]); ++loaded) {
                for (Index y = source.lo[1]; y < source.hi[1]; ++y) {
                    format_->load_row(ring.row(ring.slot(loaded, y)),
                                      {loaded, y, source.lo[2], source.extent(2)});
                    pacer.add(source.extent(2));
                }
            }
            for (Index y = source.lo[1]; y < source.hi[1]; ++y) {
                const bool is_wanted = has_row(tile, z, y);
                add_pairs(ring, z, y, is_wanted ? source : tile, pacer);
                if (!is_wanted) continue;
                format_->finish_row(ring.row(ring.slot(z, y)), {z, y, tile.lo[2], tile.extent(2)},
                                    tile.lo[2] - source.lo[2]);
            }
        }
    }

  private:
    static constexpr double error_share = 0.98;  // of the allowed error; the rest is for round-off
    // Single precision drops terms from sums much longer than this many times tol / round-off.
    static constexpr double longest_float_sum = 8;
    static constexpr double most_sorted = 1 << 13;  // Wider windows keep all their weights.
    static constexpr Index tile_width = 2048;
    static constexpr Index tile_rows = 32;

    // The offsets (dz, dy, first) to (dz, dy, last).
    struct Run {
        Index dz;
        Index dy;
        Index first;
        Index last;
    };

    static bool has_row(const Region& region, Index z, Index y) {
        return z >= region.lo[0] && z < region.hi[0] && y >= region.lo[1] && y < region.hi[1];
    }

    // The rows of as many planes as one row's pairs reach.
    class Ring {
      public:
        static constexpr Index missing = 0;  // One row stands for all those beyond the source.

        Ring(const Region& source, const Index3& radius, const LaneFormat& format)
            : source_(source),
              planes_(radius[0] + 1),
              stretch_(ceil_div(source.extent(2), format.lane_count())),
              margin_(radius[2] + (format.sweeps_runs() ? run_overshoot : 0)),
              cell_(format.layout().vectors()),
              pitch_(((stretch_ + 2 * margin_) * cell_ + 1) | 1),
              rows_((1 + planes_ * source.extent(1)) * pitch_ * vector_bytes),
              line_(((stretch_ + 2 * margin_) * format.layout().planes + format.lane_count()) *
                        vector_bytes,
                    std::byte{}),
              vectors_(line_.size(), std::byte{}) {}

        // Where a row begins, in vectors.
        Index slot(Index z, Index y) const {
            if (!has_row(source_, z, y)) return missing;
            return (1 + z % planes_ * source_.extent(1) + y - source_.lo[1]) * pitch_;
        }
        LaneRow row(Index slot) {
            return {&rows_[(slot + margin_ * cell_) * vector_bytes], stretch_, margin_,
                    line_.data(), vectors_.data()};
        }

      private:
        Region source_;
        Index planes_;
        Index stretch_;
        Index margin_;
        Index cell_;
        Index pitch_;
        Buffer<std::byte> rows_, line_, vectors_;
    };

    // The forward half of the window, without the weights below `least`.
    void find_runs(double least) {
        const Index3& r = job_->radius();
        const double* along_x = &job_->weights(2)[r[2]];
        for (Index dz = 0; dz <= r[0]; ++dz) {
            for (Index dy = dz == 0 ? 0 : -r[1]; dy <= r[1]; ++dy) {
                const double row = job_->weights(0)[r[0] + dz] * job_->weights(1)[r[1] + dy];
                const auto counts = [&](double weight) { return row * weight >= least; };
                const Index last =
                    std::partition_point(along_x, along_x + r[2] + 1, counts) - along_x - 1;
                const Index first = dz == 0 && dy == 0 ? 1 : -last;
                if (first > last) continue;
                runs_.push_back({dz, dy, first, last});
                pairs_ += static_cast<double>(last - first + 1);
            }
        }
    }

    // Adds a row's pairs with the rows of `partners`, and perhaps with others. Neighbours are
    // grouped by their offsets alone, so the order of a sum does not depend on the tile.
    NLDIFF_NOINLINE void add_pairs(Ring& ring, Index z, Index y, const Region& partners,
                                   Pacer& pacer) const {
        const Index own = ring.slot(z, y);
        const Index cell = format_->layout().vectors();
        const LaneRow row = ring.row(own);
        std::array<Neighbour, std::max(most_neighbours, most_in_run)> neighbours;
        const bool by_runs = format_->sweeps_runs();
        Index count = 0;
        bool is_needed = false;
        const auto flush = [&] {
            if (count % 2 == 1 && !by_runs) neighbours[count++] = {Ring::missing - own, -infinity};
            if (is_needed) format_->sweep(row, neighbours.data(), count);
            pacer.add(count * row.stretch * cell);
            count = 0;
            is_needed = false;
        };
        for (const Run& run : runs_) {
            const Index to_row = ring.slot(z + run.dz, y + run.dy) - own;
            const bool is_partner = has_row(partners, z + run.dz, y + run.dy);
            const double across = job_->log_weight(0, run.dz) + job_->log_weight(1, run.dy);
            const Index most =
                by_runs ? even_part(run.last + 1 - run.first, most_in_run, 4) : most_neighbours;
            for (Index dx = run.first; dx <= run.last; ++dx) {
                neighbours[count++] = {to_row + dx * cell, across + job_->log_weight(2, dx)};
                is_needed |= is_partner;
                if (count == most || (by_runs && dx == run.last)) flush();
            }
        }
        flush();
    }

    const FilterJob* job_;
    std::unique_ptr<LaneFormat> format_;
    std::vector<Run> runs_;
    double pairs_ = 0;  // of one cell
};

}  // namespace nldiff::detail
