// How long the expansion of a tile will be, from a sample of its cells.
#pragma once

#include "nldiff/bilateral/job.hpp"

namespace nldiff::detail {

// The range that a guide of one channel is expected to span, from the beginnings of a few rows.
NLDIFF_COLD inline double forecast_width(const FilterJob& job, const Region& source) {
    constexpr Index sampled_rows = 4;
    constexpr Index longest = 256;
    constexpr double unseen = 1.15;  // The other rows widen the range by about this factor.
    const Index rows = source.extent(0) * source.extent(1);
    std::vector<float> line(longest * job.planes());
    Interval range;
    for (Index i = 0; i < sampled_rows; ++i) {
        const Segment cells = row_of(source, (2 * i + 1) * rows / (2 * sampled_rows), 0, longest);
        job.read(cells, line.data());
        range.include(survey(line.data(), cells.count * job.planes()).range);
    }
    return std::clamp(unseen * range.width(), 0.0, job.range(0).width());
}

// The rank at which randomly pivoted Cholesky brings the mean of K's residual diagonal down to
// `residual`, or infinity if that is above `most`. The draws are the same on every run.
NLDIFF_COLD inline double forecast_rank(const FilterJob& job, const Region& source, double residual,
                                        double most) {
    constexpr double samples_per_rank = 8;
    constexpr double most_samples = 2048;
    const auto fraction = [](double step, Index i) {
        return std::fmod(0.5 + step * static_cast<double>(i), 1.0);
    };

    const Index planes = job.planes();
    const auto samples = static_cast<Index>(std::min(samples_per_rank * most, most_samples));
    std::vector<double> colours(samples * planes);
    Index count = 0;
    for (Index i = 0; i < samples; ++i) {
        Index3 at = source.lo;
        for (int a = 0; a < 3; ++a)
            at[a] += static_cast<Index>(fraction(roberts_steps[a], i) *
                                        static_cast<double>(source.extent(a)));
        double* const cell = &colours[count * planes];
        job.read({at[0], at[1], at[2], 1}, cell);
        if (!std::isnan(std::accumulate(cell, cell + planes, 0.0))) ++count;
    }

    const auto most_rank = static_cast<Index>(most);
    std::vector<double> left(count, 1);
    Buffer<double> factor(count * most_rank);  // a row for each sample
    for (Index rank = 0;; ++rank) {
        const double total = sum(left);
        if (total <= residual * static_cast<double>(count)) return static_cast<double>(rank);
        if (rank == most_rank) return infinity;
        Index pivot = 0;
        for (double ahead = fraction(roberts_steps[0], rank) * total; pivot + 1 < count; ++pivot) {
            ahead -= left[pivot];
            if (ahead < 0) break;
        }
        const double inverse = 1 / std::sqrt(std::max(left[pivot], epsilon));
        for (Index i = 0; i < count; ++i) {
            double* const row = &factor[i * most_rank];
            row[rank] =
                inverse * (job.range_weight(&colours[i * planes], &colours[pivot * planes]) -
                           dot(row, &factor[pivot * most_rank], rank));
            left[i] = std::max(left[i] - row[rank] * row[rank], 0.0);
        }
    }
}

}  // namespace nldiff::detail
