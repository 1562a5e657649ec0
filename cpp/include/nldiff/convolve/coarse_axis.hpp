// A Gaussian along one axis, in three passes: down from the cells to a coarse grid of nodes, across
// the nodes, and up to the cells. The nodes are about sigma / 2 apart, so the work per cell does
// not depend on sigma. A shift of the Gaussian only moves the filter across the nodes.
#pragma once

#include "nldiff/convolve/band.hpp"
#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/spline.hpp"

namespace nldiff::detail {

// What the stencil's cut leaves of `error` for each axis. Nothing, unless that can be met with
// values of type T, and the stencil is a Gaussian on two or three axes.
template <class T>
std::optional<double> coarse_axis_error(const Stencil& stencil, double error) {
    const Index3& radius = stencil.radius();
    const auto& gaussian = stencil.gaussian();
    if (!gaussian || radius[0] == 0 || radius[2] == 0) return std::nullopt;
    for (int a = 0; a < 3; ++a) {
        const GaussianProfile& profile = (*gaussian)[a];
        if (radius[a] == 0) continue;
        if (!(profile.sigma > 0)) return std::nullopt;
        // The weights end this far on either side of the mean.
        const double off_centre = profile.shift - std::nearbyint(profile.shift);
        for (const double end :
             {profile.reach + 0.5 - off_centre, profile.reach + 0.5 + off_centre}) {
            error -= std::erfc(end / (profile.sigma * std::sqrt(2.0))) / 2;
        }
    }
    if (error < 4 * std::numeric_limits<T>::epsilon()) return std::nullopt;
    return std::min(error / (radius[1] == 0 ? 2 : 3), 1e-3);
}

class CoarseNodes {
  public:
    using Span = std::pair<Index, Index>;

    // `error` bounds the sum of the errors of the weights, as a share of their sum.
    CoarseNodes(const Stencil& stencil, const GaussianProfile& profile, const Layout& layout,
                int axis, const Spline& spline, double error)
        : target_{layout.target.lo[axis], layout.target.hi[axis]},
          source_{0, layout.shape[axis]},
          profile_(profile) {
        const double spacing = profile.sigma * spline.spacing(0.9 * error);
        if (stencil.radius()[axis] == 0 || spacing <= 1) {
            // One node on each cell, and the stencil's own weights between them.
            own_weights_ = stencil.factor(axis).data() + stencil.radius()[axis];
            jumps_ = non_zero_offsets(stencil.factor(axis));
            count_ = layout.shape[axis];
            return;
        }
        spline_ = spline;
        spacing_ = spacing;
        if (layout.wraps[axis]) {
            source_ = target_;
            const auto cells = static_cast<double>(target_.second - target_.first);
            period_ = static_cast<Index>(std::ceil(cells / spacing_));
            spacing_ = cells / static_cast<double>(period_);
            profile_.shift = std::remainder(profile.shift, cells);
        }
        // Far neighbours differ most, so cutting off the tails does more harm than its weight.
        const double variance = spline.filter_variance(profile.sigma / spacing_);
        const double tail = std::sqrt(2 * variance * std::log(3 / error));
        const double mean = profile_.shift / spacing_;
        support_ = {static_cast<Index>(std::floor(mean - tail)),
                    static_cast<Index>(std::ceil(mean + tail))};
        count_ = static_cast<Index>(position(source_.second - 1)) + spline.order;
        jumps_ = support_;
        if (period_ == 0) {
            jumps_ = {std::clamp(jumps_.first, 1 - count_, count_ - 1),
                      std::clamp(jumps_.second, 1 - count_, count_ - 1)};
            return;
        }
        if (taps() > period_) jumps_ = {-period_ / 2, period_ / 2};
        margin_ = {std::max<Index>(jumps_.second, 0), std::max<Index>(-jumps_.first, 0)};
        count_ += margin_.first + margin_.second;
    }

    Index count() const { return count_; }
    Index period() const { return period_; }  // in nodes; 0 if there is none
    // The least and the greatest jump of the filter across the nodes, and the number of its taps.
    const Span& jumps() const { return jumps_; }
    Index taps() const { return jumps_.second - jumps_.first + 1; }
    double spacing() const { return spacing_; }  // in cells
    Index order() const { return spline_.order; }
    bool is_identity() const {
        return own_weights_ != nullptr && jumps_ == Span{} && *own_weights_ == 1;
    }
    const Span& source() const { return source_; }
    const Span& target() const { return target_; }

