// The filter tile by tile, each by the cheapest of harmonics, landmarks and the pair sum. A tile
// holds fewer colours than the image, so its expansion is shorter. Each keeps to `tol` by itself.
#pragma once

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
        const double budget = pair_cycles_ * static_cast<double>(shape.target.size()) -
                              cost::bilateral::per_tile_plane *
                                  static_cast<double>(job_->planes() * shape.source_size) /
                                  lanes<T>;
        double planes = cost::bilateral::landmarks_per_guide * static_cast<double>(job_->guides());
        double cycles = Landmarks<T>::cycles(*job_, shape, blur, 0, planes);
        const double width = cost::bilateral::share_of_range * job_->range(0).width();
        if (const auto series = series_within(width, margin(), blur, std::min(cycles, budget))) {
            cycles = blurs_per_harmonic(*job_) * blur * static_cast<double>(series->terms());
            planes = 0;
        }
        if (cycles > budget) return false;

        // Each thread holds a tile, so memory may limit their number.
        planes = 2 * planes + static_cast<double>(fixed_planes + 3 * job_->planes());
        const double threads =
            most_bytes() / (planes * sizeof(T) * static_cast<double>(shape.source_size));
        const Executor executor = all_threads.for_cost(
            std::min(cycles * static_cast<double>(tiles_.size()), threads * cost::thread));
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
    static constexpr double promising_residual = 3;
    static constexpr double passing_residual = 1;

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
    double margin() const { return std::max(2.0, std::pow(job_->total_weight(), 0.25)); }

    std::optional<CosineSeries> series_within(double width, double margin, double blur,
                                              double cycles) const {
        if (job_->guides() > 1) return std::nullopt;
        const double most =
            std::min<double>(cycles / (blurs_per_harmonic(*job_) * blur), most_harmonics);
        return shortest_series(*job_, width, margin, most);
    }

    double exact_cycles(const typename FilterTile<T>::Verdict& verdict) const {
        return verdict.cells * cost::bilateral::lone_cell_factor * pair_cycles_;
    }

    bool by_harmonics(FilterTile<T>& tile, double budget) const {
        const double blur = tile.blur_cycles();
        // A long series mostly spans the gap to a few outliers, which landmarks leap.
        const double landmarks = Landmarks<T>::cycles(*job_, tile.shape(), blur, 0,
                                                      4 * cost::bilateral::landmarks_per_guide);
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
        const auto cycles = [&](double first, double last) {
            return Landmarks<T>::cycles(*job_, tile.shape(), tile.blur_cycles(), first, last);
        };
        constexpr Index block = Landmarks<T>::block;
        if (cycles(0, 4 * block) > budget) return false;
        for (Index c = 0; c < job_->values(); ++c) {
            // Round-off goes with the largest value, which may be a marker for missing data.
            if (tile.blur_round_off() * tile.value_range(c).width() * tile.strictness(c) > 1)
                return false;
        }
        const double most =
            most_bytes() / static_cast<double>(sizeof(T) * tile.shape().source_size);
        Landmarks<T> landmarks(tile);
        for (;;) {
            const Index step = landmarks.rank() < 8 * block ? 2 * block : 4 * block;
            const double before = landmarks.mean_residual();
            const bool grew = landmarks.extend(step);
            const auto rank = static_cast<double>(landmarks.rank());
            const double next = rank + static_cast<double>(step);
            const double residual = landmarks.mean_residual();
            const bool is_last = !grew || next > most || cycles(0, next) > budget;
            if (is_last || residual < promising_residual * job_->tol()) {
                landmarks.bound();
                const auto verdict = tile.judge();
                // Another step would spare about half of the exact sums.
                if (exact_cycles(verdict) < (is_last ? budget : 2 * cycles(rank, next))) {
                    tile.finish(verdict);
                    return true;
                }
                if (is_last) return false;
            } else {
                // The residual falls ever more slowly, so it takes at least this rank.
                const double steps = std::log(residual / (passing_residual * job_->tol())) /
                                     std::log(before / residual);
                if (!(steps >= 0 &&
                      cycles(rank, rank + steps * static_cast<double>(step)) < budget))
                    return false;
            }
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
