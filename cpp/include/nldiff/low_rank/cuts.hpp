// Where to cut a field's range into pieces.
#pragma once

#include <queue>
#include <utility>

#include "nldiff/low_rank/limiter.hpp"
#include "nldiff/low_rank/sampled_error.hpp"

namespace nldiff::detail {

// Returns about `count` of the field's values in order, with more where such a sample would be
// thin.
inline std::vector<double> sample_values(const Field& field, const LocalRanges& ranges,
                                         Index count) {
    const Index size = volume(field.shape);
    std::vector<double> sample{field.range.lo, field.range.hi};
    // Beyond the first `count`, a value is kept only if none near it has been.
    constexpr Index bins = 128;
    std::array<bool, bins + 1> seen{};
    constexpr Index oversampling = 12;
    const double scale = bins / field.range.width();
    for (Index k = 0; k < std::max(count, std::min(size / 2, oversampling * count)); ++k) {
        const double u = field.values[quasi_random_index(k, size)];
        if (std::isnan(u)) continue;
        const bool is_new =
            !std::exchange(seen[static_cast<Index>((u - field.range.lo) * scale)], true);
        if (k < count || is_new) sample.push_back(u);
    }
    // A sample misses outliers, so the extremes of the most extreme blocks are added.
    constexpr Index values_per_extreme = 24;
    for (const double sign : {-1.0, 1.0}) {
        std::vector<double> ends;
        for (const Interval& block : ranges.blocks()) {
            if (block.width() >= 0) ends.push_back(sign < 0 ? block.lo : -block.hi);
        }
        const auto last = ends.begin() + std::min(ssize(ends), count / values_per_extreme);
        std::partial_sort(ends.begin(), last, ends.end());
        for (auto end = ends.begin(); end != last; ++end) sample.push_back(-sign * *end);
    }
    std::sort(sample.begin(), sample.end());
    return sample;
}

// Halves the piece that is widest for the number of values in it, until `count` hold values.
inline std::vector<double> choose_cuts(const Field& field, const LocalRanges& ranges, Index count,
                                       bool is_smooth) {
    constexpr Index values_per_piece = 12;
    // A piece that seems to hold one value is exact, so it counts as this many.
    constexpr double plateau_values = 0.01;
    // A cubic's error goes with the fourth power of the width, or about the second at a kink. These
    // powers of the count make the pieces' errors about equal.
    const double exponent = is_smooth ? 0.2 : 0.5;
    const std::vector<double> sample = sample_values(field, ranges, values_per_piece * count);
    struct Part {
        double priority;
        Interval range;
        const double* first;
        const double* last;
        bool operator<(const Part& other) const { return priority < other.priority; }
    };
    std::priority_queue<Part> parts;
    Index occupied = 0;
    const auto add = [&](const Interval& range, const double* first, const double* last) {
        if (first == last) return;
        ++occupied;
        const double values = last - first > 2 && *first == *(last - 1)
                                  ? plateau_values
                                  : static_cast<double>(last - first);
        parts.push({std::pow(values, exponent) * range.width(), range, first, last});
    };
    add(field.range, sample.data(), sample.data() + sample.size());
    std::vector<double> cuts;
    while (occupied < count && ssize(cuts) < 4 * count) {
        const Part part = parts.top();
        parts.pop();
        --occupied;
        const double cut = part.range.lo + part.range.width() / 2;
        const double* middle = std::lower_bound(part.first, part.last, cut);
        cuts.push_back(cut);
        add({part.range.lo, cut}, part.first, middle);
        add({cut, part.range.hi}, middle, part.last);
    }
    std::sort(cuts.begin(), cuts.end());
    return cuts;
}

}  // namespace nldiff::detail
