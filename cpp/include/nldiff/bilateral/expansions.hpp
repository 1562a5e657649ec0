// The filter tile by tile, each by the cheapest of harmonics, landmarks and the pair sum. A tile
// holds fewer colours than the image, so its expansion is shorter. Each keeps to `tol` by itself.
#pragma once

#include "nldiff/bilateral/forecast.hpp"
#include "nldiff/bilateral/harmonics.hpp"
#include "nldiff/bilateral/landmarks.hpp"
#include "nldiff/bilateral/pair_sum.hpp"

namespace nldiff::detail {

template <class T>
class ExpandedFilter {
  public:
    ExpandedFilter(const FilterJob& job, const BilateralPairSum& pairs)
        : job_(&job),
          pairs_(&pairs),
          blur_(job, blur_share / job.pull()),
          tiles_(whole(job.shape()), tile_shape(job)),
          pair_cycles_(pairs.cycles(whole(job.shape())) /
                       static_cast<double>(volume(job.shape()))) {}

    // Returns false, with nothing done, if the pair sum is expected to be cheaper.
    bool run(const Executor& all_threads) const {
        const TileShape<T> shape(*job_, tiles_[tiles_.size() / 2]);
        const double blur = blur_.cycles(shape);
        const double pairs = pair_cycles_ * static_cast<double>(shape.target.size());
        const double width = cost::bilateral::share_of_range * job_->range(0).width();
        Outlook outlook;
        if (const auto series = series_within(width, margin(), blur, pairs - setup_cycles(shape))) {
            outlook.share =
                blurs_per_harmonic(*job_) * blur * static_cast<double>(series->terms()) / pairs;
        } else {
            outlook = landmark_outlook(all_threads);
        }
        if (outlook.share >= 1) return false;

        // Each thread holds a tile, so memory may limit their number.
        const double planes = outlook.rank + static_cast<double>(fixed_planes + 3 * job_->planes());
        const double threads =
            most_bytes() / (planes * sizeof(T) * static_cast<double>(shape.source_size));
        const Executor executor = all_threads.for_cost(std::min(
            outlook.share * pairs * static_cast<double>(tiles_.size()), threads * cost::thread));
        std::atomic<Index> next{0};
        executor.for_each(std::min<Index>(executor.threads(), tiles_.size()), [&](Index) {
            typename FilterTile<T>::Scratch scratch;
            for (Index i = next++; i < tiles_.size(); i = next++) {
                FilterTile<T> tile(*job_, blur_, tiles_[i], scratch, executor);
                const double exact = pairs_->cycles(tiles_[i]);
                if (!by_harmonics(tile, exact) && !by_landmarks(tile, exact))
                    pairs_->run_tile(tiles_[i], executor);
            }
        });
        return true;
    }

  private:
    // A cell whose norm is the total weight may owe this share of its allowed error to each axis.
    static constexpr double blur_share = 1.0 / 16;
    static constexpr double retry_margin = 30;  // A second series is this much more accurate.
    static constexpr Index most_harmonics = 2000;
    static constexpr Index fixed_planes = 10;
    static constexpr double least_bytes = 400e6;  // Scratch space may take this,
    static constexpr double most_copies = 2.5;    // or this many copies of the image in floats.
    static constexpr Index least_side = 64;
    static constexpr Index least_cells = 8192;
    static constexpr Index radii_per_side = 6;
    static constexpr Index most_landmark_cells = 600000;
    // In units of tol, the mean of r^2 at which bounds are worth a look, and at which they pass.
    static constexpr double promising_residual = 2.5;
    static constexpr double passing_residual = 1.2;
    static constexpr double least_rank = 8;
    static constexpr double most_rank = 256;
    static constexpr double long_series = 80;  // costs as much as this many landmarks
    static constexpr Index sampled_tiles = 29;

    struct Outlook {
        double share = 1;  // of the pair sum's cycles
        double rank = 0;   // the highest that is expected
    };

    // Halos are a modest share of a tile, unless its landmarks' planes would take too much room.
    static Index3 tile_shape(const FilterJob& job) {
        Index3 tile{};
        for (Index radii = radii_per_side; radii >= 2; --radii) {
            for (int a = 0; a < 3; ++a) {
                const Index least =
                    a < 2 ? least_side : std::max(least_side, least_cells / (tile[0] * tile[1]));
                tile[a] = even_part(job.shape()[a], std::max(least, radii * job.radius()[a]),
                                    a == 2 ? 4 * lanes<T> : 1);
            }
            const Region source = whole(tile).grown(job.radius()).within(whole(job.shape()));
            if (job.guides() == 1 || source.size() <= most_landmark_cells) break;
        }
        return tile;
    }

    double most_bytes() const {
        const auto values = static_cast<double>(volume(job_->shape()) * job_->values());
        return std::max(least_bytes, most_copies * sizeof(float) * values);
    }

    // The total weight over the norm that a series allows for. Exact sums are dearer in a wide
    // window, so fewer cells may be left to them.
    double margin() const {
        constexpr double least = 1.4;  // as in a photograph, under a small window
        const double root = std::sqrt(job_->total_weight());
        return std::max(least, std::min(root / 4, std::sqrt(root)));
    }

    std::optional<CosineSeries> series_within(double width, double margin, double blur,
                                              double cycles) const {
        if (job_->guides() > 1) return std::nullopt;
        const double most =
            std::min<double>(cycles / (blurs_per_harmonic(*job_) * blur), most_harmonics);
        return shortest_series(*job_, width, margin, most);
    }

