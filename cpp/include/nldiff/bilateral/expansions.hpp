// The filter tile by tile, each by the cheapest of harmonics, landmarks and the pair sum. A tile
// holds fewer colours than the image, so its expansion is shorter. Each keeps to `tol` by itself.
#pragma once

#include "nldiff/bilateral/plan.hpp"

namespace nldiff::detail {

template <class T>
class ExpandedFilter {
  public:
    explicit ExpandedFilter(const TilePlan& plan) : plan_(&plan), blur_(plan.blur()) {}

    // Filters tiles on this thread until none is left.
    NLDIFF_COLD void run(std::atomic<Index>& next, const Executor& executor) const {
        typename FilterTile<T>::Scratch scratch;
        for (Index i = next++; i < plan_->tiles(); i = next++) {
            FilterTile<T> tile(plan_->job(), blur_, plan_->shape(i), scratch, executor);
            const Region& cells = tile.shape().target;
            const double budget = plan_->pairs().cycles(cells);
            if (!by_words(tile, budget) && !by_harmonics(tile, budget) &&
                !by_landmarks(tile, budget))
                plan_->pairs().run_tile(cells, executor);
        }
    }

  private:
    static constexpr double retry_margin = 30;  // A second series is this much more accurate.
    // The bounds are worth a look once the mean of r^2 is this many times tol.
    static constexpr double promising_residual = 2.5;
    // A series is long if it costs more than this many landmarks.
    static constexpr double long_series = 80;

    // Writes the tile, unless the exact sums that its bounds ask for take more than `cycles`.
    bool finish_within(FilterTile<T>& tile, double cycles) const {
        const auto verdict = tile.judge();
        if (plan_->exact_cycles(verdict.cells) > cycles) return false;
        tile.finish(verdict);
        return true;
    }

    bool by_words([[maybe_unused]] FilterTile<T>& tile, [[maybe_unused]] double budget) const {
#if defined(NLDIFF_WORDS)
        if constexpr (std::is_same_v<T, float>) {
            const double width = tile.range(0).width();
            const Index fewest = plan_->word_terms(tile.shape(), width, budget);
            const Index most = std::min(fewest + 1, FittedSeries::most_terms);
            for (Index terms = fewest; fewest > 0 && terms <= most; ++terms) {
                const FittedSeries series(width / plan_->job().sigma_range(), terms);
                WordHarmonics(tile, plan_->word_blur(), series).run();
                const double again = terms < most ? plan_->word_cycles(tile.shape(), terms + 1)
                                                  : plan_->series_cycles(tile.shape(), terms + 2);
                if (finish_within(tile, std::min(again, budget))) return true;
                if (again > budget) break;
            }
        }
#endif
        return false;
    }

    bool by_harmonics(FilterTile<T>& tile, double budget) const {
        const TileShape& shape = tile.shape();
        // A long series mostly spans the gap to a few outliers, which landmarks leap.
        const double most = std::min(budget, plan_->feature_cycles(shape, long_series));
        for (const double factor : {1.0, retry_margin}) {
            const auto series = plan_->series_within(shape, tile.range(0).width(), factor, most);
            if (!series) return false;
            Harmonics<T>(tile, *series).run();
            const double again = plan_->series_cycles(shape, series->terms() + 2);
            if (finish_within(tile, factor == 1 ? again : budget)) return true;
        }
        return false;
    }

    bool by_landmarks(FilterTile<T>& tile, double budget) const {
        const FilterJob& job = plan_->job();
        for (Index c = 0; c < job.values(); ++c) {
            // Round-off goes with the largest value, which may be a marker for missing data.
            if (tile.blur_round_off() * tile.value_range(c).width() * tile.strictness(c) > 1)
                return false;
        }
        const TileShape& shape = tile.shape();
        if (plan_->expected_rank(shape, budget) == infinity) return false;
        // What is spent is lost either way, so an attempt may run over the budget.
        const double most = plan_->affordable_rank(shape, 2 * budget);
        constexpr Index block = landmark_block;
        Landmarks<T> landmarks(tile);
        for (;;) {
            const Index step =
                std::clamp(landmarks.rank() / (3 * block), Index{1}, Index{4}) * block;
            const bool grew = landmarks.extend(step);
            const auto rank = static_cast<double>(landmarks.rank());
            const double next = rank + static_cast<double>(step);
            const bool is_last = !grew || next > most;
            if (!is_last && landmarks.mean_residual() > promising_residual * job.tol()) continue;
            landmarks.bound();
            // Another step would spare about half of the exact sums.
            const double another =
                plan_->landmark_cycles(shape, next + block) - plan_->landmark_cycles(shape, rank);
            if (finish_within(tile, is_last ? budget : 2 * another)) return true;
            if (is_last) return false;
        }
    }

    const TilePlan* plan_;
    TileBlur<T> blur_;
};

NLDIFF_COLD inline void run_bilateral(const FilterJob& job, const Executor& executor) {
    const FlushSubnormals mode;
    const BilateralPairSum pairs(job);
    constexpr double least_tol = 1e-12;  // Below this, round-off fails every expansion.
    if (job.tol() < least_tol) return pairs.run(executor);
    const bool is_single = job.suits_float();
    const TilePlan plan(job, pairs, is_single ? sizeof(float) : sizeof(double));
    const Index threads = plan.threads(executor);
    if (threads == 0) return pairs.run(executor);
    std::atomic<Index> next{0};
    executor.for_each(threads, [&](Index) {
        if (is_single) return ExpandedFilter<float>(plan).run(next, executor);
        ExpandedFilter<double>(plan).run(next, executor);
    });
}

}  // namespace nldiff::detail
