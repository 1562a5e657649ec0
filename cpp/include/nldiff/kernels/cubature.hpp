// Adaptive integration over blocks of a ball, for the cells in which a kernel has a peak, a jump or
// a pole. Many integrals advance together, so that a user's function gets large batches.
#pragma once

#include <functional>

#include "nldiff/kernels/orthant.hpp"

namespace nldiff::detail::kernels {

// The components of some points along the three internal axes.
using Points = std::array<std::vector<double>, 3>;
using Integrand = std::function<std::vector<double>(const Points&)>;

// A batch of this size stays in the cache, and makes the cost of a call into Python negligible.
inline constexpr Index points_per_batch = Index{1} << 15;

// Five nodes on (0, 1) that are exact to degree 7. The outer ones are nearly at the ends, so that
// they notice a jump close to a face, but never touch a pole or a jump on it.
struct FivePointRule {
    FivePointRule() {
        constexpr double a = 0.998;
        const double a2 = a * a;
        const double b2 = (a2 / 5 - 1.0 / 7) / (a2 / 3 - 1.0 / 5);
        const double b = std::sqrt(b2);
        const double outer = (1.0 / 5 - b2 / 3) / (2 * a2 * (a2 - b2));
        const double inner = (a2 / 3 - 1.0 / 5) / (2 * b2 * (a2 - b2));
        nodes = {(1 - a) / 2, (1 - b) / 2, 0.5, (1 + b) / 2, (1 + a) / 2};
        weights = {outer, inner, 1 - 2 * (outer + inner), inner, outer};
        const double excess = outer - 1 / (6 * a2);
        error = {excess, inner, -2 * (excess + inner), inner, excess};
    }

    static constexpr int size = 5;
    std::array<double, size> nodes{};
    std::array<double, size> weights{};
    // These weights give the difference from the rule on the outer and middle nodes alone.
    std::array<double, size> error{};
};

// A block with the rule's results on it.
struct Patch : Block {
    double value = 0;
    double magnitude = 0;  // the integral of the absolute value
    double error = 0;
    int roughest_axis = 0;
    bool overflowed = false;
};

// An integral over some patches.
struct Integral {
    // Cuts `block` into `parts` equal parts along each of `axes`, and adds those that `keep` takes.
    template <class Keep>
    void cover(const Block& block, const std::vector<int>& axes, Index parts, const Keep& keep) {
        Index3 counts{1, 1, 1};
        for (const int a : axes) counts[a] = parts;
        for (Index i = 0; i < volume(counts); ++i) {
            const Index3 at = unflatten(counts, i);
            if (!keep(at)) continue;
            Patch& patch = patches.emplace_back();
            for (const int a : axes) {
                const double width = (block.hi[a] - block.lo[a]) / parts;
                patch.lo[a] = block.lo[a] + at[a] * width;
                patch.hi[a] = block.lo[a] + (at[a] + 1) * width;
            }
        }
    }

    void cover(const Block& block, const std::vector<int>& axes, Index parts) {
        cover(block, axes, parts, [](const Index3&) { return true; });
    }

    std::vector<Patch> patches;
    double value = 0;
    double magnitude = 0;
    bool overflowed = false;
};

class Cubature {
  public:
    // The integrand counts within the radius of `ball`, and varies along `axes`.
    Cubature(const BallCells& ball, std::vector<int> axes, Integrand integrand, double tolerance)
        : axes_(std::move(axes)),
          integrand_(std::move(integrand)),
          radius_(ball.radius),
          unit_(ball.unit),
          tolerance_(tolerance) {
        for (std::size_t a = 0; a < axes_.size(); ++a) points_per_patch_ *= FivePointRule::size;
    }

