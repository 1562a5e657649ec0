// Approximate convolution of one channel with a Gaussian of a few cells or more. The field is
// halved until sigma is about two nodes, filtered there, and doubled again. The halvings add up to
// a discrete B-spline, so this is the coarse grid of spline.hpp with a spacing of 2, 4, 8, ...
// cells.
#pragma once

#include "nldiff/convolve/halving.hpp"
#include "nldiff/convolve/separable.hpp"
#include "nldiff/convolve/spline.hpp"
#include "nldiff/detail/cache.hpp"

namespace nldiff::detail {

// The filter across the nodes of one axis, and how far the weights w' that result are from the
// stencil's w. The errors are measured, so they include the stencil's cut.
class PyramidAxis {
  public:
    // The filter ends `cut` of its own standard deviations from its mean.
    PyramidAxis(const Stencil& stencil, const GaussianProfile& profile, const Layout& layout,
                int axis, Index spacing, double cut) {
        const auto step = static_cast<double>(spacing);
        const double mean = profile.shift / step;
        const double tail = cut * std::sqrt(variance(profile, spacing));
        const auto least = static_cast<Index>(std::ceil(mean - tail));
        const auto greatest = static_cast<Index>(std::floor(mean + tail));
        const Index radius = std::max(-least, greatest);
        const std::vector<double> taps = spline(spacing).filter(
            profile.sigma / step, static_cast<double>(least) - mean, greatest - least + 1);
        filter.resize(2 * radius + 1);
        for (Index j = least; j <= greatest; ++j)
            filter[radius + j] = taps[j - least] * profile.peak * step;
        reach = spacing * radius + Halving::order * (spacing - 1);
        measure(stencil.factor(axis), spacing, layout.wraps[axis] ? reach : layout.shape[axis] - 1);
    }

    // The axis along which the stencil's own weights are used.
    explicit PyramidAxis(const std::vector<double>& weights)
        : filter(weights), reach(ssize(weights) / 2) {
        for (Index d = -reach; d <= reach; ++d) size.add(d, weights[reach + d]);
    }

    // What is left for the filter, in squared nodes.
    static double variance(const GaussianProfile& profile, Index spacing) {
        return spline(spacing).filter_variance(profile.sigma / static_cast<double>(spacing));
    }

    // The sums of a function of the offset d, and of |d| times it.
    struct Moments {
        double total = 0;
        double first = 0;

        void add(Index d, double value) {
            total += value;
            first += static_cast<double>(std::abs(d)) * value;
        }
    };

    std::vector<double> filter;
    Index reach = 0;  // of w', in cells
    Moments error;    // of the largest |w' - w| at each offset
    Moments size;     // of a bound on both w and w'

  private:
    static Spline spline(Index spacing) {
        return {Halving::order, 0, 0, 1 / static_cast<double>(spacing)};
    }

    // The weights between a node and the cells, which sum to 1.
    static std::vector<double> discrete_spline(Index spacing) {
        std::vector<double> weights(Halving::order * (spacing - 1) + 1);
        weights[0] = 1;
        for (Index step = 1; step < spacing; step *= 2) {
            for (Index k = 0; k < Halving::order; ++k) {
                for (Index i = ssize(weights) - 1; i >= 0; --i)
                    weights[i] = (weights[i] + (i >= step ? weights[i - step] : 0)) / 2;
            }
        }
        return weights;
    }

    // w' depends on the place of a cell between two nodes. Cells are at most `farthest` apart,
    // unless the stencil itself is wider.
    void measure(const std::vector<double>& exact, Index spacing, Index farthest) {
        // The error is nearly a sine of that place, so this many places miss less than the margin.
        constexpr Index most_places = 16;
        const double margin = spacing > most_places ? 1.1 : 1;
        const std::vector<double> weights = discrete_spline(spacing);
        const Index radius = ssize(exact) / 2;
        const Index centre = std::max(reach, radius) + spacing;
        const auto own = [&](Index d) { return std::abs(d) <= radius ? exact[radius + d] : 0; };
        std::vector<double> worst(2 * centre + 1);
        for (Index place = 0; place < spacing; place += ceil_div(spacing, most_places)) {
            // A unit at one cell goes down, across the nodes, and up.
            std::vector<double> nodes(filter.size() + Halving::order);
            for (Index m = 0; m * spacing + place < ssize(weights); ++m)
                add_scaled(&nodes[m], weights[m * spacing + place], filter.data(), ssize(filter));
            std::vector<double> column(worst.size() + weights.size() + spacing);
            for (Index m = 0; m < ssize(nodes); ++m) {
                add_scaled(&column[centre - reach + m * spacing + place],
                           nodes[m] * static_cast<double>(spacing), weights.data(), ssize(weights));
            }
            for (Index i = 0; i < ssize(worst); ++i)
                worst[i] = std::max(worst[i], margin * std::abs(column[i] - own(i - centre)));
        }
        const Index last = std::min(std::max(farthest, radius), centre);
        for (Index d = -last; d <= last; ++d) {
            error.add(d, worst[centre + d]);
            size.add(d, own(d) + worst[centre + d]);
        }
    }
};

class Pyramid {
  public:
    // The deepest pyramid whose sensitivity() along each axis is within about `error` sigma of the
    // stencil's total. Nothing, if there is none.
    static std::optional<Pyramid> plan(const Stencil& stencil, const Layout& layout, double error) {
        const auto& gaussian = stencil.gaussian();
        if (!gaussian || !stencil.is_non_negative()) return std::nullopt;
        // To measure a filter that reaches far beyond the grid would cost more than the sums.
        for (const int a : Halving::axes) {
            const GaussianProfile& profile = (*gaussian)[a];
            if (std::max(profile.sigma, std::abs(profile.shift)) >
                static_cast<double>(layout.shape[a]))
                return std::nullopt;
        }
        const auto allows = [&](Index spacing) {
            return std::all_of(Halving::axes.begin(), Halving::axes.end(), [&](int a) {
                return stencil.radius()[a] > 0 && spacing < layout.shape[a] &&
                       PyramidAxis::variance((*gaussian)[a], spacing) >= least_variance &&
                       (!layout.wraps[a] || layout.target.extent(a) % spacing == 0);
            });
        };
        Index spacing = 1;
        while (allows(2 * spacing)) spacing *= 2;
        for (; spacing > 1; spacing /= 2) {
            // Each level leaves less to the filter, whose accuracy then costs next to nothing.
            const double wanted = std::max(error * std::pow(2 / static_cast<double>(spacing), 4),
                                           std::min(error, finest_error));
            const auto along = [&](int a) -> std::optional<PyramidAxis> {
                const GaussianProfile& profile = (*gaussian)[a];
                for (const double cut : filter_cuts) {
                    PyramidAxis axis(stencil, profile, layout, a, spacing, cut);
                    if (axis.error.first + axis.error.total * profile.sigma <=
                        wanted * profile.sigma * axis.size.total)
                        return axis;
                }
                return std::nullopt;
            };
            const auto z = along(0);
            if (!z) continue;
            if (const auto x = along(2))
                return Pyramid({*z, PyramidAxis(stencil.factor(1)), *x}, layout, spacing);
        }
        return std::nullopt;
    }