    // The first of a cell's `order` nodes, and the weights of all.
    Index first_node(Index cell) const {
        return margin_.first + static_cast<Index>(position(cell));
    }
    void weights(Index cell, double* out) const {
        spline_.weights(position(cell) - std::floor(position(cell)), out);
    }

    // The weight of each of the jumps.
    std::vector<double> filter() const {
        if (own_weights_ != nullptr) {
            return {own_weights_ + jumps_.first, own_weights_ + jumps_.second + 1};
        }
        const auto [least, greatest] = period_ > 0 ? support_ : jumps_;
        std::vector<double> weights = spline_.filter(
            profile_.sigma / spacing_, static_cast<double>(least) - profile_.shift / spacing_,
            greatest - least + 1);
        for (double& weight : weights) weight *= profile_.peak;
        if (ssize(weights) == taps() && least == jumps_.first) return weights;
        std::vector<double> wrapped(taps());
        for (Index j = least; j <= greatest; ++j) {
            wrapped[wrap(j - jumps_.first, period_)] += weights[j - least];
        }
        // The node half a period away is met on both sides.
        if (taps() > period_) wrapped.back() = wrapped.front() /= 2;
        return wrapped;
    }

  private:
    double position(Index cell) const {
        return static_cast<double>(cell - source_.first) / spacing_;
    }

    Span target_;
    Span source_;
    GaussianProfile profile_;
    Spline spline_{1, 0, 0};
    const double* own_weights_ = nullptr;
    double spacing_ = 1;
    Span support_;  // the filter's jumps before they are wrapped or clipped
    Span jumps_;
    Index count_ = 0;
    Index period_ = 0;
    Span margin_;  // periodic copies before the first node and after the last
};

// The matrices of the three passes.
template <class T, Index up_height>
struct CoarseAxis {
    explicit CoarseAxis(const CoarseNodes& nodes) : count(nodes.count()), period(nodes.period()) {
        const Index order = nodes.order();
        const Index cells = nodes.source().second - nodes.source().first;
        std::vector<Index> first(cells);
        weights.resize(cells * order);
        for (Index x = 0; x < cells; ++x) {
            first[x] = nodes.first_node(nodes.source().first + x);
            nodes.weights(nodes.source().first + x, &weights[x * order]);
        }
        const auto weight = [&](Index m, Index x) { return weights[x * order + m - first[x]]; };
        const auto cells_before = [&](Index m) -> Index {
            return std::lower_bound(first.begin(), first.end(), m) - first.begin();
        };
        down = {
            count,
            [&](Index m) { return std::pair{cells_before(m - order + 1), cells_before(m + 1)}; },
            weight};

        const std::vector<double> filter = nodes.filter();
        const CoarseNodes::Span jumps = nodes.jumps();
        across = {count,
                  [&](Index m) {
                      return std::pair{std::clamp<Index>(m - jumps.second, 0, count),
                                       std::clamp<Index>(m - jumps.first + 1, 0, count)};
                  },
                  [&](Index m, Index n) { return filter[m - n - jumps.first]; }};

        const Index skipped = nodes.target().first - nodes.source().first;
        up = {nodes.target().second - nodes.target().first,
              [&](Index x) { return std::pair{first[skipped + x], first[skipped + x] + order}; },
              [&](Index x, Index m) { return weight(m, skipped + x); }};
    }

    // Gives all the nodes that are one point of a periodic axis their common sum.
    void fold(T* rows, Index pitch) const {
        const Index shift = period * pitch;
        if (shift == 0) return;
        for (Index i = count * pitch - 1; i >= shift; --i) rows[i - shift] += rows[i];
        for (Index i = shift; i < count * pitch; ++i) rows[i] = rows[i - shift];
    }

    Index count;
    Index period;
    std::vector<double> weights;  // of the nodes of each cell of the source
    Band<T, 4> down;
    Band<T, 4> across;
    Band<T, up_height> up;
};

}  // namespace nldiff::detail
