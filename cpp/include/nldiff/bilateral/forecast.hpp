// How many landmarks a tile will take, from a sample of its colours.
#pragma once

#include "nldiff/bilateral/job.hpp"

namespace nldiff::detail {

// The rank at which randomly pivoted Cholesky brings the mean of K's residual diagonal down to
// `residual`, or infinity if that is above `most`. The draws are the same on every run.
inline double forecast_rank(const FilterJob& job, const Region& source, double residual,
                            double most) {
    constexpr double samples_per_rank = 8;
    constexpr double most_samples = 2048;
    // Steps of these irrational numbers spread points evenly over a cube, or over a line.
    constexpr std::array steps{0.8191725134, 0.6710436067, 0.5497004779};
    const auto fraction = [](double step, Index i) {
        return std::fmod(0.5 + step * static_cast<double>(i), 1.0);
    };

    std::vector<std::vector<double>> colours;
    std::vector<double> cell(job.planes());
    for (Index i = 0; static_cast<double>(i) < std::min(samples_per_rank * most, most_samples);
         ++i) {
        Index3 at = source.lo;
        for (int a = 0; a < 3; ++a)
            at[a] +=
                static_cast<Index>(fraction(steps[a], i) * static_cast<double>(source.extent(a)));
        job.read({at[0], at[1], at[2], 1}, cell.data());
        if (!std::isnan(sum(cell))) colours.push_back(cell);
    }

    const Index count = ssize(colours);
    std::vector<double> left(count, 1);
    std::vector<std::vector<double>> factor;
    while (sum(left) > residual * static_cast<double>(count)) {
        if (static_cast<double>(factor.size()) >= most) return infinity;
        Index pivot = 0;
        for (double ahead = fraction(steps[0], ssize(factor)) * sum(left); pivot + 1 < count;
             ++pivot) {
            ahead -= left[pivot];
            if (ahead < 0) break;
        }
        std::vector<double> column(count);
        for (Index i = 0; i < count; ++i)
            column[i] = job.range_weight(colours[i].data(), colours[pivot].data());
        for (const std::vector<double>& earlier : factor)
            add_scaled(column.data(), -earlier[pivot], earlier.data(), count);
        const double inverse = 1 / std::sqrt(std::max(column[pivot], epsilon));
        for (Index i = 0; i < count; ++i) {
            column[i] *= inverse;
            left[i] = std::max(left[i] - column[i] * column[i], 0.0);
        }
        factor.push_back(std::move(column));
    }
    return static_cast<double>(factor.size());
}

}  // namespace nldiff::detail
