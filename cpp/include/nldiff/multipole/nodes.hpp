// A Gaussian as a sum over the nodes n of a coarse grid, by the trapezoidal rule:
//
//     exp(-(x - y)^2 / 2 sigma^2) = c * sum over n of bell(x - n) bell(y - n),
//
// with bell(d) = exp(-d^2 / sigma^2). The sum is symmetric, non-negative and local. Nodes exchange
// nothing with each other, so any strip of them is a task of its own.
#pragma once

#include "nldiff/detail/field.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff::detail::multipole {

// How finely the Gaussian is resolved. Lengths are in cells.
class Gridding {
  public:
    // `ripple` is the largest relative error of a weight near the centre. It oscillates from cell
    // to cell, so sums have far less of it.
    static std::optional<Gridding> plan(const Stencil& stencil, double ripple) {
        if (!stencil.gaussian() || !stencil.is_even()) return std::nullopt;
        const double cut = weight_beyond_cut(stencil);
        if (!(cut <= ripple)) return std::nullopt;
        return Gridding(stencil, ripple);
    }

    double peak() const { return peak_; }
    // The number of cells that would carry the kernel's weight if each had the peak's.
    double neighbours() const { return neighbours_; }
    // 0 on an axis along which nothing is exchanged, where each cell is its own node.
    double sigma(int axis) const { return sigma_[axis]; }
    // The number of nodes that a cell touches.
    Index window(int axis) const { return sigma_[axis] > 0 ? window_ : 1; }
    double spacing(int axis) const { return sigma_[axis] > 0 ? spacing_ * sigma_[axis] : 1; }
    // Cells further apart than this exchange a negligible amount.
    Index reach(int axis) const { return static_cast<Index>(std::ceil(reach_ * sigma_[axis])); }

  private:
    static GaussianProfile profile_of(const Stencil& stencil, int axis) {
        const auto& gaussian = stencil.gaussian();
        return gaussian ? (*gaussian)[axis] : GaussianProfile{};
    }

    // The share of a whole Gaussian that the stencil leaves out.
    static double weight_beyond_cut(const Stencil& stencil) {
        double share = 0;
        for (int a = 0; a < 3; ++a) {
            const GaussianProfile profile = profile_of(stencil, a);
            if (stencil.radius()[a] == 0) continue;
            if (!(profile.sigma > 0)) return infinity;
            share += std::erfc((profile.reach + 0.5) / (profile.sigma * std::sqrt(2.0)));
        }
        return share;
    }

    // The rule's ripple is 2 exp(-pi^2 sigma^2 / 2 spacing^2). The window ends where the bell's
    // lost tails, which do not oscillate, are about a fifteenth of that.
    Gridding(const Stencil& stencil, double ripple) {
        constexpr double nodes_per_fold = 0.9;  // for each factor e of accuracy
        constexpr double largest_ripple = 3e-3;
        const double folds = std::log(3.3 / std::min(ripple, largest_ripple));
        window_ = static_cast<Index>(std::ceil(nodes_per_fold * folds));
        const double reached = static_cast<double>(window_) / nodes_per_fold;
        spacing_ = std::acos(-1.0) / std::sqrt(2 * reached - 1);
        reach_ = std::sqrt(2 * reached);
        for (int a = 0; a < 3; ++a) {
            const GaussianProfile profile = profile_of(stencil, a);
            const bool exchanges = stencil.radius()[a] > 0;
            sigma_[a] = exchanges ? profile.sigma : 0;
            peak_ *= exchanges ? profile.peak : stencil.factor(a)[0];
        }
        neighbours_ = stencil.total() / peak_;
    }

    std::array<double, 3> sigma_{};
    double peak_ = 1;
    double neighbours_ = 0;
    Index window_ = 0;
    double spacing_ = 0;  // in units of sigma, as is `reach_`
    double reach_ = 0;
};

// The nodes that `cells` cells in a row touch.
inline Index node_count(const Gridding& gridding, int axis, Index cells) {
    return static_cast<Index>(static_cast<double>(cells - 1) / gridding.spacing(axis)) +
           gridding.window(axis);
}

// The bells along one axis. Only the nodes that the target touches are kept. They come in groups,
// which along x are vectors.
template <class T>
class NodeAxis {
  public:
    struct Window {
        std::int32_t first;  // in groups
        std::int32_t last;   // one past the end
    };

    // Cells are numbered from the first of `source`.
    NodeAxis(const Gridding& gridding, int axis, const Region& source, const Region& target,
             Index group)
        : stride_(round_up(gridding.window(axis) + group - 1, group)),
          windows_(source.extent(axis)),
          ends_(source.extent(axis)),
          bells_(source.extent(axis) * stride_, 0) {
        const Index nodes = node_count(gridding, axis, target.extent(axis));
        const Index window = gridding.window(axis);
        const double spacing = gridding.spacing(axis);
        const double step = window == 1 ? 0 : spacing / gridding.sigma(axis);
        const double height = window == 1 ? 1 : std::sqrt(step * std::sqrt(2 / std::acos(-1.0)));
        const double ratio_of_ratios = std::exp(-2 * step * step);
        groups_ = ceil_div(nodes, group);
        for (Index cell = 0; cell < source.extent(axis); ++cell) {
            const double position =
                static_cast<double>(source.lo[axis] + cell - target.lo[axis]) / spacing;
            const auto start = static_cast<Index>(std::floor(position));
            const Index lo = std::clamp<Index>(start, 0, nodes);
            const Index hi = std::clamp<Index>(start + window, 0, nodes);
            const Index first = lo / group;
            windows_[cell] = {static_cast<std::int32_t>(first),
                              static_cast<std::int32_t>(ceil_div(hi, group))};
            const double distance =
                step * (position - static_cast<double>(lo + 1) + static_cast<double>(window) / 2);
            double bell = height * std::exp(-distance * distance);
            double ratio = std::exp(step * (2 * distance - step));
            for (Index node = lo; node < hi; ++node, bell *= ratio, ratio *= ratio_of_ratios)
                bells_[cell * stride_ + node - first * group] = static_cast<T>(bell);
        }
        for (Index cell = ssize(windows_) - 1, end = cell + 1; cell >= 0; --cell) {
            if (windows_[cell].first < windows_[end - 1].first) end = cell + 1;
            ends_[cell] = static_cast<std::int32_t>(end);
        }
    }

    Index groups() const { return groups_; }
    Window window(Index cell) const { return windows_[cell]; }
    // One past the last cell whose window starts in the same group.
    Index end_of_run(Index cell) const { return ends_[cell]; }
    // The bell at the nodes of the cell's window.
    const T* bell(Index cell) const { return &bells_[cell * stride_]; }

    // The cells whose windows meet the groups [lo, hi).
    std::pair<Index, Index> cells_at(Index lo, Index hi) const {
        const auto count = [&](const auto& is_before) -> Index {
            return std::partition_point(windows_.begin(), windows_.end(), is_before) -
                   windows_.begin();
        };
        return {count([=](Window w) { return w.last <= lo; }),
                count([=](Window w) { return w.first < hi; })};
    }

  private:
    Index stride_;
    Index groups_ = 0;
    std::vector<Window> windows_;
    std::vector<std::int32_t> ends_;
    Buffer<T> bells_;
};

}  // namespace nldiff::detail::multipole
