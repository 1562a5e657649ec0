// FFT: one convolution w * A(u - q) for each level q, read at the cells near that level.
#pragma once

#include <map>

#include "nldiff/detail/levels.hpp"
#include "nldiff/schemes/ptw.hpp"

namespace nldiff {

/// The Fourier scheme.
struct FFT {
    Index levels = 150;
    /// The ends of the levels; by default those of the field at each call.
    std::optional<std::pair<double, double>> span = std::nullopt;
    /// Blend the two slices around each value, or else take the nearest.
    bool interpolate = true;
    Padding padding = Padding::fast;
};

namespace detail {

// The number of the slice that a value reads, or of the lower of the two that it blends.
NLDIFF_INLINE inline Vec<double> first_slice(const FFT& scheme, const Ladder& ladder,
                                             const Vec<double>& u) {
    return scheme.interpolate ? xsimd::floor(ladder.position(u)) : ladder.nearest(u);
}

// The share of the slice at `level` in its blend with the slice at `other`, for a value between.
inline double slice_share(double u, double level, double other) {
    return other == level ? 0.5 : (other - u) / (other - level);
}

// Slices are streamed and cover only their own cells, so memory does not grow with their number.
// The stencil must be even, and may have either sign.
class SliceSum {
  public:
    SliceSum(const FFT& scheme, const Ladder& ladder, const Problem& problem, const Field& field,
             double* out)
        : scheme_(scheme),
          ladder_(ladder),
          problem_(&problem),
          field_(&field),
          out_(out),
          lower_(field.target.size()),
          round_off_(field.target.size(), 0) {}

    // Returns the number of slices in use.
    Index run(const Executor& all_threads) {
        const Index size = field_->target.size();
        std::fill_n(out_, size, 0.0);
        const std::vector<Slice> slices = slices_in_use(all_threads);
        const Executor executor =
            all_threads.for_cost(cost::fft_scheme::per_cell * static_cast<double>(size) +
                                 cost::fft_scheme::per_slice * static_cast<double>(slices.size()));
        // A cell reads one even and one odd slice, so slices of one parity never meet.
        for (const double parity : {0.0, 1.0}) {
            executor.for_each(ssize(slices), [&](Index i) {
                if (std::abs(std::fmod(slices[i].number, 2)) != parity) return;
                add_slice(slices[i], executor.serial());
            });
        }
        map(
            out_, size,
            [](auto sum, auto noise) { return above_round_off(sum, Vec<double>(0), noise); }, out_,
            round_off_.data());
        return ssize(slices);
    }

  private:
    struct Slice {
        double number = 0;
        Region cells;  // the smallest region that holds all its readers
        Index readers = 0;

        void include(const Region& more, Index count) {
            for (int a = 0; a < 3; ++a) {
                cells.lo[a] = readers == 0 ? more.lo[a] : std::min(cells.lo[a], more.lo[a]);
                cells.hi[a] = std::max(cells.hi[a], more.hi[a]);
            }
            readers += count;
        }
    };

    // The slices that any cell reads, the largest first. This also fills lower_.
    std::vector<Slice> slices_in_use(const Executor& executor) {
        const Region& target = field_->target;
        const Index count = target.extent(2);
        std::map<double, Slice> used;
        Pacer pacer(executor);
        target.for_each_row([&](Index z, Index y) {
            const Index start = target.offset(z, y, target.lo[2]);
            double* lower = &lower_[start];
            const auto number = [&](const Vec<double>& u) {
                return first_slice(scheme_, ladder_, u);
            };
            map(lower, count, number, field_->at(z, y, target.lo[2]));
            for (Index x = 0, end = 0; x < count; x = end) {
                if (!field_->is_wanted(start + x)) lower[x] = absent<double>;
                for (end = x + 1; end < count && lower[end] == lower[x];) ++end;
                if (std::isnan(lower[x])) continue;
                if (!(std::abs(lower[x]) < 0x1p52)) {
                    throw std::overflow_error(
                        "the field lies over 2^52 levels from the span; widen it");
                }
                used[lower[x]].include(
                    {{z, y, target.lo[2] + x}, {z + 1, y + 1, target.lo[2] + end}}, end - x);
            }
            pacer.add(32 * count);
        });
        if (scheme_.interpolate) {
            for (const auto& [number, below] : std::map(used)) {
                used[number + 1].include(below.cells, below.readers);
            }
        }
        std::vector<Slice> slices;
        slices.reserve(used.size());
        for (const auto& [number, slice] : used)
            slices.push_back({number, slice.cells, slice.readers});
        // Threads finish together if the largest go first.
        std::sort(slices.begin(), slices.end(), [](const Slice& a, const Slice& b) {
            return std::pair(-a.cells.size(), a.number) < std::pair(-b.cells.size(), b.number);
        });
        return slices;
    }

