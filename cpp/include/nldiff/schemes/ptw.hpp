// Ptw: the pointwise sum.
#pragma once

#include "nldiff/pairs/flux.hpp"
#include "nldiff/pairs/uneven.hpp"
#include "nldiff/schemes/linear.hpp"

namespace nldiff {

/// The pointwise sum, exact to round-off.
struct Ptw {};

namespace detail {

template <class T>
double pointwise_cycles(const Problem& problem, const Field& field) {
    const double per_pair = problem.range.cycles<T>() *
                            (problem.range.is_vectorised() ? 1 : cost::pairs::calls_per_pair);
    return pair_count(problem.stencil(), field) * per_pair +
           cost::pairs::per_cell * static_cast<double>(volume(field.shape));
}

// The sum for any even kernel and any A, with `range` in place of the problem's.
inline void batched_sum(const Problem& problem, const Field& field, const RangeKernel::Batch& range,
                        bool cheap_calls, double* out, const Executor& executor) {
    const auto for_each_link = [&](const auto& visit) {
        for (const Link& link : problem.links) visit(link);
        if (!problem.is_convolution()) return;
        const Stencil& stencil = problem.stencil();
        stencil.offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -stencil.radius()[2]; dx <= stencil.radius()[2]; ++dx) {
                const double weight = stencil.at(dz, dy, dx);
                if (weight != 0) visit(Link{{dz, dy, dx}, weight});
            }
        });
    };
    const Index links = problem.is_convolution() ? problem.stencil().size() : ssize(problem.links);
    const double cycles = static_cast<double>(links) * static_cast<double>(field.target.size()) *
                          (cost::pairs::batched_per_pair + problem.range.cycles<double>());
    batched_pair_sum(for_each_link, field, range, cheap_calls, out, executor.for_cost(cycles));
}

inline Report pointwise_sum(const Problem& problem, const Field& field, double* out,
                            const Executor& executor) {
    const RangeKernel& range = problem.range;
    if (problem.is_uneven()) {
        const double cycles = pointwise_cycles<double>(problem, field);
        gains_less_losses(problem.stencil(), field, out, executor.for_cost(cycles));
        return "the exact sum of gains less losses over all pairs of neighbours";
    }
    if (!problem.is_convolution() || !range.is_vectorised()) {
        batched_sum(problem, field, batch_of(range), range.is_vectorised(), out, executor);
    } else if (field.single) {
        vector_pair_sum<float>(problem.stencil(), field, range, {}, out, executor);
    } else {
        vector_pair_sum<double>(problem.stencil(), field, range, {}, out, executor);
    }
    return "the exact sum over all pairs of neighbours";
}

// The total weight that each cell gains from its neighbours, given a field of ones. The weights
// must not be negative.
inline void neighbour_mass(const Problem& problem, const Field& ones, double* out,
                           const Executor& executor) {
    const Index size = ones.target.size();
    if (problem.is_convolution()) {
        plain_convolution(problem, ones, out, executor);
        const double own = problem.stencil().at(0, 0, 0);
        std::transform(out, out + size, out,
                       [=](double mass) { return std::max(mass - own, 0.0); });
        return;
    }
    // Pairwise weights towards absent cells count too, unless they are zero.
    const auto one = [](double* values, Index count) { std::fill_n(values, count, 1.0); };
    batched_sum(problem, ones, one, true, out, executor);
}

// What RR and FFT give for a field of one value, which has no levels. An uneven stencil changes
// even such a field, at closed edges.
inline Report without_levels(const Problem& problem, const Field& field, double* out,
                             const Executor& executor) {
    if (problem.is_uneven()) return one_convolution(problem, field, out, executor);
    return flat_field(field, out);
}

inline Report evaluate(const Ptw&, const Problem& problem, const Field& field, double* out,
                       const Executor& executor) {
    if (has_linear_shortcut(problem)) return one_convolution(problem, field, out, executor);
    return pointwise_sum(problem, field, out, executor);
}

}  // namespace detail

}  // namespace nldiff
