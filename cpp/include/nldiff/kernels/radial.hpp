// Cell averages of a function of the distance.
//
// The midpoint rule gives every cell a first value. The function is also resolved finely along the
// distance, which shows where that rule fails. There the cell's value comes from the fine profile
// and from the share of each sphere that lies in the cell, so a thin ring costs no more than a
// peak.
#pragma once

#include "nldiff/kernels/pole.hpp"
#include "nldiff/kernels/spheres.hpp"
#include "nldiff/kernels/subcells.hpp"

namespace nldiff {

/// Replaces each of `count` distances by the kernel's value there.
using RadialFunction = std::function<void(double* values, Index count)>;

namespace detail::kernels {

// The most sub-cells per axis of a cell, in 1-D to 3-D.
inline constexpr Index3 radial_subcells{256, 24, 8};

// The mass of f(r) r^(d-1) in thin layers from the ball's core to its rim, and in the core.
class RadialProfile {
  public:
    RadialProfile(const BallCells& ball, const Integrand& function) : ball_(ball) {
        // Layers tile a cell, so that in 1-D they end at its faces.
        Index per_cell = fewest_layers;
        while (per_cell > least_per_cell && per_cell * ball.radius > most_layers) per_cell /= 2;
        while (per_cell > usual_per_cell && per_cell * ball.radius > 2 * fewest_layers)
            per_cell /= 2;
        thickness_ = 1.0 / per_cell;
        const Integrand density = [&](const Points& z) {
            std::vector<double> values = function(z);
            for (Index i = 0; i < ssize(values); ++i) values[i] *= sphere_scale(z[2][i]);
            return values;
        };
        const Cubature cubature(ball, {2}, density, tolerance);
        core_ =
            integrate_from_centre(cubature, {0, 0, BallCells::core_radius}, layers_per_integral);

        const double length = layers_per_integral * thickness_;
        const auto start = [&](Index i, Integral& integral) {
            const double from = BallCells::core_radius + i * length;
            integral.cover({{0, 0, from}, {0, 0, from + length}}, {2}, layers_per_integral);
        };
        const auto finish = [&](Index, Integral& integral) {
            std::sort(integral.patches.begin(), integral.patches.end(),
                      [](const Patch& a, const Patch& b) { return a.lo[2] < b.lo[2]; });
            for (const Patch& patch : integral.patches) {
                if (patch.lo[2] >= ball.radius) break;
                const double to = std::min(patch.hi[2], ball.radius);
                layers_.push_back({patch.lo[2], to, patch.value / (to - patch.lo[2])});
            }
        };
        cubature.integrate(whole_cells(std::ceil((ball.radius - BallCells::core_radius) / length)),
                           0, start, finish);
    }

    // The ranges of distance, in order, in which the midpoint rule with this step may fail.
    std::vector<std::array<double, 2>> rough_ranges(double step) const {
        // A whole number of layers keeps their steps out of the differences.
        step = std::ceil(step / thickness_) * thickness_;
        std::vector<std::array<double, 2>> ranges{{0, BallCells::core_radius + step}};
        for (const Layer& layer : layers_) {
            const double r = (layer.from + layer.to) / 2;
            const double middle = r + step < ball_.radius - thickness_ ? r : r - step;
            const bool rough =
                middle - step <= BallCells::core_radius ||
                std::abs(mean(middle - step) - 2 * mean(middle) + mean(middle + step)) >
                    midpoint_error_divisor * midpoint_tolerance * std::abs(mean(layer));
            if (!rough) continue;
            if (layer.from > ranges.back()[1]) ranges.push_back({layer.from, layer.to});
            ranges.back()[1] = std::max(ranges.back()[1], layer.to);
        }
        return ranges;
    }

    // The integral over the orthant's part of the cell at offset k.
    double integral(const Index3& k) const {
        const std::size_t ndim = ball_.axes.size();
        const Block cell = ball_.block(k);
        // The solid angle bends most in cells near an axis, and over ranges that are long beside
        // their distance. These numbers of pieces keep the error of a cell below about 1e-3.
        constexpr double pieces_on_axis = 16;
        constexpr double pieces_per_doubling = 64;
        Index from_axis = k[2];
        for (const int a : ball_.axes) from_axis = std::min(from_axis, k[a]);
        const double fewest = pieces_on_axis / std::sqrt(from_axis + 1);
        double total = k == Index3{} ? core_ * orthant_angle(ndim) : 0;
        auto layer = layers_.end();
        for_each_smooth_range(ball_, cell, [&](double from, double to) {
            if (layer == layers_.end()) layer = find(from);
            const double needed = std::max(fewest, pieces_per_doubling * (to - from) / from);
            const double pieces = ndim == 1 ? 1 : std::ceil(needed);
            // The pieces are shortest at the square root.
            const auto end = [&](double i) {
                return from + (to - from) * i * i / (pieces * pieces);
            };
            for (int i = 0; i < pieces; ++i) {
                for (const Mass& mass : masses(layer, end(i), end(i + 1))) {
                    if (mass.total == 0) continue;
                    const double centroid = std::clamp(mass.moment / mass.total, from, to);
                    total += mass.total * solid_angle(cell, ndim, centroid);
                }
            }
        });
        return total;
    }

