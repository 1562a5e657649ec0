// Which of a Gaussian's weights are so small that a rough form of A will do for their pairs.
//
// Most pairs lie in the outer ring of a Gaussian, and carry little of its weight. The errors of a
// rough form there mostly cancel, which no bound shows. So they are measured at a sample of cells.
#pragma once

#include <numeric>

#include "nldiff/pairs/flux_sample.hpp"

namespace nldiff::detail {

class OuterRing {
  public:
    struct Choice {
        double largest_weight = 0;  // 0 if there is no ring
        double inner_share = 1;     // of the stencil's box
    };

    // Replaces `count` values by the error of the rough flux from each to a cell that holds `own`.
    using FluxErrors = std::function<void(double own, double* values, Index count)>;

    OuterRing(const Stencil& stencil, const Field& field, const FluxErrors& flux_errors,
              const FluxSample& sample, const Executor& executor)
        : peak_(stencil.at(0, 0, 0)) {
        const std::vector<Offset> offsets = sort_into_rings(stencil);
        const std::vector<FluxSample::Cell>& cells = sample.cells();
        std::vector<Rings> errors(cells.size());
        executor.for_each(ssize(cells), [&](Index k) {
            errors[k] = errors_at(field.target_cell(cells[k].index), offsets, field, flux_errors);
        });
        for (int ring = 0; ring < rings; ++ring) {
            double total = 0;
            double squares = 0;
            for (Index k = 0; k < ssize(cells); ++k) {
                const double error = cells[k].weight * std::abs(errors[k][ring]);
                total += error;
                squares += error * error;
            }
            errors_[ring] = total + 2 * FluxSample::standard_error(total, squares);
        }
    }

    // `flux_cycles` is the cost of A for one pair.
    static double cycles(const Stencil& stencil, double flux_cycles) {
        return static_cast<double>(stencil.size()) *
               (cost::pruning::ring_per_weight +
                FluxSample::count * (cost::pruning::ring_per_pair + flux_cycles));
    }

    // The widest ring whose L1 error is expected within `budget`, as is that of each narrower one.
    Choice choose(double budget) const {
        int ring = rings;
        while (ring > 0 && errors_[ring - 1] <= budget) --ring;
        if (ring == rings) return {};
        return {largest_weight(ring), inner_shares_[ring]};
    }

  private:
    // Ring 0 starts where the weights have fallen by `first_fold` e-folds, and the last has no end.
    static constexpr int rings = 24;
    static constexpr double first_fold = 2.5;
    static constexpr double ring_width = 1.0 / 3;
    using Rings = std::array<double, rings>;

    struct Offset {
        Index3 step;
        double weight;
        int ring;
    };

    double largest_weight(int ring) const {
        return peak_ * std::exp(-first_fold - ring_width * ring);
    }

    // Returns the offsets in the rings, without those whose weights are too small to matter.
    std::vector<Offset> sort_into_rings(const Stencil& stencil) {
        constexpr int rings_that_matter = rings + 12;
        const double least = largest_weight(rings_that_matter);
        Rings largest{};
        for (int ring = 0; ring < rings; ++ring) largest[ring] = largest_weight(ring);
        std::vector<Offset> offsets;
        for_each_index(stencil.offsets(), [&](const Index3& d) {
            const double weight = stencil.at(d[0], d[1], d[2]);
            if (weight <= least) return;
            int ring = -1;
            while (ring + 1 < rings && weight <= largest[ring + 1]) ++ring;
            if (ring >= 0) offsets.push_back({d, weight, ring});
            if (ring + 1 < rings)
                inner_shares_[ring + 1] += 1 / static_cast<double>(stencil.size());
        });
        std::partial_sum(inner_shares_.begin(), inner_shares_.end(), inner_shares_.begin());
        return offsets;
    }

    // The error of a cell's sum if the rough form were taken from each ring on.
    static Rings errors_at(const Index3& cell, const std::vector<Offset>& offsets,
                           const Field& field, const FluxErrors& flux_errors) {
        constexpr Index batch = 512;
        const double own = *field.at(cell[0], cell[1], cell[2]);
        Rings errors{};
        std::array<double, batch> values{};
        for (Index first = 0; first < ssize(offsets); first += batch) {
            const Index count = std::min(batch, ssize(offsets) - first);
            for (Index i = 0; i < count; ++i) {
                Index3 at = offsets[first + i].step;
                bool is_inside = true;
                for (int a = 0; a < 3; ++a) {
                    at[a] += cell[a];
                    is_inside = is_inside && at[a] >= 0 && at[a] < field.shape[a];
                }
                const double value = is_inside ? *field.at(at[0], at[1], at[2]) : own;
                values[i] = std::isnan(value) ? own : value;
            }
            flux_errors(own, values.data(), count);
            for (Index i = 0; i < count; ++i) {
                const Offset& offset = offsets[first + i];
                errors[offset.ring] += offset.weight * values[i];
            }
        }
        std::partial_sum(errors.rbegin(), errors.rend(), errors.rbegin());
        return errors;
    }

    double peak_;
    Rings errors_{};        // with the rough form from each ring on
    Rings inner_shares_{};  // the share of the stencil's box that lies within each ring
};

}  // namespace nldiff::detail
