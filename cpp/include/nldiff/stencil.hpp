// Discrete spatial kernels.
#pragma once

#include <memory>
#include <numeric>
#include <optional>

#include "nldiff/grid.hpp"

namespace nldiff {

namespace detail {

inline double sum(const std::vector<double>& values) {
    return std::accumulate(values.begin(), values.end(), 0.0);
}

// Says that the weights along an axis are peak * exp(-(k - shift)^2 / 2 sigma^2), as far as
// `reach` cells either side of the cell nearest to `shift`.
struct GaussianProfile {
    double sigma = 0;
    double peak = 1;
    double reach = 0;
    double shift = 0;
};

// What fast paths need to know of a set of weights.
struct WeightFacts {
    bool even = true;
    bool non_negative = true;
    double total = 0;
    double absolute_total = 0;

    // Includes a line of weights. `opposite` is the middle of the line at the opposite offsets.
    void include(const double* middle, const double* opposite, Index radius) {
        WeightFacts facts = *this;  // A local copy stays in registers.
        for (Index k = -radius; k <= radius; ++k) {
            facts.even &= middle[k] == opposite[-k];
            facts.non_negative &= middle[k] >= 0;
            facts.total += middle[k];
            facts.absolute_total += std::abs(middle[k]);
        }
        *this = facts;
    }
};

// Rounds each weight to the nearest of `levels` equally spaced magnitudes from 0 to `largest`.
inline void round_weights(double* weights, Index count, double largest, Index levels) {
    const double step = largest / static_cast<double>(levels - 1);
    if (!(step > 0)) return;
    std::transform(weights, weights + count, weights,
                   [step](double weight) { return std::nearbyint(weight / step) * step; });
}

}  // namespace detail

/// The weights h^d J at whole-cell offsets, of any sign and symmetry, with odd sizes. The weight k
/// places after the centre is the rate of jumps by +k. Copies share the weights.
class Stencil {
  public:
    /// Any finite weights, in row-major order.
    Stencil(const std::vector<Index>& shape, std::vector<double> weights) : ndim_(shape.size()) {
        set_shape(detail::to_three_axes<Index>(shape, 1));
        if (detail::ssize(weights) != size()) {
            throw std::invalid_argument("the number of weights does not match their shape");
        }
        set_dense(std::move(weights));
        find_facts();
    }

    /// The outer product of one list of weights per axis. Where those are samples of Gaussians,
    /// `sigmas` gives their widths and `shifts` their means, in cells, which lets approximate
    /// schemes use a coarser grid.
    static Stencil separable(const std::vector<std::vector<double>>& factors,
                             const std::vector<double>& sigmas = {},
                             const std::vector<double>& shifts = {}) {
        Stencil stencil;
        stencil.ndim_ = factors.size();
        auto axes = detail::to_three_axes(factors, std::vector<double>{1});
        stencil.set_shape({detail::ssize(axes[0]), detail::ssize(axes[1]), detail::ssize(axes[2])});
        for (int a = 0; a < 3; ++a) stencil.factors_[a] = share(std::move(axes[a]));
        stencil.find_facts();
        if (!sigmas.empty() && (stencil.is_even() || !shifts.empty())) {
            stencil.set_gaussian(
                detail::to_three_axes(sigmas, 0.0),
                shifts.empty() ? std::array<double, 3>{} : detail::to_three_axes(shifts, 0.0));
        }
        return stencil;
    }

    std::size_t ndim() const { return ndim_; }

    /// Whether jumps by +k and by -k have the same rate. A separable stencil counts as even if each
    /// of its factors is.
    bool is_even() const { return facts_.even; }

    /// Whether no weight is negative, the centre's included. A separable stencil counts as
    /// non-negative if each of its factors is.
    bool is_non_negative() const { return facts_.non_negative; }

    /// The sum of the weights, and the sum of their magnitudes.
    double total() const { return facts_.total; }
    double absolute_total() const { return facts_.absolute_total; }

    /// The stencil of the opposite jumps: its weight at k is this one's at -k.
    Stencil reflected() const {
        if (is_even()) return *this;
        Stencil result = rewritten([](Weights& list) { std::reverse(list.begin(), list.end()); });
        result.gaussian_ = gaussian_;
        for (int a = 0; a < 3 && result.gaussian_; ++a) (*result.gaussian_)[a].shift *= -1;
        return result;
    }