    double setup_cycles(const TileShape<T>& shape) const {
        return cost::bilateral::per_tile_plane *
               static_cast<double>(job_->planes() * shape.source_size) / lanes<T>;
    }

    // With the bounds, which cost about as much as a block of landmarks.
    double landmark_cycles(const TileShape<T>& shape, double rank) const {
        return cost::bilateral::landmark_overrun * Landmarks<T>::cycles(*job_, shape,
                                                                        blur_.cycles(shape), 0,
                                                                        rank + Landmarks<T>::block);
    }

    // The most landmarks that the cycles and the memory allow.
    double affordable_rank(const TileShape<T>& shape, double cycles) const {
        const double most =
            std::min(most_rank, most_bytes() / static_cast<double>(sizeof(T) * shape.source_size));
        double rank = 0;
        while (rank < most && landmark_cycles(shape, rank + 1) < cycles) ++rank;
        return rank;
    }

    // Infinity if landmarks would take more than `cycles`.
    double expected_rank(const TileShape<T>& shape, double cycles) const {
        const double most = affordable_rank(shape, cycles);
        if (most < least_rank) return infinity;
        return forecast_rank(*job_, shape.source, passing_residual * job_->tol(), most);
    }

    // A tile that falls back on the pair sum pays for its halo, so a busy image is better off
    // whole.
    Outlook landmark_outlook(const Executor& executor) const {
        const Index count = std::min(tiles_.size(), sampled_tiles);
        Outlook outlook;
        double tiled = 0;
        double untiled = 0;
        for (Index i = 0; i < count; ++i) {
            executor.checkpoint();
            const TileShape<T> shape(*job_, tiles_[(2 * i + 1) * tiles_.size() / (2 * count)]);
            const double pairs = pairs_->cycles(shape.target);
            const double rank = expected_rank(shape, pairs);
            tiled += setup_cycles(shape) + std::min(landmark_cycles(shape, rank), pairs);
            untiled += pair_cycles_ * static_cast<double>(shape.target.size());
            if (rank < infinity) outlook.rank = std::max(outlook.rank, rank);
        }
        outlook.share = tiled / untiled;
        return outlook;
    }

    double exact_cycles(const typename FilterTile<T>::Verdict& verdict) const {
        return verdict.cells * cost::bilateral::lone_cell_factor * pair_cycles_;
    }

    bool by_harmonics(FilterTile<T>& tile, double budget) const {
        const double blur = tile.blur_cycles();
        // A long series mostly spans the gap to a few outliers, which landmarks leap.
        const double landmarks = Landmarks<T>::cycles(*job_, tile.shape(), blur, 0, long_series);
        for (const double factor : {1.0, retry_margin}) {
            const auto series = series_within(tile.range(0).width(), factor * margin(), blur,
                                              std::min(budget, landmarks));
            if (!series) return false;
            Harmonics<T>(tile, *series).run();
            const auto verdict = tile.judge();
            const double again =
                blurs_per_harmonic(*job_) * blur * static_cast<double>(series->terms() + 2);
            if (exact_cycles(verdict) > (factor == 1 ? again : budget)) continue;
            tile.finish(verdict);
            return true;
        }
        return false;
    }

    bool by_landmarks(FilterTile<T>& tile, double budget) const {
        for (Index c = 0; c < job_->values(); ++c) {
            // Round-off goes with the largest value, which may be a marker for missing data.
            if (tile.blur_round_off() * tile.value_range(c).width() * tile.strictness(c) > 1)
                return false;
        }
        const TileShape<T>& shape = tile.shape();
        if (expected_rank(shape, budget) == infinity) return false;
        // What is spent is lost either way, so an attempt may run over the budget.
        const double most = affordable_rank(shape, 2 * budget);
        constexpr Index block = Landmarks<T>::block;
        Landmarks<T> landmarks(tile);
        for (;;) {
            const Index step =
                std::clamp(landmarks.rank() / (3 * block), Index{1}, Index{4}) * block;
            const bool grew = landmarks.extend(step);
            const auto rank = static_cast<double>(landmarks.rank());
            const double next = rank + static_cast<double>(step);
            const bool is_last = !grew || next > most;
            if (!is_last && landmarks.mean_residual() > promising_residual * job_->tol()) continue;
            landmarks.bound();
            const auto verdict = tile.judge();
            // Another step would spare about half of the exact sums.
            const double another =
                landmark_cycles(shape, next + block) - landmark_cycles(shape, rank);
            if (exact_cycles(verdict) < (is_last ? budget : 2 * another)) {
                tile.finish(verdict);
                return true;
            }
            if (is_last) return false;
        }
    }

    const FilterJob* job_;
    const BilateralPairSum* pairs_;
    TileBlur<T> blur_;
    Tiling tiles_;
    double pair_cycles_;  // for one cell
};

inline void run_bilateral(const FilterJob& job, const Executor& executor) {
    const FlushSubnormals mode;
    const BilateralPairSum pairs(job);
    constexpr double least_tol = 1e-12;  // Below this, round-off fails every expansion.
    if (job.tol() >= least_tol &&
        (job.suits_float() ? ExpandedFilter<float>(job, pairs).run(executor)
                           : ExpandedFilter<double>(job, pairs).run(executor)))
        return;
    pairs.run(executor);
}

}  // namespace nldiff::detail