  private:
    struct Layer {
        double from;
        double to;
        double density;
    };
    using Position = std::vector<Layer>::const_iterator;

    struct Mass {
        double total = 0;
        double moment = 0;
    };

    static constexpr double tolerance = 1e-7;
    static constexpr Index layers_per_integral = 32;
    // A cell has the usual number of layers, unless the whole would be outside these limits.
    static constexpr Index usual_per_cell = 32;
    static constexpr Index least_per_cell = 2;
    static constexpr Index fewest_layers = Index{1} << 13;
    static constexpr Index most_layers = Index{1} << 20;

    // r^(d-1).
    double sphere_scale(double r) const {
        return (ball_.axes.size() > 1 ? r : 1) * (ball_.axes.size() > 2 ? r : 1);
    }

    // The layer that holds distance r.
    Position find(double r) const {
        return std::partition_point(layers_.begin(), layers_.end() - 1,
                                    [&](const Layer& layer) { return layer.to <= r; });
    }

    double mean(const Layer& layer) const {
        return layer.density / sphere_scale((layer.from + layer.to) / 2);
    }

    double mean(double r) const { return mean(*find(r)); }

    // The positive and the negative mass between two distances. They are kept apart so that each
    // has its centroid in that range. `layer` advances from the first distance to the second.
    std::array<Mass, 2> masses(Position& layer, double from, double to) const {
        Mass positive;
        Mass negative;
        for (const auto last = layers_.end() - 1;; ++layer) {
            const double hi = std::min(layer->to, to);
            const double part = layer->density * (hi - from);
            if (part > 0) {
                positive = {positive.total + part, positive.moment + part * (from + hi) / 2};
            } else {
                negative = {negative.total + part, negative.moment + part * (from + hi) / 2};
            }
            if (layer->to >= to || layer == last) return {positive, negative};
            from = hi;
        }
    }

    BallCells ball_;
    double thickness_ = 0;
    double core_ = 0;
    std::vector<Layer> layers_;
};

// Replaces the midpoint rule's integrals where they are over its tolerance.
inline void correct_rough_cells(const BallCells& ball, const Integrand& function, Index subcells,
                                const std::function<void()>& poll, Orthant& integrals) {
    const RadialProfile profile(ball, function);
    const auto ranges = profile.rough_ranges(ball.widest() / subcells);
    integrals.for_each([&](const Index3& k, double& value) {
        if (poll && k[2] % points_per_batch == 0) poll();
        const Block cell = ball.block(k);
        const double nearest = norm(cell.lo);
        const auto range = std::partition_point(ranges.begin(), ranges.end(),
                                                [&](const auto& r) { return r[1] <= nearest; });
        if (range == ranges.end() || (*range)[0] >= norm(cell.hi)) return;
        const double accurate = profile.integral(k);
        if (std::abs(value - accurate) > midpoint_tolerance * std::abs(accurate)) value = accurate;
    });
}

inline Stencil radial_stencil(const BallCells& ball, Orthant integrals, const KernelRules& rules) {
    ball.complete(integrals);
    std::vector<double> weights = integrals.mirrored();
    rules.scale(ball, weights);
    return integrals.stencil(std::move(weights));
}

}  // namespace detail::kernels

/// Constant on a ball, averaged over cells. It sums to 1.
inline Stencil ball(const Grid& grid, double radius) {
    using namespace detail::kernels;
    const BallCells cells(grid, radius);
    const Subcells subcells(cells, subcell_count(cells, 1, radial_subcells));
    const auto one = [](const Points& z) { return std::vector<double>(z[2].size(), 1.0); };
    return radial_stencil(cells, subcells.integrate(one), {"the ball", true});
}

/// A function of the distance on a ball, averaged over cells. With `normalize` it must be
/// non-negative, and is scaled to sum to 1. `poll` is called now and then, and may throw.
inline Stencil radial(const Grid& grid, const RadialFunction& function, double radius,
                      bool normalize = true, const std::function<void()>& poll = {}) {
    using namespace detail::kernels;
    const BallCells cells(grid, radius);
    const KernelRules rules{"func(distance)", normalize};
    const Integrand integrand = [&](const Points& z) {
        std::vector<double> values(z[2].size());
        for (std::size_t i = 0; i < values.size(); ++i) {
            const double distance = norm({z[0][i], z[1][i], z[2][i]}) * cells.unit;
            values[i] = std::min(distance, radius * just_inside);
        }
        function(values.data(), detail::ssize(values));
        return values;
    };
    const Index count = subcell_count(cells, 1, radial_subcells);
    Orthant integrals = Subcells(cells, count).integrate(rules.checked(cells, integrand));
    correct_rough_cells(cells, integrand, count, poll, integrals);
    return radial_stencil(cells, std::move(integrals), rules);
}

}  // namespace nldiff