    double cycles() const {
        double total = filter_.cycles();
        for (const Halving& level : levels_) {
            total += cost::pyramid::per_level +
                     cost::pyramid::per_vector * static_cast<double>(level.cells()) / lanes<double>;
        }
        return total;
    }

    // How many cells apart two cells can be and still exchange.
    const Index3& reach() const { return reach_; }

    // The sum of |w' - w|(x, y) |u(y) - u(x)| over all x and y is at most the sum over the axes of
    // this times the variation of u along each, since a difference is a sum of steps between
    // adjacent cells.
    const std::array<double, 3>& sensitivity() const { return sensitivity_; }

    void run(const Signal<double>& signal, Scratch<double>& scratch,
             const Executor& executor) const {
        // The nodes of each level, and last those of the deepest after the filter.
        std::vector<Index> starts{0};
        for (const Halving& level : levels_) starts.push_back(starts.back() + level.size());
        Scratch<double>::Loan loan(scratch);
        double* const nodes = loan.buffer().reserve(starts.back() + levels_.back().size());
        const Index depth = ssize(levels_);
        const auto results = [&](Index k) { return nodes + starts[k + 1 == depth ? depth : k]; };
        // What level k takes and gives: the signal, or the nodes of the level before.
        std::vector<Signal<double>> signals{signal};
        for (Index k = 0; k < depth; ++k) {
            const Halving* level = &levels_[k];
            signals.push_back(
                {1,
                 [level, from = nodes + starts[k]](const Segment& row, double* values) {
                     std::copy_n(from + level->place_of(row), row.count, values);
                 },
                 [level, to = results(k)](const Segment& row, const double* sums, double) {
                     std::copy_n(sums, row.count, to + level->place_of(row));
                 }});
        }
        const auto threads = [&](Index k) {
            return executor.for_cost(cost::pyramid::per_vector / 2 *
                                     static_cast<double>(levels_[k].cells()) / lanes<double>);
        };
        for (Index k = 0; k < depth; ++k)
            levels_[k].down(signals[k], nodes + starts[k], threads(k));
        filter_.run(copies_.any() ? copies_.of(signals.back()) : signals.back(),
                    executor.for_cost(filter_.cycles()));
        for (Index k = depth - 1; k >= 0; --k) levels_[k].up(results(k), signals[k], threads(k));
    }

  private:
    // A filter of less variance, in squared nodes, is not resolved by them.
    static constexpr double least_variance = 1.2;
    static constexpr std::array filter_cuts{5.2, 5.6, 6.2};
    // A Gaussian that is cut off at 6 sigma differs from a whole one by a good part of this.
    static constexpr double finest_error = 5e-8;

    static std::vector<Halving> levels_of(const Layout& layout, Index spacing) {
        std::vector<Halving> levels{Halving(layout)};
        for (; spacing > 2; spacing /= 2) levels.emplace_back(Layout{levels.back().nodes()});
        return levels;
    }

    Pyramid(const std::array<PyramidAxis, 3>& axes, const Layout& layout, Index spacing)
        : Pyramid(Stencil::separable({axes[0].filter, axes[1].filter, axes[2].filter}),
                  levels_of(layout, spacing)) {
        // w' - w is the error along z times the other two factors, plus the same along x.
        for (int a = 0; a < 3; ++a) {
            reach_[a] = axes[a].reach;
            for (const int inexact : Halving::axes) {
                double term = 1;
                for (int b = 0; b < 3; ++b) {
                    const PyramidAxis::Moments& part = b == inexact ? axes[b].error : axes[b].size;
                    term *= b == a ? part.first : part.total;
                }
                sensitivity_[a] += term;
            }
        }
    }

    Pyramid(const Stencil& filter, std::vector<Halving> levels)
        : levels_(std::move(levels)),
          copies_(levels_.back().nodes(), filter.radius()),
          filter_(filter, copies_.layout(), 1) {}

    std::vector<Halving> levels_;
    PeriodicCopies copies_;
    SeparableConvolution<double> filter_;
    Index3 reach_{};
    std::array<double, 3> sensitivity_{};
};

}  // namespace nldiff::detail