    // Computes `count` integrals. start(i, integral) gives the patches of number i, and
    // finish(i, integral) takes it. One under `negligible` in magnitude may stay inaccurate.
    void integrate(Index count, double negligible,
                   const std::function<void(Index, Integral&)>& start,
                   const std::function<void(Index, Integral&)>& finish) const {
        const Index allowance = points_allowed / points_per_patch_ / std::max<Index>(count, 1);
        for (Index first = 0; first < count; first += integrals_at_once) {
            std::vector<Integral> group(std::min(integrals_at_once, count - first));
            std::vector<Patch*> fresh;
            std::vector<Integral*> open;
            for (Index i = 0; i < ssize(group); ++i) {
                start(first + i, group[i]);
                for (Patch& patch : group[i].patches) fresh.push_back(&patch);
                open.push_back(&group[i]);
            }
            while (!open.empty()) {
                apply_rule(fresh);
                fresh.clear();
                std::vector<Integral*> unfinished;
                for (Integral* integral : open) {
                    if (refine(*integral, allowance, negligible, fresh)) {
                        unfinished.push_back(integral);
                    }
                }
                open = std::move(unfinished);
            }
            for (Index i = 0; i < ssize(group); ++i) finish(first + i, group[i]);
        }
    }

    const std::vector<int>& axes() const { return axes_; }

  private:
    static constexpr Index integrals_at_once = 64;
    // All integrals share this many points to reach the tolerance. Beyond its share, an integral
    // settles for the loose one, and it fails if the most patches leave it over the worst.
    static constexpr Index points_allowed = Index{1} << 21;
    static constexpr double loose_tolerance = 4e-3;
    static constexpr double worst_error = 0.03;
    static constexpr Index most_patches = Index{1} << 13;
    // Floating point cannot place the nodes in a patch narrower than this, relative to its place.
    static constexpr double narrowest = 0x1p-42;

    // Sums the patches, and halves the worst if that is not enough. Says whether it halved any.
    bool refine(Integral& integral, Index allowance, double negligible,
                std::vector<Patch*>& fresh) const {
        std::vector<Patch>& patches = integral.patches;
        integral.value = integral.magnitude = 0;
        for (const Patch& patch : patches) {
            integral.value += patch.value;
            integral.magnitude += patch.magnitude;
            integral.overflowed = integral.overflowed || patch.overflowed;
        }
        if (!std::isnormal(integral.magnitude)) return false;
        // The errors of patches along a jump have random signs, so they add in squares.
        double squares = 0;
        double largest = 0;
        double at_pole = 0;
        for (const Patch& patch : patches) {
            if (can_halve(patch)) {
                squares += (patch.error / integral.magnitude) * (patch.error / integral.magnitude);
                largest = std::max(largest, patch.error);
                continue;
            }
            at_pole += patch.magnitude;
            if (at_pole > loose_tolerance * integral.magnitude) {
                throw bad_kernel("func has a pole at distance ", norm(patch.lo) * unit_,
                                 " whose mass is infinite, or too concentrated to integrate away "
                                 "from the centre; round it off, or give the weights to Stencil");
            }
        }
        const Index count = ssize(patches);
        const double error = std::sqrt(squares);
        if (error <= (count < allowance ? tolerance_ : loose_tolerance)) return false;
        if (count >= most_patches) {
            if (error <= worst_error || integral.magnitude <= negligible) return false;
            throw bad_kernel("func varies too fast to be averaged over the cell at distance ",
                             norm(patches[0].lo) * unit_,
                             "; smooth it, use Radial if it depends on the distance alone, or give "
                             "the weights to Stencil");
        }
        std::vector<Index> halved;
        for (Index i = 0; i < count; ++i) {
            if (patches[i].error < largest / 4 || !can_halve(patches[i])) continue;
            Patch upper = patches[i];
            const int a = upper.roughest_axis;
            upper.lo[a] = patches[i].hi[a] = (upper.lo[a] + upper.hi[a]) / 2;
            halved.insert(halved.end(), {i, ssize(patches)});
            patches.push_back(upper);
        }
        for (const Index i : halved) fresh.push_back(&patches[i]);
        return !halved.empty();
    }

    static bool can_halve(const Patch& patch) {
        const int a = patch.roughest_axis;
        return patch.hi[a] - patch.lo[a] > narrowest * norm(patch.hi);
    }

