// The pair sum for A = sign in single precision. Only the order of the values matters to it, and
// their ranks hold that exactly.
#pragma once

#include "nldiff/detail/value_order.hpp"
#include "nldiff/pairs/flux.hpp"

namespace nldiff::detail {

// A float holds every whole number up to this.
inline constexpr Index most_ranked_cells = Index{1} << unsigned{std::numeric_limits<float>::digits};

// The sign of a whole number.
struct SignOfWhole {
    static constexpr double cycles = cost::range::sign_of_whole;
    NLDIFF_INLINE Vec<float> operator()(const Vec<float>& s) const {
        return xsimd::min(xsimd::max(s, Vec<float>(-1)), Vec<float>(1));
    }
};

// Writes a rank for each cell with a value in [band.lo, band.hi). It lies above the ranks of all
// lower values, whichever bands those are in.
inline void rank_band(const Field& field, const Interval band, double* ranks,
                      const Executor& executor) {
    const Index size = volume(field.shape);
    const double* all = field.values;
    const auto count_below = [=](double bound) {
        return std::count_if(all, all + size, [=](double value) { return value < bound; });
    };
    const Index below = band.lo > field.range.lo ? count_below(band.lo) : 0;
    const Index most = (band.hi < infinity ? count_below(band.hi) : size) - below;
    Buffer<double> values(most + 1);
    Buffer<std::int32_t> cells(most + 1);
    Index count = 0;
    for (Index i = 0; i < size; ++i) {
        // Each cell is written, and kept only if it is counted, since a branch would be a guess.
        values[count] = all[i];
        cells[count] = static_cast<std::int32_t>(i);
        count += static_cast<Index>(all[i] >= band.lo) * static_cast<Index>(all[i] < band.hi);
    }
    const ValueOrder order(values.data(), count, executor);
    auto rank = static_cast<double>(below);
    for (Index i = 0; i < count; ++i) {
        if (i > 0 && values[order[i]] > values[order[i - 1]]) ++rank;
        ranks[cells[order[i]]] = rank;
    }
}

// Whole numbers in the order of the values, or `absent`. Each thread sorts a band of the values.
// The ranks depend on the bands, but the signs of their differences do not.
inline Buffer<double> ranks_of(const Field& field, const Executor& all_threads) {
    constexpr Index samples_per_band = 64;
    constexpr Index most_bands = 8;  // since each reads the whole field
    const Index size = volume(field.shape);
    const Executor executor =
        all_threads.for_cost(cost::pairs::rank_per_cell * static_cast<double>(size));
    const Index bands = std::min<Index>(executor.threads(), most_bands);
    std::vector<double> sample{field.range.lo};
    for (Index k = 0; k < samples_per_band * (bands - 1); ++k) {
        // The step is a prime, so that the sample falls into no one column.
        constexpr Index step = 1000003;
        const double value = field.values[k * step % size];
        if (!std::isnan(value)) sample.push_back(value);
    }
    std::sort(sample.begin(), sample.end());
    const auto start_of = [&](Index band) {
        return band < bands ? sample[band * ssize(sample) / bands] : infinity;
    };
    Buffer<double> ranks(size);
    if (field.has_absent) ranks.fill(absent<double>);
    executor.for_each(bands, [&](Index band) {
        rank_band(field, {start_of(band), start_of(band + 1)}, ranks.data(), executor);
    });
    return ranks;
}

// The sum of w sign(u_k - u_j). The field has at most `most_ranked_cells` cells.
inline void ranked_pair_sum(const Stencil& stencil, const Field& field, const Pruning& pruning,
                            double* out, const Executor& executor) {
    const Buffer<double> ranks = ranks_of(field, executor);
    Field ranked = field;
    ranked.values = ranks.data();
    flux_sum<float>(stencil, ranked, SignOfWhole{}, {0, &pruning}, out, executor);
}

}  // namespace nldiff::detail
