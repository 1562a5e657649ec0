// A Gaussian along one axis, as two narrower ones that meet on a coarse grid:
//
//     exp(-(x - y)^2 / 2 sigma^2) = c * sum over nodes t of p(x - t) p(y - t),
//
// with p(d) = exp(-d^2 / sigma^2). The nodes are about sigma / 2 apart, so the work per cell does
// not depend on sigma. Unlike a truncated Fourier series this is non-negative and local, and its
// error is relative to each weight: it puts nothing ahead of a front.
#pragma once

#include "nldiff/convolve/band.hpp"
#include "nldiff/detail/field.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff::detail {

class CoarseNodes {
  public:
    // `error` bounds the sum of the errors of the weights, as a share of their sum.
    CoarseNodes(const Stencil& stencil, const GaussianProfile& profile, const Layout& layout,
                int axis, double error)
        : target_{layout.target.lo[axis], layout.target.hi[axis]},
          source_{0, layout.shape[axis]},
          sigma_(profile.sigma) {
        if (stencil.radius()[axis] == 0) {
            // One node on each cell.
            scale_ = std::sqrt(stencil.factor(axis)[0]);
            sigma_ = 1;
            count_ = static_cast<double>(layout.shape[axis]);
            return;
        }
        const double pi = std::acos(-1.0);
        spacing_ = pi * sigma_ / std::sqrt(2 * std::log(4 / error));
        // Far neighbours differ most, so cutting off the tails does more harm than its weight.
        reach_ = sigma_ * std::sqrt(std::log(20 / error));
        if (layout.wraps[axis]) {
            source_ = target_;
            const auto cells = static_cast<double>(target_.second - target_.first);
            period_ = std::ceil(cells / spacing_);
            spacing_ = cells / period_;
        }
        scale_ = std::sqrt(profile.peak * spacing_ / (sigma_ * std::sqrt(pi / 2)));
        first_ = static_cast<double>(source_.first) - reach_;
        count_ =
            std::floor((static_cast<double>(source_.second - 1) + reach_ - first_) / spacing_) + 1;
    }

    using Span = std::pair<Index, Index>;

    double approximate_count() const { return count_; }
    Index count() const { return static_cast<Index>(count_); }
    Index period() const { return static_cast<Index>(period_); }  // in nodes; 0 if there is none
    const Span& source() const { return source_; }
    const Span& target() const { return target_; }
    double nodes_per_cell() const { return 2 * reach_ / spacing_ + 1; }

    Span cells_near(Index node, const Span& among) const {
        return between(position(node) - reach_, position(node) + reach_, among);
    }

    Span nodes_near(Index cell) const {
        const double at = static_cast<double>(cell) - first_;
        return between((at - reach_) / spacing_, (at + reach_) / spacing_, {0, count()});
    }

    double weight(Index node, Index cell) const {
        const double distance = (static_cast<double>(cell) - position(node)) / sigma_;
        return scale_ * std::exp(-distance * distance);
    }

  private:
    double position(Index node) const { return first_ + static_cast<double>(node) * spacing_; }

    static Span between(double lo, double hi, const Span& among) {
        return {std::clamp(static_cast<Index>(std::ceil(lo)), among.first, among.second),
                std::clamp(static_cast<Index>(std::floor(hi)) + 1, among.first, among.second)};
    }

    Span target_;
    Span source_;
    double sigma_;
    double scale_ = 1;
    double spacing_ = 1;
    double reach_ = 0;
    double first_ = 0;
    double count_ = 0;
    double period_ = 0;
};

// The matrices from the source's cells down to the nodes, and from those up to the target's cells.
template <class T>
class CoarseAxis {
  public:
    explicit CoarseAxis(const CoarseNodes& nodes)
        : nodes_(nodes),
          down_(
              nodes.count(),
              [&](Index m) {
                  const auto [first, last] = nodes.cells_near(m, nodes.source());
                  return std::pair{first - nodes.source().first, last - nodes.source().first};
              },
              [&](Index m, Index x) { return nodes.weight(m, x + nodes.source().first); }),
          up_(
              nodes.target().second - nodes.target().first,
              [&](Index x) { return nodes.nodes_near(x + nodes.target().first); },
              [&](Index x, Index m) { return nodes.weight(m, x + nodes.target().first); }) {}

    void down(const T* in, T* out, Index pitch, Index values) const {
        down_.apply(in, out, pitch, values);
    }
    void up(const T* in, T* out, Index pitch, Index values) const {
        up_.apply(in, out, pitch, values);
    }

    // Gives all the nodes that are one point of a periodic axis their common sum.
    void fold(T* rows, Index pitch) const {
        const Index period = nodes_.period() * pitch;
        if (period == 0) return;
        const Index size = nodes_.count() * pitch;
        for (Index i = size - 1; i >= period; --i) rows[i - period] += rows[i];
        for (Index i = period; i < size; ++i) rows[i] = rows[i - period];
    }

  private:
    CoarseNodes nodes_;
    Band<T, 4> down_;
    Band<T, many_registers ? 8 : 4> up_;
};

}  // namespace nldiff::detail
