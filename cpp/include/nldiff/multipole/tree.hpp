// The sum of a patch for any A: histograms between far bins, and exact sums between near ones.
#pragma once

#include "nldiff/multipole/far.hpp"
#include "nldiff/multipole/near.hpp"

namespace nldiff::detail::multipole {

template <class T, int order>
class TreeSum {
  public:
    // Chooses the size of leaf at which histograms and exact sums cost the same.
    // A takes `flux_cycles` for one difference in double precision.
    TreeSum(const Patch& patch, const RangeKernel& range, double flux_cycles)
        : patch_(patch), range_(&range), flux_cycles_(flux_cycles) {
        using namespace cost::multipole;
        const auto cells = static_cast<double>(patch.source.size());
        const auto extent = static_cast<double>(patch.source.extent(0));
        const double within_reach = std::min(
            static_cast<double>(2 * patch.gridding.reach(0) + 1) / extent + usual_block, 1.0);
        const bool is_fused = std::is_same_v<T, float> && range.is_power() && range.is_vectorised();
        pair_cycles_ = within_reach * (is_fused ? near_power_per_vector / lanes<T>
                                                : near_per_vector / lanes<T> + flux_cycles);
        leaf_cycles_ =
            static_cast<double>(patch.nodes(0)) *
                (leaf_per_strip / usual_rows + leaf_per_product * order * order * row_vectors()) +
            tests_per_leaf * Fit<order>::points * (test_per_point + flux_cycles);
        const double per_leaf_cell = near_leaves * pair_cycles_;
        leaf_cells_ =
            std::max(std::sqrt(leaf_cycles_ / per_leaf_cell), 2 * cells * row_bytes() / most_bytes);
        const double strips = static_cast<double>(patch.gridding.window(0) - 1) / usual_rows + 1;
        cycles_ = cells * (gather_per_cell + usual_depth * split_per_cell + per_strip * strips +
                           per_moment * order * patch.vectors_per_cell<T>() +
                           leaf_cycles_ / leaf_cells_ + per_leaf_cell * leaf_cells_);
    }

    double cycles() const { return cycles_; }

    static Report describe(Index bins) {
        return report("local histograms of ", bins,
                      " bins on a coarse grid, and exact sums between near values");
    }

    // Returns the number of leaves, or nothing if the sum would cost more than `budget` cycles.
    std::optional<Index> run(const Field& field, Demands demands, double budget, double* out,
                             const Executor& all_threads) const {
        const Executor executor = all_threads.for_cost(cycles_);
        Bins bins(field, patch_.source);
        if (!(bins[0].range.width() > 0)) return 0;
        demands.most_near_pairs = std::pow(leaf_cells_ / usual_fill, 2);
        Pairing<order> pairing(*range_, flux_cycles_, demands);
        const double far_pair_cycles = leaf_cycles_ / far_pairs_per_leaf;
        if (!pairing.find(bins, budget, far_pair_cycles, executor)) return std::nullopt;

        const std::vector<BinPair>& near = pairing.near();
        std::vector<Index> starts{0};
        const double near_cycles = cut_into_tasks(bins, near, starts);
        const Index leaves = (bins.size() + 1) / 2;
        const double far_cycles = far_pair_cycles * static_cast<double>(pairing.far().size());
        if (near_cycles + far_cycles > budget) return std::nullopt;

        // The long tasks come first, so that the short ones even out the threads' loads.
        FarSum<T, order> far(patch_, bins, pairing, strip_rows(bins.size()));
        std::vector<std::optional<NearSums<T>>> parts(starts.size() - 1);
        executor.for_each(far.strips() + ssize(parts), [&](Index task) {
            if (task < far.strips()) return far.add_strip(task, executor);
            const Index k = task - far.strips();
            parts[k] = NearSum<T>(patch_.gridding, *range_, demands.flux_scale, bins)
                           .run(&near[starts[k]], starts[k + 1] - starts[k], executor);
        });
        T* sums = far.join_strips();
        for (const auto& part : parts) {
            if (part) part->add_to(bins, sums);
        }
        executor.for_each_part(bins[0].count, [&](Index first, Index count) {
            patch_.write(bins.cells() + first, sums + first, count, out);
        });
        return leaves;
    }

  private:
    // What the tree is usually like at a cusp. A leaf is near itself and two or three others.
    static constexpr double near_leaves = 2;
    static constexpr double usual_block = 0.35;  // its extent along z, over that of the patch
    static constexpr double far_pairs_per_leaf = 4.5;
    static constexpr double tests_per_leaf = 12;
    static constexpr double usual_depth = 9;
    static constexpr double usual_rows = 8;     // in a strip
    static constexpr double usual_fill = 0.62;  // a leaf's size over that at which it is split
    static constexpr double most_bytes = 32e6;  // of one strip's moments

    double row_vectors() const {
        return static_cast<double>(patch_.nodes(1) * ceil_div(patch_.nodes(2), lanes<T>));
    }
    double row_bytes() const { return row_vectors() * order * sizeof(Vec<T>); }

    Index strip_rows(Index bins) const {
        constexpr Index fewest_strips = 4;  // for threads to share
        constexpr double most_rows = 10;
        const double fitting = most_bytes / (static_cast<double>(bins) * row_bytes());
        const auto rows = static_cast<Index>(std::clamp(fitting, 1.0, most_rows));
        return ceil_div(patch_.nodes(0), std::max(ceil_div(patch_.nodes(0), rows), fewest_strips));
    }

    // Appends the end of each task to `starts`, and returns the cycles of them all.
    double cut_into_tasks(const Bins& bins, const std::vector<BinPair>& near,
                          std::vector<Index>& starts) const {
        constexpr double task_cycles = 3e5;
        const auto padded = [&](Index leaf) {
            return static_cast<double>(round_up(bins[leaf].count, lanes<T>));
        };
        double total = 0;
        double in_task = 0;
        for (Index i = 0; i < ssize(near); ++i) {
            const auto [a, b] = near[i];
            in_task += pair_cycles_ * padded(a) * padded(b) / (a == b ? 2 : 1);
            if (in_task < task_cycles && i + 1 < ssize(near)) continue;
            starts.push_back(i + 1);
            total += std::exchange(in_task, 0);
        }
        return total;
    }

    Patch patch_;
    const RangeKernel* range_;
    double flux_cycles_;
    double pair_cycles_ = 0;  // of two cells in near leaves, which may be out of reach
    double leaf_cycles_ = 0;  // of a leaf's share of the tree
    double leaf_cells_ = 0;
    double cycles_ = 0;
};

}  // namespace nldiff::detail::multipole
