// Discrete spatial kernels.
#pragma once

#include <numeric>
#include <optional>

#include "nldiff/grid.hpp"

namespace nldiff {

namespace detail {

inline double sum(const std::vector<double>& values) {
    return std::accumulate(values.begin(), values.end(), 0.0);
}

// Says that the weights along an axis are peak * exp(-k^2 / 2 sigma^2), out to |k| <= reach.
struct GaussianProfile {
    double sigma = 0;
    double peak = 1;
    double reach = 0;
};

}  // namespace detail

/// The weights h^d J at whole-cell offsets: odd sizes, non-negative, even through the centre.
class Stencil {
  public:
    /// Any weights, in row-major order.
    Stencil(const std::vector<Index>& shape, std::vector<double> weights)
        : ndim_(shape.size()), dense_(std::move(weights)) {
        set_shape(detail::to_three_axes<Index>(shape, 1));
        if (detail::ssize(dense_) != size()) {
            throw std::invalid_argument("the number of weights does not match their shape");
        }
        check(dense_);
    }

    /// The outer product of one list of weights per axis. Where those are samples of Gaussians,
    /// `sigmas` gives their widths in cells, which lets approximate schemes use a coarser grid.
    static Stencil separable(const std::vector<std::vector<double>>& factors,
                             const std::vector<double>& sigmas = {}) {
        Stencil stencil;
        stencil.ndim_ = factors.size();
        auto& axes = stencil.factors_ = detail::to_three_axes(factors, std::vector<double>{1});
        stencil.set_shape({detail::ssize(axes[0]), detail::ssize(axes[1]), detail::ssize(axes[2])});
        for (const auto& weights : axes) check(weights);
        if (!sigmas.empty()) {
            const auto sigma = detail::to_three_axes(sigmas, 0.0);
            auto& profiles = stencil.gaussian_.emplace();
            for (int a = 0; a < 3; ++a) {
                const Index r = stencil.radius_[a];
                profiles[a] = {sigma[a], axes[a][r], static_cast<double>(r)};
            }
        }
        return stencil;
    }

    std::size_t ndim() const { return ndim_; }

    // The rest speaks of the three internal axes; see detail::to_three_axes.
    const Index3& radius() const { return radius_; }
    Index3 shape() const { return {2 * radius_[0] + 1, 2 * radius_[1] + 1, 2 * radius_[2] + 1}; }
    Index size() const { return detail::volume(shape()); }
    detail::Region offsets() const { return detail::whole({1, 1, 1}).grown(radius_); }
    bool is_separable() const { return dense_.empty(); }
    const std::vector<double>& factor(int axis) const { return factors_[axis]; }
    const std::optional<std::array<detail::GaussianProfile, 3>>& gaussian() const {
        return gaussian_;
    }

    // The weight at offset (dz, dy, dx) is scale * centre[dx].
    struct Row {
        double scale;
        const double* centre;
    };

    Row row(Index dz, Index dy) const {
        if (!is_separable()) return {1, &dense_[offsets().offset(dz, dy, 0)]};
        return {factors_[0][radius_[0] + dz] * factors_[1][radius_[1] + dy],
                &factors_[2][radius_[2]]};
    }

    double at(Index dz, Index dy, Index dx) const {
        const Row weights = row(dz, dy);
        return weights.scale * weights.centre[dx];
    }

    double total() const {
        if (!is_separable()) return detail::sum(dense_);
        return detail::sum(factors_[0]) * detail::sum(factors_[1]) * detail::sum(factors_[2]);
    }

    // The same sums from a stencil no wider than the grid needs: offsets that leave it are cut off
    // on `closed` axes, and wrapped on `periodic` ones.
    Stencil fitted(const Index3& cells, const std::array<bool, 3>& closed,
                   const std::array<bool, 3>& periodic) const {
        Stencil result = *this;
        for (int a = 0; a < 3; ++a) {
            if (periodic[a] && radius_[a] > cells[a] / 2) result.shrink(a, cells[a] / 2, cells[a]);
            if (closed[a] && radius_[a] >= cells[a]) result.shrink(a, cells[a] - 1, 0);
        }
        return result;
    }

    // Each weight rounded to the nearest of `levels` equally spaced values from 0 to the largest.
    Stencil quantised(Index levels) const {
        Stencil result;
        result.ndim_ = ndim_;
        result.radius_ = radius_;
        offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -radius_[2]; dx <= radius_[2]; ++dx) {
                result.dense_.push_back(at(dz, dy, dx));
            }
        });
        const double largest = *std::max_element(result.dense_.begin(), result.dense_.end());
        const double step = largest / static_cast<double>(levels - 1);
        if (step > 0) {
            for (double& weight : result.dense_) weight = std::nearbyint(weight / step) * step;
        }
        return result;
    }

    void forget_gaussian() { gaussian_.reset(); }

  private:
    Stencil() = default;

    void set_shape(const Index3& shape) {
        for (int a = 0; a < 3; ++a) {
            if (shape[a] % 2 != 1) {
                throw std::invalid_argument("a stencil of size " + std::to_string(shape[a]) +
                                            " has no centre; use odd sizes");
            }
            radius_[a] = shape[a] / 2;
        }
    }

    static void check(const std::vector<double>& weights) {
        for (const double weight : weights) {
            if (weight != 0) detail::require_positive("each non-zero weight", weight);
        }
        if (!std::equal(weights.begin(), weights.end(), weights.rbegin())) {
            throw std::invalid_argument(
                "the weights must be even under reflection; symmetrise them");
        }
    }

    // Reduces an axis to `radius`, wrapping the rest with `period`, or dropping it if that is 0.
    void shrink(int axis, Index radius, Index period) {
        std::vector<double>& weights = is_separable() ? factors_[axis] : dense_;
        const Index before = radius_[axis];
        Index inner = 1;
        for (int a = axis + 1; a < 3 && !is_separable(); ++a) inner *= shape()[a];
        const Index outer = detail::ssize(weights) / (inner * (2 * before + 1));
        std::vector<double> result(outer * (2 * radius + 1) * inner);
        for (Index i = 0; i < detail::ssize(weights); ++i) {
            const Index3 at = detail::unflatten({outer, 2 * before + 1, inner}, i);
            Index to = at[1] - before + radius;
            if (period > 0) to = detail::wrap(to, period);
            if (to < 0 || to > 2 * radius) continue;
            result[(at[0] * (2 * radius + 1) + to) * inner + at[2]] += weights[i];
        }
        // With an even period both ends are one cell; the mean with the mirror image shares it.
        weights = result;
        std::transform(result.begin(), result.end(), result.rbegin(), weights.begin(),
                       [](double a, double b) { return (a + b) / 2; });
        radius_[axis] = radius;
    }

    std::size_t ndim_ = 0;
    Index3 radius_{};
    std::array<std::vector<double>, 3> factors_;
    std::vector<double> dense_;
    std::optional<std::array<detail::GaussianProfile, 3>> gaussian_;
};

}  // namespace nldiff
