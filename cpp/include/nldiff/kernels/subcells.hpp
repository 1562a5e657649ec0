// Cell averages on a ball by the midpoint rule on sub-cells. It serves wherever a kernel is smooth.
#pragma once

#include "nldiff/kernels/cubature.hpp"

namespace nldiff::detail::kernels {

// The midpoint rule stands where its relative error in a cell is below this.
inline constexpr double midpoint_tolerance = 5e-4;

// The midpoint rule's error is a second difference over this.
inline constexpr double midpoint_error_divisor = 24;

// A function is never asked beyond this share of the radius, where it may be undefined.
inline constexpr double just_inside = 1 - 1e-12;

// Sub-cells per axis of a cell, if this many orthants are sampled. The number is even, so that no
// sample lies on an axis. `most` limits it in 1-D to 3-D.
inline Index subcell_count(const BallCells& ball, int orthants, const Index3& most) {
    constexpr double samples = 4e6;
    const double cells = 1.0 * orthants * ball.shape[0] * ball.shape[1] * ball.shape[2];
    const auto half = static_cast<Index>(std::pow(samples / cells, 1.0 / ball.axes.size()) / 2);
    return std::clamp<Index>(2 * half, 2, most[ball.axes.size() - 1]);
}

class Subcells {
  public:
    Subcells(const BallCells& ball, Index count) : ball_(ball), count_(count) {
        for (const int a : ball.axes) {
            step_[a] = ball.width[a] / count;
            volume_ *= step_[a];
        }
    }

    // The integrals over the orthant's part of each cell. `rough`, if given, receives the cells in
    // which the samples show that the rule is over its tolerance.
    Orthant integrate(const Integrand& integrand, std::vector<Index3>* rough = nullptr) const {
        const Index side = std::llround(std::pow(points_per_batch, 1.0 / ball_.axes.size()));
        Index3 samples{1, 1, 1};
        Index3 margin{};
        for (const int a : ball_.axes) {
            samples[a] = ball_.shape[a] * count_ - count_ / 2;
            margin[a] = rough == nullptr ? 0 : 1;
        }
        Orthant integrals = ball_.zeros();
        Orthant excess = rough == nullptr ? Orthant(1, {1, 1, 1}) : ball_.zeros();
        const Tiling tiles(whole(samples), {side, side, side});
        Points points;
        for (Index i = 0; i < tiles.size(); ++i) {
            const Region tile = tiles[i];
            if (norm(position(tile.lo)) > outermost()) continue;
            const Region sampled = tile.grown(margin);
            place(sampled, points);
            std::vector<double> values = integrand(points);
            if (rough != nullptr)
                add_to_cells(tile, sampled, excess_errors(sampled, values), excess);
            scale_at_rim(sampled, values, [&](const Point& z) { return share_inside(z); });
            add_to_cells(tile, sampled, values, integrals);
        }
        excess.for_each([&](const Index3& k, double error) {
            if (error > 0 && rough != nullptr) rough->push_back(k);
        });
        return integrals;
    }

  private:
    Point position(const Index3& sample) const {
        return {(sample[0] + 0.5) * step_[0], (sample[1] + 0.5) * step_[1],
                (sample[2] + 0.5) * step_[2]};
    }

    // Sub-cells whose middles are within the first distance lie wholly in the ball, and those
    // beyond the second wholly outside it.
    double innermost() const { return ball_.radius - norm(step_); }
    double outermost() const { return ball_.radius + norm(step_); }

    // A sub-cell on the rim counts by the share of its depth that lies inside.
    double share_inside(const Point& z) const {
        const double distance = norm(z);
        const double depth = norm({z[0] * step_[0], z[1] * step_[1], z[2] * step_[2]}) / distance;
        return std::clamp(0.5 + (ball_.radius - distance) / depth, 0.0, 1.0);
    }

    void place(const Region& samples, Points& points) const {
        for (auto& component : points) component.resize(samples.size());
        Index at = 0;
        samples.for_each_row([&](Index z, Index y) {
            const Point start = position({z, y, 0});
            std::fill_n(&points[0][at], samples.extent(2), start[0]);
            std::fill_n(&points[1][at], samples.extent(2), start[1]);
            for (Index x = samples.lo[2]; x < samples.hi[2]; ++x)
                points[2][at++] = (x + 0.5) * step_[2];
        });
    }

