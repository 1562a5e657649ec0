// With a linear A, every scheme is one convolution: gains w * u, less losses u (reflected w * 1).
#pragma once

#include "nldiff/schemes/problem.hpp"

namespace nldiff::detail {

// Asks for the same cells in the next plane of an array. Rows of tiles are too short for the
// processor to see a stream in them.
inline void prefetch_next(const double* array, const Region& covered, const Segment& cells) {
    if (cells.z + 1 >= covered.hi[0] || covered.extent(1) > 1 ||
        covered.size() <= cost::pass::most_cached_cells)
        return;
    const double* row = array + covered.offset(cells.z + 1, cells.y, cells.x);
    for (Index x = 0; x < cells.count; x += 8) prefetch<2>(row + x);
}

// A signal of function(u), which is zero at absent cells.
template <class Function>
auto producer(const Field& field, const Function& function) {
    return [&field, function](const Segment& cells, double* row) {
        prefetch_next(field.values, whole(field.shape), cells);
        const Function local = function;  // so that stores to `row` cannot alias it
        map(
            row, cells.count, [&](const Vec<double>& u) { return zero_if_absent(local(u)); },
            field.at(cells.z, cells.y, cells.x));
    };
}

inline std::shared_ptr<const NeighbourMass> mass_of(const Problem& problem, const Field& field,
                                                    const ConvolutionPlan& plan,
                                                    const Executor& executor) {
    const auto kind = plan.pyramid ? Problem::Masses::of_pyramid : Problem::Masses::plain;
    return problem.masses.get({plan.error, kind}, [&] {
        return NeighbourMass(problem.stencil(), field, plan, problem.spectra, executor);
    });
}

// The rate at which a flat field changes: w * 1 - reflected w * 1. It is zero for an even stencil,
// and otherwise wherever all of a cell's neighbours exchange.
class Drift {
  public:
    Drift(const Problem& problem, const Field& field, const Executor& executor) {
        const Stencil& stencil = problem.stencil();
        if (stencil.is_even()) return;
        const ConvolutionPlan exact = kept_plan(stencil, field, problem.spectra);
        gains_ = mass_of(problem, field, exact, executor);
        losses_ = problem.masses.get({0, Problem::Masses::reflected}, [&] {
            ConvolutionCache used_once;
            return NeighbourMass(stencil.reflected(), field, exact, used_once, executor);
        });
        noise_ = 2 * transform_round_off * stencil.absolute_total();
    }

    // Adds the drift times centre(u) to the results of a segment.
    template <class Centre>
    void add(const Segment& cells, const Centre& centre, const double* u, double* results) const {
        if (!gains_) return;
        const NeighbourMass::Row gains = (*gains_)(cells);
        const NeighbourMass::Row losses = (*losses_)(cells);
        const auto drifted = [centre, gains, losses, noise = noise_](
                                 auto result, auto value, auto gain, auto loss) NLDIFF_INLINE {
            const Vec<double> rate = gain * gains.scale - loss * losses.scale;
            return result +
                   centre(value) * above_round_off(rate, Vec<double>(0), Vec<double>(noise));
        };
        map(results, cells.count, drifted, results, u, gains.values, losses.values);
    }

  private:
    std::shared_ptr<const NeighbourMass> gains_, losses_;
    double noise_ = 0;
};

// Tails matter as far as the caller's precision can hold them, beside a value of size `beside`.
inline TailRequest tails_of(const Field& field, double beside) {
    // Many errors of a small share of the last place may add up over the steps of a run.
    constexpr double share = 1.0 / 16;
    using Single = std::numeric_limits<float>;
    const double last_place =
        field.single ? std::max<double>(beside * Single::epsilon(), Single::denorm_min())
                     : beside * epsilon;
    return {share * last_place, field.wanted};
}

// The sum of w(x - y) source(u(y)) - w(y - x) centre(u(x)). Both functions map vectors, and keep
// NaN. It is taken as the sum of w(x - y) (source - centre), plus the drift times the centre: a
// constant then drops out of the convolution, whatever the stencil. Returns how it was convolved.
// `inspect` sees the results of each segment while they are in the cache.
template <class Source, class Centre>
Report linear_sum(const Problem& problem, const Field& field, const ConvolutionPlan& plan,
                  const Source& source, const Centre& centre, double* out, const Executor& executor,
                  const std::function<void(const Segment&, const double*)>& inspect = {}) {
    const Stencil& stencil = problem.stencil();
    const auto masses = mass_of(problem, field, plan, executor);
    const Drift drift(problem, field, executor);
    const double offset = field.range.nearest_to_zero();
    // The round-off of a mass goes with all the weights if they cancel, or if a transform found it.
    // Plain sums may then stand in for the transform, and add their own.
    const bool is_local =
        stencil.is_non_negative() && plan.method != ConvolutionPlan::Method::fourier;
    const double least_mass = is_local ? 0 : 2 * stencil.absolute_total();
    Signal<double> signal;
    signal.produce = producer(field, [=](const Vec<double>& u) { return source(u) - offset; });
    signal.consume = [&](const Segment& cells, const double* sums, double noise) {
        prefetch_next(field.values, whole(field.shape), cells);
        prefetch_next(out, field.target, cells);
        const NeighbourMass::Row mass_row = (*masses)(cells);
        const auto difference = [centre, offset, noise, least_mass, scale = mass_row.scale](
                                    auto sum, auto u, auto unscaled) NLDIFF_INLINE {
            const Vec<double> own = centre(u) - offset;
            const Vec<double> mass = unscaled * scale;
            return above_round_off(sum - own * mass,
                                   own * xsimd::max(mass, Vec<double>(least_mass)),
                                   Vec<double>(noise));
        };
        const double* u = field.at(cells.z, cells.y, cells.x);
        double* results = out + field.target.offset(cells.z, cells.y, cells.x);
        map(results, cells.count, difference, sums, u, mass_row.values);
        drift.add(cells, centre, u, results);
        if (inspect) inspect(cells, results);
    };
    const TailRequest tails = tails_of(field, std::abs(offset) * stencil.absolute_total());
    return convolve_with_tails(plan, stencil, field, signal, tails, problem.spectra, executor);
}

struct Unchanged {
    NLDIFF_INLINE Vec<double> operator()(const Vec<double>& u) const { return u; }
};

inline bool has_linear_shortcut(const Problem& problem) {
    return problem.shortcuts && problem.range.is_linear() && problem.is_convolution();
}

template <class Source = Unchanged, class Centre = Unchanged>
Report one_convolution(const Problem& problem, const Field& field, double* out,
                       const Executor& executor, const Source& source = {},
                       const Centre& centre = {}) {
    const ConvolutionPlan plan = kept_plan(problem.stencil(), field, problem.spectra);
    return report("one convolution by ",
                  linear_sum(problem, field, plan, source, centre, out, executor),
                  ", since A is linear");
}

// w * u itself.
inline void plain_convolution(const Problem& problem, const Field& field, double* out,
                              const Executor& executor) {
    Signal<double> signal;
    signal.produce = producer(field, Unchanged{});
    signal.consume = [&](const Segment& cells, const double* sums, double noise) {
        map(
            out + field.target.offset(cells.z, cells.y, cells.x), cells.count,
            [=](auto sum) { return above_round_off(sum, Vec<double>(0), Vec<double>(noise)); },
            sums);
    };
    const Stencil& stencil = problem.stencil();
    convolve_with_tails(kept_plan(stencil, field, problem.spectra), stencil, field, signal,
                        tails_of(field, 0), problem.spectra, executor);
}

}  // namespace nldiff::detail