    void apply_rule(const std::vector<Patch*>& patches) const {
        const Index batch = points_per_batch / points_per_patch_;
        Points points;
        std::vector<double> volumes;
        for (Index first = 0; first < ssize(patches); first += batch) {
            const Index count = std::min(batch, ssize(patches) - first);
            for (auto& component : points) component.resize(count * points_per_patch_);
            volumes.resize(count * points_per_patch_);
            for (Index i = 0; i < count; ++i) {
                place_nodes(*patches[first + i], i * points_per_patch_, points, volumes);
            }
            std::vector<double> values = integrand_(points);
            for (Index i = 0; i < count; ++i) {
                const Index at = i * points_per_patch_;
                weigh(*patches[first + i], &values[at], &volumes[at]);
            }
        }
    }

    // The axes in the order of the nodes, fastest first. The first is the one that crosses the
    // ball's rim most steeply.
    std::array<int, 3> node_order(const Patch& patch) const {
        std::array<int, 3> order{};
        std::copy(axes_.begin(), axes_.end(), order.begin());
        for (std::size_t i = 1; i < axes_.size(); ++i) {
            if (patch.hi[order[i]] > patch.hi[order[0]]) std::swap(order[0], order[i]);
        }
        return order;
    }

    // Lines of nodes end at the rim, so that the rim is no jump for the rule.
    void place_nodes(const Patch& patch, Index at, Points& points,
                     std::vector<double>& volumes) const {
        const std::array<int, 3> order = node_order(patch);
        const int along = order[0];
        for (Index line = 0; line < points_per_patch_ / FivePointRule::size; ++line) {
            Point z{};
            double area = 1;
            Index digits = line;
            for (std::size_t i = 1; i < axes_.size(); ++i, digits /= FivePointRule::size) {
                const double width = patch.hi[order[i]] - patch.lo[order[i]];
                z[order[i]] =
                    patch.lo[order[i]] + width * rule_.nodes[digits % FivePointRule::size];
                area *= width;
            }
            const double rim = std::sqrt(std::max(radius_ * radius_ - squared_norm(z), 0.0));
            const double length = std::max(std::min(patch.hi[along], rim) - patch.lo[along], 0.0);
            for (const double node : rule_.nodes) {
                z[along] = patch.lo[along] + length * node;
                for (int a = 0; a < 3; ++a) points[a][at] = z[a];
                volumes[at++] = area * length;
            }
        }
    }

    void weigh(Patch& patch, double* values, const double* volumes) const {
        constexpr int n = FivePointRule::size;
        patch.overflowed = false;
        for (Index i = 0; i < points_per_patch_; ++i) {
            // A node on a pole or on a 0/0 counts as zero. That is a dip, which gets refined away.
            patch.overflowed = patch.overflowed || std::isinf(values[i]);
            values[i] = std::isfinite(values[i]) ? values[i] * volumes[i] : 0;
        }
        const std::array<int, 3> order = node_order(patch);
        const auto lines = static_cast<int>(points_per_patch_ / n);
        constexpr std::array<std::array<int, 3>, 3> strides{
            {{1, n, n * n}, {n, 1, n * n}, {n * n, 1, n}}};
        patch.value = patch.magnitude = patch.error = 0;
        double largest = -1;
        for (std::size_t axis = 0; axis < axes_.size(); ++axis) {
            const auto [stride, second, third] = strides[axis];
            double error = 0;
            for (int line = 0; line < lines; ++line) {
                const double* on_line = values + Index{line % n * second + line / n * third};
                const double weight = (lines > 1 ? rule_.weights[line % n] : 1) *
                                      (lines > n ? rule_.weights[line / n] : 1);
                double difference = 0;
                for (Index i = 0; i < n; ++i) difference += rule_.error[i] * on_line[i * stride];
                error += weight * std::abs(difference);
                for (int i = 0; i < n && axis == 0; ++i) {
                    patch.value += weight * rule_.weights[i] * on_line[i];
                    patch.magnitude += weight * rule_.weights[i] * std::abs(on_line[i]);
                }
            }
            patch.error += error;
            // Round-off must not decide a tie, or mirror images would be cut differently.
            if (error > 1.001 * largest) {
                largest = error;
                patch.roughest_axis = order[axis];
            }
        }
    }

    FivePointRule rule_;
    std::vector<int> axes_;
    Integrand integrand_;
    double radius_;
    double unit_;
    double tolerance_;
    Index points_per_patch_ = 1;
};

}  // namespace nldiff::detail::kernels
