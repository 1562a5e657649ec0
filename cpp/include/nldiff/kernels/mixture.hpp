// Kernels of unbounded reach, written as mixtures of bells of all widths. A bell is a product of
// one factor per axis, so its images and its tail beyond the grid are sums along single axes.
#pragma once

#include "nldiff/domain.hpp"
#include "nldiff/kernels/orthant.hpp"

namespace nldiff::detail::kernels {

// What becomes of the weights beyond the stencil's radius along an axis.
enum class FarWeights : std::uint8_t {
    dropped,  // they join no two cells, or are below round-off
    wrapped,  // they are added to their periodic images
    lumped,   // they are added to the outermost layer, which lies outside the grid from every cell
};

struct MixtureAxis {
    Index cells = 1;
    double spacing = 1;
    Index radius = 0;
    FarWeights far = FarWeights::dropped;
};

// The least stencil that gives the sums of a kernel which is negligible beyond `reach`. Dirichlet
// values that vary in space cannot be lumped, so there the stencil goes as far as the kernel.
inline std::vector<MixtureAxis> mixture_axes(const Grid& grid, std::vector<Boundary> boundary,
                                             double reach, bool uniform_exterior) {
    boundary = per_axis("boundary", std::move(boundary), grid.shape().size());
    std::vector<MixtureAxis> axes;
    for (std::size_t a = 0; a < boundary.size(); ++a) {
        const Index n = grid.shape()[a];
        const double h = grid.spacing()[a];
        const double radius = std::ceil(reach / h - 0.5);
        if (boundary[a] == Boundary::periodic && 2 * radius >= n) {
            axes.push_back({n, h, n / 2, FarWeights::wrapped});
        } else if (boundary[a] == Boundary::neumann && radius >= n) {
            axes.push_back({n, h, n - 1, FarWeights::dropped});
        } else if (uniform_exterior && radius >= n) {
            axes.push_back({n, h, n, FarWeights::lumped});
        } else {
            axes.push_back({n, h, whole_cells(radius), FarWeights::dropped});
        }
    }
    return axes;
}

// The weights at offsets 0 to `last` of an even bell of unit mass, whose deviation is in cells.
using Bell = std::vector<double> (*)(double deviation, Index last);

// Beyond this offset a bell is under 1e-31 of its peak. The constant covers narrow lattice bells.
inline double bell_support(double deviation) { return std::ceil(12 * deviation) + 20; }

// A bell's factor along one axis, from offset 0. Zeros at its end are left off.
inline std::vector<double> fitted_bell(Bell bell, double deviation, const MixtureAxis& axis) {
    const Index n = axis.cells;
    const double support = bell_support(deviation);
    if (axis.far == FarWeights::dropped || support < axis.radius) {
        return bell(deviation, static_cast<Index>(std::min<double>(support, axis.radius)));
    }
    // The images of a bell this wide sum to a constant, and most of its mass is beyond the grid.
    const bool wide = deviation > 1.5 * n + 2;
    if (axis.far == FarWeights::lumped) {
        std::vector<double> weights = bell(deviation, wide ? n : static_cast<Index>(support));
        const auto outermost = weights.begin() + n;
        *outermost = wide ? std::accumulate(weights.begin() + 1, outermost, (1 - weights[0]) / 2,
                                            std::minus<>())
                          : std::accumulate(outermost, weights.end(), 0.0);
        weights.resize(n + 1);
        return weights;
    }
    std::vector<double> weights(axis.radius + 1, wide ? 1.0 / n : 0.0);
    if (!wide) {
        const auto last = static_cast<Index>(support);
        const std::vector<double> unfolded = bell(deviation, last);
        for (Index k = -last, image = wrap(k, n); k <= last; ++k) {
            if (image <= axis.radius) weights[image] += unfolded[std::abs(k)];
            if (++image == n) image = 0;
        }
    }
    // With an even period, the stencil's two ends are one cell and share its weight.
    if (n % 2 == 0) weights.back() /= 2;
    return weights;
}

class Mixture {
  public:
    // Adds a bell of this deviation, in the grid's units. A repeated deviation costs nothing.
    void add(double deviation, double mass) {
        if (terms_.empty() || terms_.back().deviation != deviation)
            terms_.push_back({deviation, 0});
        terms_.back().mass += mass;
    }

    Orthant weights(Bell bell, const std::vector<MixtureAxis>& axes) const {
        // The square of a deviation in cells must not overflow.
        constexpr double widest = 1e100;
        std::vector<Index> shape;
        shape.reserve(axes.size());
        for (const MixtureAxis& axis : axes) shape.push_back(axis.radius + 1);
        Orthant total(axes.size(), to_three_axes<Index>(shape, 1));
        const std::vector<int> used = used_axes(axes.size());
        std::array<std::vector<double>, 3> factors;
        factors.fill({1.0});
        for (const Term& term : terms_) {
            for (std::size_t a = 0; a < axes.size(); ++a) {
                const double deviation = std::min(term.deviation / axes[a].spacing, widest);
                factors[used[a]] = fitted_bell(bell, deviation, axes[a]);
            }
            const std::vector<double>& along_x = factors[2];
            whole({ssize(factors[0]), ssize(factors[1]), 1}).for_each_row([&](Index z, Index y) {
                const double scale = term.mass * factors[0][z] * factors[1][y];
                double* row = &total[{z, y, 0}];
                for (Index x = 0; x < ssize(along_x); ++x) row[x] += scale * along_x[x];
            });
        }
        return total;
    }

  private:
    struct Term {
        double deviation;
        double mass;
    };

    std::vector<Term> terms_;
};

}  // namespace nldiff::detail::kernels