    // Multiplies the term of each sample near or beyond the rim by factor(its position).
    template <class Factor>
    void scale_at_rim(const Region& samples, std::vector<double>& terms,
                      const Factor& factor) const {
        const double limit = innermost();
        if (norm(position(samples.hi)) < limit) return;
        double* term = terms.data();
        samples.for_each_row([&](Index z, Index y) {
            for (Index x = samples.lo[2]; x < samples.hi[2]; ++x, ++term) {
                const Point at = position({z, y, x});
                if (squared_norm(at) > limit * std::abs(limit)) *term *= factor(at);
            }
        });
    }

    // The estimated error less the error allowed, at the samples that have all their neighbours.
    std::vector<double> excess_errors(const Region& samples,
                                      const std::vector<double>& values) const {
        constexpr double allowed = midpoint_error_divisor * midpoint_tolerance;
        const Index count = ssize(values);
        std::vector<double> excess(count);
        for (Index i = 0; i < count; ++i) excess[i] = -allowed * std::abs(values[i]);
        const Index3 strides{samples.extent(1) * samples.extent(2), samples.extent(2), 1};
        for (const int a : ball_.axes) {
            const Index stride = strides[a];
            for (Index i = stride; i < count - stride; ++i) {
                excess[i] += std::abs(values[i - stride] + values[i + stride] - 2 * values[i]);
            }
        }
        // Samples beyond the rim repeat its value, and that kink is not the function's.
        scale_at_rim(samples, excess, [](const Point&) { return 0.0; });
        return excess;
    }

    // Adds the samples of `tile` to their cells. `terms` covers `samples`.
    void add_to_cells(const Region& tile, const Region& samples, const std::vector<double>& terms,
                      Orthant& cells) const {
        const auto cell = [&](Index sample) { return (sample + count_ / 2) / count_; };
        std::vector<Index> columns(tile.extent(2));
        for (Index i = 0; i < ssize(columns); ++i) columns[i] = cell(tile.lo[2] + i);
        const double volume = volume_;
        tile.for_each_row([&](Index z, Index y) {
            double* row = &cells[{cell(z), cell(y), 0}];
            const double* term = &terms[samples.offset(z, y, tile.lo[2])];
            for (const Index column : columns) row[column] += *term++ * volume;
        });
    }

    BallCells ball_;
    Index count_;
    Point step_{};
    double volume_ = 1;
};

// What a user's kernel must satisfy. The errors call its function `name`.
struct KernelRules {
    const char* name;
    bool normalize;

    // `integrand`, refusing the values that no kernel may have.
    Integrand checked(const BallCells& ball, const Integrand& integrand) const {
        return [*this, &ball, &integrand](const Points& z) {
            std::vector<double> values = integrand(z);
            for (Index i = 0; i < ssize(values); ++i) {
                if (std::isfinite(values[i]) && (values[i] >= 0 || !normalize)) continue;
                const double distance = std::min(norm({z[0][i], z[1][i], z[2][i]}), ball.radius);
                throw bad_kernel(name, " is ", values[i], " at distance ", distance * ball.unit,
                                 "; a kernel must be finite, and non-negative unless it is given "
                                 "normalize=False");
            }
            return values;
        };
    }

    // Turns integrals in the ball's units into weights.
    void scale(const BallCells& ball, std::vector<double>& weights) const {
        // Summing in blocks keeps the round-off of millions of weights near that of a few.
        constexpr Index block = 1024;
        double total = 0;
        for (Index i = 0; i < ssize(weights); i += block) {
            const auto first = weights.begin() + i;
            total += std::accumulate(first, first + std::min(block, ssize(weights) - i), 0.0);
        }
        if (normalize && !(total > 0 && std::isfinite(total))) {
            throw bad_kernel(name, " sums to ", total, " within radius ", ball.radius * ball.unit,
                             ", so it cannot be scaled to 1; check that distances are in the "
                             "grid's units");
        }
        if (normalize && least(weights) < 0) {
            throw bad_kernel(name,
                             " is negative on average over a cell; a kernel must be "
                             "non-negative unless it is given normalize=False");
        }
        const double divisor = normalize ? total : std::pow(ball.unit, -ssize(ball.axes));
        for (double& weight : weights) weight /= divisor;
    }
};

}  // namespace nldiff::detail::kernels
