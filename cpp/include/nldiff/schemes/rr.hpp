// RR: both arguments of A are rounded to the nearest level, so that A is a table.
#pragma once

#include "nldiff/detail/levels.hpp"
#include "nldiff/schemes/histogram.hpp"
#include "nldiff/schemes/ptw.hpp"

namespace nldiff {

/// The rearrangement scheme.
struct RR {
    Index levels = 500;
    /// The ends of the levels; by default those of the field at each call.
    std::optional<std::pair<double, double>> span = std::nullopt;
    /// Rounds the weights too, to this many magnitudes from 0 to the largest.
    std::optional<Index> kernel_levels = std::nullopt;
};

namespace detail {

// A copy of the field with function(u) for u. `function` must not decrease.
template <class Function>
Field mapped_field(const Field& field, const Function& function, Buffer<double>& storage) {
    storage = Buffer<double>(volume(field.shape));
    map(storage.data(), storage.size(), function, field.values);
    Field result = field;
    result.values = storage.data();
    result.range = {function(Vec<double>(field.range.lo)).get(0),
                    function(Vec<double>(field.range.hi)).get(0)};
    return result;
}

// A(step * i) for |i| <= reach, exactly odd.
template <class T>
class LevelTable {
  public:
    LevelTable(const RangeKernel& range, double step, Index reach)
        : centre_(reach + SlidingHistograms::table_margin), values_(2 * centre_ + 1) {
        std::vector<double> half(reach + 1);
        for (Index i = 0; i <= reach; ++i) half[i] = step * static_cast<double>(i);
        range.apply(half.data(), reach + 1);
        for (Index i = 1; i <= reach; ++i) {
            values_[centre_ + i] = static_cast<T>(half[i]);
            values_[centre_ - i] = -values_[centre_ + i];
        }
    }

    const T* centre() const { return &values_[centre_]; }

  private:
    Index centre_;
    std::vector<T> values_;
};

template <class T>
double table_cycles(const Problem& problem, const Field& levels) {
    return pair_count(problem.stencil(), levels) * TableOf<T>::cycles / lanes<T> +
           cost::pairs::table_per_cell * static_cast<double>(volume(levels.shape));
}

// The cost of sum_over_levels.
inline double level_sum_cycles(const Problem& problem, const Field& levels) {
    const auto histograms = SlidingHistograms::plan(problem.stencil(), levels);
    return std::min(table_cycles<double>(problem, levels),
                    histograms ? histograms->cycles() : infinity);
}

// A table of more levels would take too much memory, so A is then evaluated for each pair.
inline constexpr double longest_table = 1 << 22;

// The sum of w A(step * (i_k - i_j)) for a field of whole numbers i, at most longest_table apart.
inline Report sum_over_levels(const Problem& problem, const Field& levels, double step, double* out,
                              const Executor& executor) {
    const auto reach = static_cast<Index>(levels.range.width());
    const LevelTable<double> table(problem.range, step, reach);
    if (!problem.is_convolution()) {
        const auto look_up = [a = TableOf<double>{table.centre()}](double* values, Index count) {
            map(values, count, a, values);
        };
        batched_sum(problem, levels, look_up, true, out, executor);
    } else if (const auto histograms = SlidingHistograms::plan(problem.stencil(), levels);
               histograms && histograms->cycles() < table_cycles<double>(problem, levels)) {
        histograms->run(table.centre(), out, executor);
        return report("sliding histograms of ", reach + 1, " levels, since the kernel is a box");
    } else {
        table_pair_sum(problem.stencil(), levels, table.centre(), out, executor);
    }
    return report("a table of A on ", reach + 1, " levels, summed over all pairs of neighbours");
}

inline Report evaluate(const RR& scheme, const Problem& problem, const Field& field, double* out,
                       const Executor& executor) {
    const auto ladder = Ladder::over(scheme.span, field, scheme.levels);
    if (!ladder) return without_levels(problem, field, out, executor);
    const auto number = [l = *ladder](const Vec<double>& u) { return l.nearest(u); };
    const auto rounded = [l = *ladder](const Vec<double>& u) { return l.level(l.nearest(u)); };
    if (has_linear_shortcut(problem) || problem.is_uneven()) {
        return one_convolution(problem, field, out, executor, rounded, rounded);
    }
    Field levels = field;
    levels.range = {ladder->nearest(field.range.lo), ladder->nearest(field.range.hi)};
    const bool table_fits = levels.range.width() <= longest_table;
    const bool table_pays =
        !problem.shortcuts || !problem.is_convolution() ||
        level_sum_cycles(problem, levels) < pointwise_cycles<double>(problem, field);
    Buffer<double> storage;
    if (table_fits && table_pays) {
        return sum_over_levels(problem, mapped_field(field, number, storage), ladder->step, out,
                               executor);
    }
    // Heights leave out the ladder's offset, which would only add round-off to differences.
    const auto height = [&](const Vec<double>& u) { return number(u) * ladder->step; };
    Field heights = mapped_field(field, height, storage);
    heights.single = false;
    pointwise_sum(problem, heights, out, executor);
    return "the pointwise sum of the rounded field, which is cheaper than a table of A";
}

}  // namespace detail

}  // namespace nldiff
