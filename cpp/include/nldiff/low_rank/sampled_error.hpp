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

// An estimate of |out - exact|_1 / |exact|_1 by importance sampling, raised by two standard errors.
//
// An error can hide in few cells, so they are drawn in three ways: evenly, by the size of the
// result, and from every piece of the range, however few cells it holds. Each counts in inverse
// proportion to its chance, as in the Horvitz-Thompson estimator.
class SampledError {
  public:
    // A result is accepted if its estimate takes no more than this share of the tolerance.
    static constexpr double accepted_share = 0.8;

    // It takes as many samples as a small share of `cycles` pays for.
    SampledError(const Problem& problem, const Field& field, double cycles)
        : problem_(&problem),
          field_(&field),
          each_(CellSum::cycles(problem.stencil(), field, problem.range)),
          samples_(std::clamp(cost::choice::check_share * cycles / each_, fewest_samples,
                              most_samples)) {}

    double cycles() const { return each_ * samples_; }

    // `norm` is |out|_1. `pieces` may be null.
    double estimate(const double* out, double norm, const Pieces* pieces,
                    const Executor& executor) const {
        if (!(norm > 0 && norm < infinity)) return infinity;
        const std::vector<Sample> samples = draw(out, norm, pieces, executor);
        std::vector<double> errors = exact_sums(samples, executor.for_cost(cycles()));
        for (Index s = 0; s < ssize(samples); ++s)
            errors[s] = std::abs(out[samples[s].cell] - errors[s]) / norm / samples[s].chance;
        const double total = sum(errors);
        double variance = 0;
        for (Index s = 0; s < ssize(samples); ++s) {
            // A cell that was sure to be drawn adds no variance.
            const double deviation = errors[s] - total / static_cast<double>(ssize(samples));
            variance += (1 - samples[s].chance) * deviation * deviation;
        }
        return std::isfinite(total) ? total + 2 * std::sqrt(variance) : infinity;
    }

  private:
    static constexpr double fewest_samples = 72;
    static constexpr double most_samples = 1024;
    static constexpr Index stretch = 64;  // cells that are passed over at once

    struct Sample {
        Index cell;  // of the target
        double chance;
    };

    // The chance of a cell is the larger of two: that which its piece gives all its cells, and
    // that which follows from the even draw and the size of its result.
    struct Chances {
        const double* out;
        double even;
        double per_size;
        std::vector<double> by_piece;

        double unstratified(Index cell) const { return even + per_size * std::abs(out[cell]); }
    };

    // The windows of a wide stencil overlap, and each overflows the cache. So all samples take one
    // band of the field before any takes the next.
    std::vector<double> exact_sums(const std::vector<Sample>& samples,
                                   const Executor& executor) const {
        constexpr Index group = 8;  // samples in a task
        constexpr Index most_bands = 256;
        const Stencil& stencil = problem_->stencil();
        const Index3& shape = field_->shape;
        Index3 band = shape;
        if (stencil.size() > cost::pass::most_cached_cells) {
            band[0] = std::max(cost::pass::most_cached_cells / (shape[1] * shape[2]),
                               ceil_div(shape[0], most_bands));
        }
        const Tiling bands(whole(shape), band);
        const Index count = ssize(samples);
        const Index groups = ceil_div(count, group);
        std::vector<double> parts(bands.size() * count);
        executor.for_each(bands.size() * groups, [&](Index task) {
            const Index b = task / groups;
            const Index first = task % groups * group;
            const Region among = bands[b];
            CellSum exact(stencil, *field_, problem_->range);
            for (Index s = first; s < std::min(first + group, count); ++s) {
                executor.checkpoint();
                const Index3 cell = field_->target_cell(samples[s].cell);
                parts[b * count + s] = exact(cell, *field_->at(cell[0], cell[1], cell[2]), among);
            }
        });
        for (Index b = 1; b < bands.size(); ++b)
            add_scaled(parts.data(), 1.0, parts.data() + b * count, count);
        parts.resize(count);
        return parts;
    }

    std::vector<Sample> draw(const double* out, double norm, const Pieces* pieces,
                             const Executor& executor) const {
        const Index size = field_->target.size();
        const Index wanted = field_->wanted == nullptr
                                 ? size
                                 : size - std::count(field_->wanted, field_->wanted + size, 0);
        const double share = samples_ / (pieces == nullptr ? 2 : 3);
        Chances chances{out, share / static_cast<double>(wanted), share / norm, {0}};
        std::vector<Sample> samples;
        std::vector<Sample> from_pieces;
        std::vector<Index> spacing;
        if (pieces != nullptr) spacing = share_among_pieces(*pieces, share, chances);
        executor.for_pass(size).for_each(2, [&](Index part) {
            if (part == 0) draw_the_rest(pieces, chances, samples);
            if (part == 1 && pieces != nullptr)
                draw_from_pieces(*pieces, spacing, chances, from_pieces);
        });
        samples.insert(samples.end(), from_pieces.begin(), from_pieces.end());
        // In this order a sum finds most of its neighbours in the cache.
        std::sort(samples.begin(), samples.end(),
                  [](const Sample& a, const Sample& b) { return a.cell < b.cell; });
        return samples;
    }

