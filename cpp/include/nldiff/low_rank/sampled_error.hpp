// The check of an approximation against the exact sum at a sample of cells.
#pragma once

#include "nldiff/low_rank/pieces.hpp"
#include "nldiff/problem.hpp"

namespace nldiff::detail {

// The i-th of a sequence that fills [0, 1) evenly, for any number of terms.
inline double golden_sequence(Index i) {
    constexpr double golden_section = 0.6180339887498949;
    const double turns = (static_cast<double>(i) + 0.5) * golden_section;
    return turns - std::floor(turns);
}

// The i-th of a sequence of indices that is spread evenly over [0, size).
inline Index quasi_random_index(Index i, Index size) {
    return static_cast<Index>(golden_sequence(i) * static_cast<double>(size));
}

// An estimate of |out - exact|_1 / |exact|_1, raised by two standard errors. An error can hide in
// few cells, so they are drawn in three ways: evenly, by the size of the result, and by how rare
// their value is. Each counts in inverse proportion to its chance.
class SampledError {
  public:
    static constexpr Index fewest_samples = 72;

    // It takes as many samples as a small share of `cycles` pays for.
    SampledError(const Problem& problem, const Field& field, double cycles)
        : problem_(&problem),
          field_(&field),
          each_(CellSum::cycles(problem.stencil(), field, problem.range)) {
        samples_ = static_cast<Index>(
            std::clamp<double>(cost::choice::check_share * cycles / each_, fewest_samples, 1024));
    }

    double cycles() const { return each_ * static_cast<double>(samples_); }

    // `norm` is |out|_1. `pieces` may be null.
    double error(const double* out, double norm, const Pieces* pieces,
                 const Executor& executor) const {
        if (!(norm > 0 && norm < infinity)) return infinity;
        const std::vector<Sample> samples = draw(out, norm, pieces);
        std::vector<double> errors(samples.size());
        constexpr Index group = 8;
        executor.for_cost(cycles()).for_each(ceil_div(ssize(samples), group), [&](Index g) {
            CellSum exact(problem_->stencil(), *field_, problem_->range);
            for (Index s = g * group; s < std::min((g + 1) * group, ssize(samples)); ++s) {
                executor.checkpoint();
                const Index3 cell = field_->target_cell(samples[s].cell);
                const double sum = exact(cell, *field_->at(cell[0], cell[1], cell[2]));
                errors[s] = std::abs(out[samples[s].cell] - sum) / norm / samples[s].chance;
            }
        });
        const double total = sum(errors);
        double variance = 0;
        for (Index s = 0; s < ssize(samples); ++s) {
            // A cell that was sure to be drawn adds no doubt.
            const double deviation = errors[s] - total / static_cast<double>(ssize(samples));
            variance += (1 - samples[s].chance) * deviation * deviation;
        }
        return std::isfinite(total) ? total + 2 * std::sqrt(variance) : infinity;
    }

  private:
    struct Sample {
        Index cell;
        double chance;
    };

    // Lays the cells' chances end to end, and takes one point in each unit of that line.
    std::vector<Sample> draw(const double* out, double norm, const Pieces* pieces) const {
        const Region& target = field_->target;
        const Index size = target.size();
        const Index wanted = field_->wanted == nullptr
                                 ? size
                                 : size - std::count(field_->wanted, field_->wanted + size, 0);
        const double share = static_cast<double>(samples_) / (pieces == nullptr ? 2 : 3);
        const double by_size = share / norm;
        std::vector<double> by_value(pieces == nullptr ? 1 : pieces->count(),
                                     share / static_cast<double>(wanted));
        for (Index p = 0; pieces != nullptr && p < pieces->count(); ++p) {
            by_value[p] += share / static_cast<double>(pieces->count() * pieces->cells_in(p));
        }
        by_value.push_back(0);  // for absent cells
        std::vector<Sample> samples;
        Index points = 0;
        double gap = golden_sequence(0);
        constexpr Index stretch = 64;
        const std::array<Pieces::Id, stretch> one_piece{};
        target.for_each_row([&](Index z, Index y) {
            for (Index x = target.lo[2]; x < target.hi[2]; x += stretch) {
                const Index first = target.offset(z, y, x);
                const Index count = std::min(stretch, target.hi[2] - x);
                const Pieces::Id* ids = pieces == nullptr
                                            ? one_piece.data()
                                            : pieces->ids() + flat_index(field_->shape, z, y, x);
                std::array<double, stretch> chances;  // NOLINT(*-member-init)
                for (Index i = 0; i < count; ++i) chances[i] = by_value[ids[i]];
                for (Index i = 0; i < count && field_->wanted != nullptr; ++i)
                    chances[i] *= field_->wanted[first + i] != 0 ? 1 : 0;
                Vec<double> total(0);
                for (Index i = 0; i < count; i += lanes<double>) {
                    total += load_first(&chances[i], count - i) +
                             by_size * xsimd::abs(load_first(out + first + i, count - i));
                }
                if (const double length = xsimd::reduce_add(total); length < std::min(gap, 1.0)) {
                    gap -= length;
                    continue;
                }
                for (Index i = 0; i < count; ++i) {
                    const double chance = chances[i] + by_size * std::abs(out[first + i]);
                    if (chance >= 1) {
                        samples.push_back({first + i, 1});
                        continue;
                    }
                    gap -= chance;
                    if (gap < 0) {
                        samples.push_back({first + i, chance});
                        gap += 1 + golden_sequence(points + 1) - golden_sequence(points);
                        ++points;
                    }
                }
            }
        });
        return samples;
    }

    const Problem* problem_;
    const Field* field_;
    double each_;
    Index samples_ = 0;
};

}  // namespace nldiff::detail
