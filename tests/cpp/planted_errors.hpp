// The sampled check of LowRank, against errors of a known size that are planted in exact results.
#pragma once

#include "check.hpp"

namespace test {

// A noisy field with two rare patches: one of outliers, and one whose values lie in a gap of the
// range. The result in both is of the same size as elsewhere, so it does not give them away.
class PlantedErrors {
  public:
    static constexpr Index side = 60;
    static constexpr double tol = 1e-4;

    PlantedErrors(unsigned seed, nldiff::Boundary boundary, bool masked)
        : random_(seed),
          grid_({side, side}, {1, 1}),
          domain_(grid_, {boundary}, std::nullopt),
          problem_(nldiff::gaussian(grid_, 1, 2), {}, nldiff::RangeKernel::gaussian(0.1), true,
                   true) {
        using namespace nldiff::detail;
        std::uniform_real_distribution<double> noise(0, 0.1);
        for (Index j = 0; j < grid_.size(); ++j)
            u_.push_back(noise(random_) + (j % side < 20 ? 9 : 0));
        // The first patch is in a corner, where a periodic boundary makes copies of it.
        outliers = plant_patch(0, 5e5);
        in_a_gap = plant_patch(side * (5 + static_cast<Index>(random_() % 20)) + 30, 4);
        domain_.set_reach(problem_.stencil().radius());
        if (masked) {
            std::vector<std::uint8_t> mask(u_.size(), 1);
            std::fill(mask.begin() + 40 * side, mask.begin() + 50 * side + 7, 0);
            domain_.set_mask(mask, false);
        }
        field_ = domain_.prepare(u_.data(), nullptr, extended_);
        CellSum exact(problem_.stencil(), field_, problem_.range);
        for (Index j = 0; j < grid_.size(); ++j) {
            const double own = field_.values[field_.index_of_target(j)];
            exact_.push_back(field_.is_wanted(j) ? exact(field_.target_cell(j), own) : 0);
            if (field_.is_wanted(j)) everywhere.push_back(j);
        }
    }

    // The estimate over the truth, for an error of `size` times tol that these cells share evenly.
    double detected_share(const std::vector<Index>& cells, double size) {
        using namespace nldiff::detail;
        Values out = exact_;
        const double each = size * tol * norm(exact_) / static_cast<double>(cells.size());
        for (const Index j : cells) out[j] += random_() % 2 == 0 ? each : -each;
        const LocalRanges ranges(problem_.stencil(), field_);
        const Pieces pieces(field_.values, volume(field_.shape), field_.range,
                            choose_cuts(field_, ranges, 52, true));
        return SampledError(problem_, field_, 0)
                   .estimate(out.data(), norm(out), &pieces, Executor()) /
               (size * tol);
    }

    Index any_cell() { return everywhere[random_() % everywhere.size()]; }

    std::vector<Index> everywhere, outliers, in_a_gap;

  private:
    static double norm(const Values& values) {
        return std::accumulate(values.begin(), values.end(), 0.0,
                               [](double sum, double value) { return sum + std::abs(value); });
    }

    std::vector<Index> plant_patch(Index corner, double height) {
        std::vector<Index> cells{corner, corner + 1, corner + side, corner + side + 1};
        for (const Index j : cells) u_[j] += height;
        return cells;
    }

    std::mt19937 random_;
    nldiff::Grid grid_;
    nldiff::detail::Domain domain_;
    nldiff::detail::Problem problem_;
    Values u_;
    nldiff::detail::Buffer<double> extended_;
    nldiff::detail::Field field_;
    Values exact_;
};

inline void the_sampled_check_finds_planted_errors() {
    using nldiff::Boundary;
    for (unsigned seed = 0; seed < 24; ++seed) {
        PlantedErrors trial(seed, seed % 2 == 0 ? Boundary::neumann : Boundary::periodic,
                            seed % 3 == 0);
        const auto expect = [&](const char* where, const std::vector<Index>& cells, double size,
                                double least, double most) {
            const double share = trial.detected_share(cells, size);
            require(share >= least && share <= most,
                    nldiff::detail::report("an error ", where, " is estimated at ", share,
                                           " of its size, with seed ", seed));
        };
        // The estimate must pass the 0.8 tol that LowRank accepts, and raise no false alarm.
        expect("everywhere", trial.everywhere, 1, 0.8, 1.7);
        expect("in the outliers", trial.outliers, 1, 0.8, 4);
        expect("in a gap of the range", trial.in_a_gap, 1, 0.8, 4);
        // One cell of a common value is found only when it is a fair part of the whole result.
        expect("in one cell", {trial.any_cell()}, 0.1 / PlantedErrors::tol, 0.8, 1.3);
    }
}

}  // namespace test
