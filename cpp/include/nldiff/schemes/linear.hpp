// With a linear A, every scheme is one convolution: w * source - (w * 1) centre.
#pragma once

#include "nldiff/schemes/problem.hpp"

namespace nldiff::detail {

// Asks for the same cells in the next plane of an array. Rows of tiles are too short for the
// processor to see a stream in them.
inline void prefetch_next(const double* array, const Region& covered, const Segment& cells) {
    if (cells.z + 1 >= covered.hi[0] || covered.extent(1) > 1) return;
    const double* row = array + covered.offset(cells.z + 1, cells.y, cells.x);
    for (Index x = 0; x < cells.count; x += 8) __builtin_prefetch(row + x, 0, 2);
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

// w * 1 by the same method as the convolution, so that a flat field gives 0.
class MassRows {
  public:
    MassRows(const Problem& problem, const Field& field, const ConvolutionPlan& plan,
             const Executor& executor)
        : target_(field.target) {
        const Stencil& stencil = problem.stencil();
        if (stencil.is_separable() && !field.has_absent && plan.error == 0) {
            for (int a = 0; a < 3; ++a) factors_[a] = along_axis(stencil.factor(a), field, a);
            return;
        }
        full_ = problem.masses.get(plan.error, [&] {
            NeighbourMass mass{Buffer<double>(target_.size())};
            Signal<double> signal;
            signal.produce = producer(field, [](const Vec<double>& u) { return u * 0.0 + 1.0; });
            signal.consume = [&](const Segment& cells, const double* sums, double) {
                std::copy_n(sums, cells.count,
                            &mass.values[target_.offset(cells.z, cells.y, cells.x)]);
            };
            convolve(plan, stencil, field, signal, problem.spectra, executor);
            return mass;
        });
    }

    // The masses of a segment are scale * row[0], scale * row[1], ...
    std::pair<double, const double*> operator()(const Segment& cells) const {
        if (full_) return {1, &full_->values[target_.offset(cells.z, cells.y, cells.x)]};
        return {factors_[0][cells.z - target_.lo[0]] * factors_[1][cells.y - target_.lo[1]],
                &factors_[2][cells.x - target_.lo[2]]};
    }

  private:
    static std::vector<double> along_axis(const std::vector<double>& weights, const Layout& layout,
                                          int axis) {
        std::vector<long double> before(weights.size() + 1);
        for (std::size_t k = 0; k < weights.size(); ++k) before[k + 1] = before[k] + weights[k];
        const Index radius = ssize(weights) / 2;
        std::vector<double> mass;
        mass.reserve(layout.target.extent(axis));
        for (Index i = layout.target.lo[axis]; i < layout.target.hi[axis]; ++i) {
            const Index last = std::min(layout.shape[axis] - i + radius, ssize(weights));
            mass.push_back(
                static_cast<double>(before[last] - before[std::max<Index>(radius - i, 0)]));
        }
        return mass;
    }

    Region target_;
    std::array<std::vector<double>, 3> factors_;
    std::shared_ptr<const NeighbourMass> full_;
};

// The sum of w (source(u_k) - centre(u_j)). Both functions map vectors, and keep NaN.
template <class Source, class Centre>
void linear_sum(const Problem& problem, const Field& field, const ConvolutionPlan& plan,
                const Source& source, const Centre& centre, double* out, const Executor& executor) {
    const MassRows masses(problem, field, plan, executor);
    const double offset = field.range.nearest_to_zero();
    Signal<double> signal;
    signal.produce = producer(field, [=](const Vec<double>& u) { return source(u) - offset; });
    signal.consume = [&](const Segment& cells, const double* sums, double noise) {
        prefetch_next(field.values, whole(field.shape), cells);
        prefetch_next(out, field.target, cells);
        const auto masses_here = masses(cells);
        const auto difference = [centre, offset, noise, scale = masses_here.first](
                                    auto sum, auto u, auto mass) NLDIFF_INLINE {
            const Vec<double> own = (centre(u) - offset) * (mass * scale);
            return above_round_off(sum - own, own, Vec<double>(noise));
        };
        map(out + field.target.offset(cells.z, cells.y, cells.x), cells.count, difference, sums,
            field.at(cells.z, cells.y, cells.x), masses_here.second);
    };
    convolve(plan, problem.stencil(), field, signal, problem.spectra, executor);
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
    const ConvolutionPlan plan = plan_convolution<double>(problem.stencil(), field, 1);
    linear_sum(problem, field, plan, source, centre, out, executor);
    return report("one convolution by ", plan.name(), ", since A is linear");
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
    convolve(plan_convolution<double>(stencil, field, 1), stencil, field, signal, problem.spectra,
             executor);
}

}  // namespace nldiff::detail