    // Calls visit(piece, first, count) for runs of wanted cells that lie in one piece.
    template <class Visit>
    void for_each_run(const Pieces& pieces, const Visit& visit) const {
        constexpr Index run = 16;
        const Region& target = field_->target;
        const Index length = target.extent(2);
        target.for_each_row([&](Index z, Index y) {
            const Index first = target.offset(z, y, target.lo[2]);
            const Pieces::Id* ids = pieces.ids() + flat_index(field_->shape, z, y, target.lo[2]);
            for (Index x = 0; x < length; x += run) {
                const Index end = std::min(x + run, length);
                if (field_->wanted == nullptr && std::equal(ids + x + 1, ids + end, ids + x)) {
                    visit(ids[x], first + x, end - x);
                    continue;
                }
                for (Index i = x; i < end; ++i) {
                    if (field_->is_wanted(first + i)) visit(ids[i], first + i, 1);
                }
            }
        });
    }

    // Each piece gives equally many cells, and at least one. Sets `chances.by_piece`, and returns
    // how many of a piece's cells lie from one draw to the next.
    std::vector<Index> share_among_pieces(const Pieces& pieces, double count,
                                          Chances& chances) const {
        std::vector<Index> cells(pieces.count());
        if (field_->wanted == nullptr && field_->target.size() == volume(field_->shape)) {
            for (Index p = 0; p < pieces.count(); ++p) cells[p] = pieces.cells_in(p);
        } else {
            for_each_run(pieces, [&](Index piece, Index, Index length) { cells[piece] += length; });
        }
        const Index each = std::max<Index>(static_cast<Index>(count) / pieces.count(), 1);
        std::vector<Index> spacing;
        chances.by_piece.assign(pieces.count() + 1, 0);
        for (Index p = 0; p < pieces.count(); ++p) {
            spacing.push_back(std::max<Index>(ceil_div(cells[p], each), 1));
            chances.by_piece[p] = 1 / static_cast<double>(spacing[p]);
        }
        return spacing;
    }

    void draw_from_pieces(const Pieces& pieces, const std::vector<Index>& spacing,
                          const Chances& chances, std::vector<Sample>& samples) const {
        std::vector<Index> gaps(spacing.size());  // the cells of each piece before its next draw
        for (Index p = 0; p < ssize(gaps); ++p) gaps[p] = quasi_random_index(p, spacing[p]);
        for_each_run(pieces, [&](Index piece, Index first, Index length) {
            Index gap = gaps[piece];
            for (; gap < length; gap += spacing[piece]) {
                // The other draw is sure to take a cell whose chance there is 1.
                const double other = chances.unstratified(first + gap);
                if (other < 1)
                    samples.push_back({first + gap, std::max(other, chances.by_piece[piece])});
            }
            gaps[piece] = gap - length;
        });
    }

    // Lays the chances that the pieces have not supplied end to end, and takes one point in each
    // unit of that line.
    void draw_the_rest(const Pieces* pieces, const Chances& chances,
                       std::vector<Sample>& samples) const {
        const Region& target = field_->target;
        Index points = 0;
        double gap = golden_sequence(0);
        const std::array<Pieces::Id, stretch> one_piece{};
        target.for_each_row([&](Index z, Index y) {
            for (Index x = target.lo[2]; x < target.hi[2]; x += stretch) {
                const Index first = target.offset(z, y, x);
                const Index count = std::min(stretch, target.hi[2] - x);
                const Pieces::Id* ids = pieces == nullptr
                                            ? one_piece.data()
                                            : pieces->ids() + flat_index(field_->shape, z, y, x);
                std::array<double, stretch> supplied;  // NOLINT(*-member-init)
                for (Index i = 0; i < count; ++i) supplied[i] = chances.by_piece[ids[i]];
                for (Index i = 0; i < count && field_->wanted != nullptr; ++i) {
                    if (field_->wanted[first + i] == 0) supplied[i] = infinity;
                }
                // Most stretches hold no point, and no cell that is sure to be drawn.
                Vec<double> total(0);
                Vec<double> largest(0);
                for (Index i = 0; i < count; i += lanes<double>) {
                    const Vec<double> chance =
                        chances.even + chances.per_size * xsimd::abs(load_first(
                                                              chances.out + first + i, count - i));
                    total += xsimd::max(chance - load_first(&supplied[i], count - i, infinity),
                                        Vec<double>(0));
                    largest = xsimd::max(largest, chance);
                }
                if (const double length = xsimd::reduce_add(total);
                    length < gap && xsimd::all(largest < Vec<double>(1))) {
                    gap -= length;
                    continue;
                }
                for (Index i = 0; i < count; ++i) {
                    if (!field_->is_wanted(first + i)) continue;
                    const double chance = chances.unstratified(first + i);
                    if (chance >= 1) {
                        samples.push_back({first + i, 1});
                        continue;
                    }
                    gap -= std::max(chance - supplied[i], 0.0);
                    if (gap < 0) {
                        samples.push_back({first + i, chance});
                        gap += 1 + golden_sequence(points + 1) - golden_sequence(points);
                        ++points;
                    }
                }
            }
        });
    }

    const Problem* problem_;
    const Field* field_;
    double each_;  // the cycles of one exact sum
    double samples_;
};

}  // namespace nldiff::detail