    // The rest speaks of the three internal axes; see detail::to_three_axes.
    const Index3& radius() const { return radius_; }
    Index3 shape() const { return {2 * radius_[0] + 1, 2 * radius_[1] + 1, 2 * radius_[2] + 1}; }
    Index size() const { return detail::volume(shape()); }
    detail::Region offsets() const { return detail::whole({1, 1, 1}).grown(radius_); }
    bool is_separable() const { return dense_ == nullptr; }
    // Only a separable stencil has factors.
    const std::vector<double>& factor(int axis) const { return *factors_[axis]; }
    const std::optional<std::array<detail::GaussianProfile, 3>>& gaussian() const {
        return gaussian_;
    }

    // The weight at offset (dz, dy, dx) is scale * centre[dx].
    struct Row {
        double scale;
        const double* centre;
    };

    Row row(Index dz, Index dy) const {
        if (!is_separable()) return {1, &(*dense_)[stored_.offset(dz, dy, 0)]};
        return {factor(0)[radius_[0] + dz] * factor(1)[radius_[1] + dy], &factor(2)[radius_[2]]};
    }

    double at(Index dz, Index dy, Index dx) const {
        const Row weights = row(dz, dy);
        return weights.scale * weights.centre[dx];
    }

    // Whether a weight other than the centre's is negative. The centre moves nothing.
    bool has_negative_jumps() const {
        bool found = false;
        if (is_non_negative()) return found;
        offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -radius_[2]; dx <= radius_[2] && !found; ++dx) {
                found = at(dz, dy, dx) < 0 && (dz != 0 || dy != 0 || dx != 0);
            }
        });
        return found;
    }

    // The stencil of the weights' absolute values.
    Stencil magnitudes() const {
        if (is_non_negative()) return *this;
        return rewritten([](Weights& list) {
            for (double& weight : list) weight = std::abs(weight);
        });
    }

    // The same sums from a stencil no wider than the grid needs: offsets that leave it are cut off
    // on `closed` axes, and wrapped on `periodic` ones.
    Stencil fitted(const Index3& cells, const std::array<bool, 3>& closed,
                   const std::array<bool, 3>& periodic) const {
        Stencil result = *this;
        for (int a = 0; a < 3; ++a) {
            if (periodic[a] && radius_[a] > cells[a] / 2) result.fold(a, cells[a]);
            if (closed[a] && radius_[a] >= cells[a]) result.cut(a, cells[a] - 1);
        }
        if (result.radius_ != radius_) result.find_facts();
        return result;
    }

    // Each weight rounded to the nearest of `levels` equally spaced magnitudes from 0 to the
    // largest.
    Stencil quantised(Index levels) const {
        Weights weights = all_weights();
        const auto [least, greatest] = std::minmax_element(weights.begin(), weights.end());
        detail::round_weights(weights.data(), size(), std::max(-*least, *greatest), levels);
        Stencil result;
        result.ndim_ = ndim_;
        result.radius_ = radius_;
        result.set_dense(std::move(weights));
        result.find_facts();
        return result;
    }

    void forget_gaussian() { gaussian_.reset(); }

  private:
    using Weights = std::vector<double>;
    using SharedWeights = std::shared_ptr<const Weights>;

    Stencil() = default;

    static SharedWeights share(Weights weights) {
        return std::make_shared<const Weights>(std::move(weights));
    }

    void set_shape(const Index3& shape) {
        for (int a = 0; a < 3; ++a) {
            if (shape[a] % 2 != 1) {
                throw std::invalid_argument("a stencil of size " + std::to_string(shape[a]) +
                                            " has no centre; use odd sizes");
            }
            radius_[a] = shape[a] / 2;
        }
    }

    void set_dense(Weights weights) {
        dense_ = share(std::move(weights));
        stored_ = offsets();
    }

    void set_gaussian(const std::array<double, 3>& sigma, const std::array<double, 3>& shift) {
        std::array<detail::GaussianProfile, 3> profiles;
        for (int a = 0; a < 3; ++a) {
            const double nearest = std::nearbyint(shift[a]);
            const double reach = static_cast<double>(radius_[a]) - std::abs(nearest);
            // A stencil that does not hold its own peak is not described as a Gaussian.
            if (!(reach >= 0)) return;
            const double off_peak = nearest == shift[a] ? 0 : (nearest - shift[a]) / sigma[a];
            const double weight = factor(a)[radius_[a] + static_cast<Index>(nearest)];
            profiles[a] = {sigma[a], weight * std::exp(off_peak * off_peak / 2), reach, shift[a]};
        }
        gaussian_ = profiles;
    }

    void find_facts() {
        facts_ = {};
        if (is_separable()) {
            facts_.total = facts_.absolute_total = 1;
            for (int a = 0; a < 3; ++a) {
                detail::WeightFacts axis;
                axis.include(&factor(a)[radius_[a]], &factor(a)[radius_[a]], radius_[a]);
                facts_ = {facts_.even && axis.even, facts_.non_negative && axis.non_negative,
                          facts_.total * axis.total, facts_.absolute_total * axis.absolute_total};
            }
        } else {
            offsets().for_each_row([&](Index dz, Index dy) {
                facts_.include(row(dz, dy).centre, row(-dz, -dy).centre, radius_[2]);
            });
        }
        if (!std::isfinite(facts_.absolute_total)) {
            throw std::invalid_argument(
                "the weights and their sum must be finite, but their magnitudes sum to " +
                std::to_string(facts_.absolute_total) + "; mend or rescale them");
        }
    }

    // The weights at all offsets, in row-major order.
    Weights all_weights() const {
        Weights weights(size());
        double* next = weights.data();
        offsets().for_each_row([&](Index dz, Index dy) {
            const Row line = row(dz, dy);
            next = std::transform(line.centre - radius_[2], line.centre + radius_[2] + 1, next,
                                  [&](double weight) { return line.scale * weight; });
        });
        return weights;
    }

    // The stencil after change(list) has acted on each factor, or else on all the weights.
    template <class Change>
    Stencil rewritten(const Change& change) const {
        const auto changed = [&](Weights list) {
            change(list);
            return list;
        };
        Stencil result = *this;
        if (is_separable()) {
            for (int a = 0; a < 3; ++a) result.factors_[a] = share(changed(factor(a)));
        } else {
            result.set_dense(changed(all_weights()));
        }
        result.forget_gaussian();
        result.find_facts();
        return result;
    }

    // Drops the offsets beyond `radius` along an axis. Dense weights stay where they are stored.
    void cut(int axis, Index radius) {
        if (is_separable()) {
            const auto centre = factor(axis).begin() + radius_[axis];
            factors_[axis] = share(Weights(centre - radius, centre + radius + 1));
        }
        radius_[axis] = radius;
    }

    // Adds up the offsets along an axis that differ by whole periods.
    void fold(int axis, Index period) {
        const Weights weights = is_separable() ? factor(axis) : all_weights();
        const Index radius = period / 2;
        const Index before = 2 * radius_[axis] + 1;
        const Index after = 2 * radius + 1;
        Index inner = 1;
        for (int a = axis + 1; a < 3 && !is_separable(); ++a) inner *= shape()[a];
        const Index blocks = detail::ssize(weights) / (inner * before);
        Weights folded(blocks * after * inner);
        for (Index block = 0; block < blocks; ++block) {
            const double* from = &weights[block * before * inner];
            double* to = &folded[block * after * inner];
            Index place = detail::wrap(radius - radius_[axis], period);
            for (Index k = 0; k < before; ++k, place = place + 1 == period ? 0 : place + 1) {
                for (Index i = 0; i < inner; ++i) to[place * inner + i] += from[k * inner + i];
            }
            // With an even period both ends are one cell, so they share its weight.
            for (Index i = 0; i < inner && after > period; ++i) to[period * inner + i] = to[i] /= 2;
        }
        // Opposite offsets were summed in opposite orders; round-off must not spoil evenness.
        if (std::equal(weights.begin(), weights.end(), weights.rbegin())) {
            for (std::size_t i = 0, j = folded.size() - 1; i < j; ++i, --j) {
                folded[i] = folded[j] = (folded[i] + folded[j]) / 2;
            }
        }
        radius_[axis] = radius;
        if (is_separable()) {
            factors_[axis] = share(std::move(folded));
        } else {
            set_dense(std::move(folded));
        }
    }

    std::size_t ndim_ = 0;
    Index3 radius_{};
    std::array<SharedWeights, 3> factors_;
    SharedWeights dense_;
    detail::Region stored_;  // the offsets that `dense_` holds, which may be more than are in use
    detail::WeightFacts facts_;
    std::optional<std::array<detail::GaussianProfile, 3>> gaussian_;
};

}  // namespace nldiff
