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
        reach_ = sigma_ * std::sqrt(std::log(1 / error));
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
    // With `scalar_rows`, the "rows" that the matrices act on are single values.
    CoarseAxis(const CoarseNodes& nodes, bool scalar_rows) : nodes_(nodes) {
        const Index from = nodes.source().first;
        const Index to = nodes.target().first;
        for (Index m = 0; m < nodes.count(); ++m) {
            const auto cells = nodes.cells_near(m, nodes.source());
            lines_.push_back({cells, ssize(weights_)});
            for (Index x = cells.first; x < cells.second; ++x) {
                weights_.push_back(static_cast<T>(nodes.weight(m, x)));
            }
        }
        if (scalar_rows) return;
        down_ = Band<T>(
            nodes.count(),
            [&](Index m) {
                return Span{lines_[m].cells.first - from, lines_[m].cells.second - from};
            },
            [&](Index m, Index x) { return weight(m, x + from); });
        up_ = Band<T>(
            nodes.target().second - to, [&](Index x) { return nodes.nodes_near(x + to); },
            [&](Index x, Index m) { return weight(m, x + to); });
    }

    void down(const T* in, T* out, Index pitch, Index values) const {
        if (pitch > 1) return down_.apply(in, out, pitch, values);
        for (const auto& [cells, start] : lines_) {
            *out++ = dot(weights_.data() + start, in + cells.first - nodes_.source().first,
                         cells.second - cells.first);
        }
    }

    void up(const T* in, T* out, Index pitch, Index values) const {
        if (pitch > 1) return up_.apply(in, out, pitch, values);
        const auto [lo, hi] = nodes_.target();
        std::fill(out, out + (hi - lo), T(0));
        // Neighbouring nodes overlap at odd offsets, where a load would stall on the last store.
        constexpr Index stride = 4;
        for (Index phase = 0; phase < stride; ++phase) {
            for (Index m = phase; m < ssize(lines_); m += stride) {
                const auto& [cells, start] = lines_[m];
                const Index first = std::max(cells.first, lo);
                const Index count = std::min(cells.second, hi) - first;
                if (count <= 0) continue;
                add_scaled(out + first - lo, in[m], &weights_[start + first - cells.first], count);
            }
        }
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
    using Span = CoarseNodes::Span;

    struct Line {
        Span cells;
        Index first_weight;
    };

    T weight(Index node, Index cell) const {
        const auto& [cells, start] = lines_[node];
        const bool near = cell >= cells.first && cell < cells.second;
        return near ? weights_[start + cell - cells.first] : 0;
    }

    CoarseNodes nodes_;
    std::vector<Line> lines_;
    std::vector<T> weights_;
    Band<T> down_;
    Band<T> up_;
};

}  // namespace nldiff::detail