    // Adds their share of the slice, value(i), to the readers among a row's cells.
    template <class Value>
    void blend(double number, const Segment& cells, double noise, const Value& value) {
        const Index start = field_->target.offset(cells.z, cells.y, cells.x);
        const double* u = field_->at(cells.z, cells.y, cells.x);
        const double level = ladder_.level(number);
        for (Index i = 0; i < cells.count; ++i) {
            const double lower = lower_[start + i];
            if (lower != number && !(scheme_.interpolate && lower == number - 1)) continue;
            double share = 1;
            if (scheme_.interpolate) {
                const double other = ladder_.level(lower == number ? number + 1 : lower);
                share = slice_share(u[i], level, other);
            }
            if (share == 0) continue;
            const double term = share * value(i);
            out_[start + i] += term;
            round_off_[start + i] += std::abs(share) * noise + short_sum_round_off * std::abs(term);
        }
    }

    void add_slice(const Slice& slice, const Executor& executor) {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const double level = ladder_.level(slice.number);
        const Layout layout{field_->shape, slice.cells, {}};
        const ConvolutionPlan plan =
            problem_->shortcuts ? plan_convolution<double>(stencil, layout, 1, 0, scheme_.padding)
                                : plan_fourier<double>(stencil, layout, 1, scheme_.padding);
        const double reach = static_cast<double>(
            slice.cells.grown(stencil.radius()).within(whole(layout.shape)).size());
        const double one_by_one =
            static_cast<double>(slice.readers) * CellSum::cycles(stencil, layout, range);
        if (problem_->shortcuts && one_by_one < plan.cycles + reach * range.cycles<double>()) {
            CellSum sum(stencil, *field_, range);
            slice.cells.for_each_row([&](Index z, Index y) {
                const Index x = slice.cells.lo[2];
                blend(slice.number, {z, y, x, slice.cells.extent(2)}, 0, [&](Index i) {
                    executor.checkpoint();
                    return sum({z, y, x + i}, level);
                });
            });
            return;
        }
        Signal<double> signal;
        const auto differences =
            producer(*field_, [level](const Vec<double>& u) { return u - level; });
        signal.produce = [&](const Segment& cells, double* row) {
            differences(cells, row);
            range.apply(row, cells.count);
        };
        signal.consume = [&](const Segment& cells, const double* sums, double noise) {
            blend(slice.number, cells, noise, [=](Index i) { return sums[i]; });
        };
        convolve(plan, stencil, layout, signal, problem_->spectra, executor);
    }

    FFT scheme_;
    Ladder ladder_;
    const Problem* problem_;
    const Field* field_;
    double* out_;
    Buffer<double> lower_;      // the number of the (lower) slice that each cell reads
    Buffer<double> round_off_;  // a bound on each result's round-off
};

inline Report evaluate(const FFT& scheme, const Problem& problem, const Field& field, double* out,
                       const Executor& executor) {
    const auto ladder = Ladder::over(scheme.span, field, scheme.levels);
    if (!ladder) return without_levels(problem, field, out, executor);
    if (has_linear_shortcut(problem) || problem.is_uneven()) {
        if (scheme.interpolate) return one_convolution(problem, field, out, executor);
        return one_convolution(
            problem, field, out, executor, Unchanged{},
            [l = *ladder](const Vec<double>& u) { return l.level(l.nearest(u)); });
    }
    const Index slices = SliceSum(scheme, *ladder, problem, field, out).run(executor);
    return report(
        "a convolution for each of the ", slices, " levels in use, by ",
        problem.shortcuts ? "the method that is cheapest for its cells" : "Fourier transforms");
}

}  // namespace detail

}  // namespace nldiff
