// Tails that a transform has lost, summed again to their own relative accuracy.
//
// A transform's round-off goes with the largest term anywhere, so it drowns the small results that
// pull a front. Between two boxes of cells it goes only with the largest term between those two.
// So the sum is cut into pairs of boxes, from large to small. The largest terms of each pair are
// compared with the least that any result in the target's box has as the sum of the magnitudes of
// its terms. The pair is then dropped if it is negligible, transformed if its round-off is, and
// otherwise split. Pairs of leaves are summed plainly. Nothing is assumed of the shape or the sign
// of the weights or of the field.
#pragma once

#include "nldiff/convolve/box_pairs.hpp"

namespace nldiff::detail {

// The round-off that a result may have, as a share of the sum of the magnitudes of its terms. It is
// a bound, and the errors themselves are ten to a hundred times smaller.
inline constexpr double tail_accuracy = 1e-6;

// Which results must keep their relative accuracy.
struct TailRequest {
    double negligible = 0;                 // an error this small never matters
    const std::uint8_t* wanted = nullptr;  // over the target; null if every result is wanted
};

// The leaves of the target in which a transform gave a result too near to its round-off.
class DoubtfulLeaves {
  public:
    DoubtfulLeaves(const Layout& layout, const TailRequest& request)
        : target_(layout.target),
          request_(request),
          side_(Windows::leaf_side(layout.shape)),
          leaves_(boxes_over(whole(target_.shape()), side_)),
          marks_(leaves_.size()) {}

    // Takes note of a transform's results. Several threads may call it at once.
    void inspect(const Segment& cells, const double* sums, double noise) {
        if (noise <= request_.negligible) return;
        const double trusted = noise / tail_accuracy;
        Vec<double> least(infinity);
        for (Index i = 0; i < cells.count; i += lanes<double>) {
            least = xsimd::min(least, xsimd::abs(load_first(sums + i, cells.count - i, infinity)));
        }
        if (!(xsimd::reduce_min(least) < trusted)) return;
        const Index3 first = difference({cells.z, cells.y, cells.x}, target_.lo);
        const Index row = leaves_.offset(first[0] / side_[0], first[1] / side_[1], 0);
        const Index start = target_.offset(cells.z, cells.y, cells.x);
        bool found = false;
        for (Index i = 0, leaf = first[2] / side_[2]; i < cells.count; ++leaf) {
            const Index end = std::min((leaf + 1) * side_[2] - first[2], cells.count);
            while (i < end && !(std::abs(sums[i]) < trusted && is_wanted(start + i))) ++i;
            if (i == end) continue;
            marks_[row + leaf].store(true, std::memory_order_relaxed);
            found = true;
            i = end;
        }
        for (double seen = noise_; found && seen < noise;) {
            if (noise_.compare_exchange_weak(seen, noise)) break;
        }
    }

    bool holds(Index place) const { return marks_[place]; }
    bool are_few() const {
        constexpr Index leaves_for_each = 64;
        return std::count(marks_.begin(), marks_.end(), true) <= leaves_.size() / leaves_for_each;
    }
    // The largest round-off among the doubtful results; 0 if there are none.
    double noise() const { return noise_; }

  private:
    bool is_wanted(Index i) const { return request_.wanted == nullptr || request_.wanted[i] != 0; }

    Region target_;
    TailRequest request_;
    Index3 side_;
    Region leaves_;
    std::vector<std::atomic<bool>> marks_;
    std::atomic<double> noise_{0};
};

class TailSum {
  public:
    TailSum(const Stencil& stencil, const Windows& windows, const Layout& layout,
            const Signal<double>& signal, const TailRequest& request)
        : stencil_(&stencil),
          windows_(&windows),
          layout_(layout),
          signal_(&signal),
          least_(std::max(request.negligible, least_error) / tail_accuracy) {}

    // Hands the results in the doubtful leaves to the signal again, unless they prove to be small
    // only because their terms cancel. Returns whether it did so for any. Without `doubtful` no
    // transform has run, and all the results are summed here.
    bool run(const DoubtfulLeaves* doubtful, const Executor& executor) {
        if (doubtful != nullptr) trusted_ = doubtful->noise() / tail_accuracy;
        // Results of both signs come near 0 by chance. A look at their surroundings clears those.
        const auto measured_alone = [&](const Index3& leaf) {
            return measure(cells_of(leaf, side(0)), side(0), producer(), executor)[leaf];
        };
        if (doubtful != nullptr && doubtful->are_few() && !bound_leaves(doubtful, measured_alone))
            return false;
        measure_source(executor);
        const auto measured = [&](const Index3& leaf) { return sources_.front().at_or_zero(leaf); };
        if (!bound_leaves(doubtful, measured)) return false;
        BoxPairSums sums(*stencil_, *windows_, layout_, producer());
        std::vector<Target> parents = roots();
        for (Index level = top(); level >= 0; --level) {
            std::vector<Target> targets = children(parents, level);
            executor.for_each(ssize(targets), [&](Index i) {
                sort_pairs(targets[i], parents[targets[i].parent], level);
                if (level > 0) return;
                sums.add_plainly(targets[i].accepted);
                targets[i].accepted.sources = std::vector<Index3>();
            });
            if (level > 0) transform_or_split(targets, level, sums, executor);
            for (const Target& target : targets) {
                for_each_leaf(target.accepted.box, level,
                              [&](Leaf& leaf) { leaf.noise += target.dropped + target.round_off; });
            }
            parents = std::move(targets);
        }
        return hand_over(sums, executor);
    }

  private:
    // Subnormal numbers count as zero, so that transforms lose accuracy just above them.
    static constexpr double least_error = 1e-300;
    // A bound that overflows must not pass for the mark of a finished leaf.
    static constexpr double largest_bound = std::numeric_limits<double>::max();
    // The share of a result that may be dropped on one level. Unlike round-off, it has one sign.
    static constexpr double dropped_share = 1e-8;

    struct Leaf {
        // At most the sum of the magnitudes of the terms of any of its results. It is infinite if
        // the leaf needs no more work.
        double least = infinity;
        double noise = 0;
    };

    struct Target {
        Index parent = 0;
        double least = 0;  // as for a leaf
        BoxPairs accepted;
        std::vector<Index3> split;  // the sources that are left to the next level
        double dropped = 0;
        double round_off = 0;
    };

    Index top() const { return ssize(windows_->levels()) - 1; }
    const Index3& side(Index level) const { return windows_->levels()[level].side; }

    // The signal's values, with cells counted from the first of the target.
    BoxPairSums::Produce producer() const {
        return [this](const Segment& cells, double* row) {
            const Index3& origin = layout_.target.lo;
            const Index x = origin[2] + cells.x;
            produce_padded(*signal_, layout_.shape, origin[0] + cells.z, origin[1] + cells.y, x,
                           x + cells.count, row);
        };
    }

    template <class Visit>
    void for_each_leaf(const Index3& box, Index level, const Visit& visit) {
        for_each_index(cells_of(box, ratio(side(level), side(0))).within(leaves_.boxes),
                       [&](const Index3& leaf) { visit(leaves_[leaf]); });
    }

    void measure_source(const Executor& executor) {
        const Region source = layout_.target.grown(stencil_->radius()).within(whole(layout_.shape));
        sources_.push_back(
            measure(moved(source, opposite(layout_.target.lo)), side(0), producer(), executor));
        for (Index level = 1; level <= top(); ++level) {
            sources_.push_back(coarsened(sources_.back(), ratio(side(level), side(level - 1))));
        }
        last_place_ = epsilon * stencil_->absolute_total() *
                      joined(sources_.back(), sources_.back().boxes).largest;
    }

    // Bounds each doubtful leaf by the sources that weigh most. Returns whether any is still in
    // doubt.
    template <class Source>
    bool bound_leaves(const DoubtfulLeaves* doubtful, const Source& source) {
        const BoxMap<Magnitudes>& windows = windows_->levels().front().windows;
        leaves_ = BoxMap<Leaf>(boxes_over(whole(layout_.target.shape()), side(0)));
        bool any = false;
        for_each_index(leaves_.boxes, [&](const Index3& leaf) {
            if (doubtful != nullptr && !doubtful->holds(leaves_.place(leaf))) return;
            double least = least_;
            for (const Index3& offset : windows_->heaviest()) {
                least += windows[offset].least * source(difference(leaf, offset)).total;
            }
            least = std::min(least, largest_bound);
            if (least >= trusted_) return;
            leaves_[leaf].least = least;
            any = true;
        });
        return any;
    }

    // The largest boxes stand as their own parents, each with all the sources that it can see.
    std::vector<Target> roots() const {
        std::vector<Target> targets;
        const Region boxes = boxes_over(whole(layout_.target.shape()), side(top()));
        for_each_index(boxes, [&](const Index3& box) {
            Target& target = targets.emplace_back();
            target.accepted.box = box;
            const Region seen = cells_of(box, side(top())).grown(stencil_->radius());
            for_each_index(boxes_over(seen, side(top())).within(sources_.back().boxes),
                           [&](const Index3& source) { target.split.push_back(source); });
        });
        return targets;
    }

    Index3 parts_of_parent(Index level) const {
        return ratio(side(std::min(level + 1, top())), side(level));
    }

    // The boxes of a level, within these parents, that hold a leaf in doubt.
    std::vector<Target> children(const std::vector<Target>& parents, Index level) {
        std::vector<Target> targets;
        for (Index p = 0; p < ssize(parents); ++p) {
            if (parents[p].split.empty()) continue;
            for_each_index(
                cells_of(parents[p].accepted.box, parts_of_parent(level)), [&](const Index3& box) {
                    double least = infinity;
                    for_each_leaf(box, level,
                                  [&](const Leaf& leaf) { least = std::min(least, leaf.least); });
                    if (least == infinity) return;
                    targets.push_back({p, std::max(least, parents[p].least), {box, {}}, {}});
                });
        }
        return targets;
    }

    // Drops, accepts or splits each pair that the target inherits, from the smallest up.
    void sort_pairs(Target& target, const Target& parent, Index level) {
        const BoxMap<Magnitudes>& windows = windows_->levels()[level].windows;
        const BoxMap<Magnitudes>& sources = sources_[level];
        const Index3 parts = parts_of_parent(level);
        std::vector<std::pair<double, Index3>> pairs;  // a bound on each result, and the source
        double least = 0;
        for (const Index3& larger : parent.split) {
            for_each_index(
                cells_of(larger, parts).within(sources.boxes), [&](const Index3& source) {
                    const Magnitudes& u = sources[source];
                    const Magnitudes w =
                        windows.at_or_zero(difference(target.accepted.box, source));
                    const double bound = std::min(w.total * u.largest, w.largest * u.total);
                    if (bound > 0) pairs.emplace_back(bound, source);
                    least += w.least * u.total;
                });
        }
        target.least = std::clamp(least, target.least, largest_bound);
        if (target.least >= trusted_) {
            for_each_leaf(target.accepted.box, level, [](Leaf& leaf) { leaf.least = infinity; });
            return;
        }
        std::sort(pairs.begin(), pairs.end());
        const double allowed = tail_accuracy * target.least;
        const double negligible = std::min(dropped_share * target.least, last_place_);
        for (const auto& [bound, source] : pairs) {
            const double round_off = target.round_off + transform_round_off * bound;
            if (target.dropped + bound <= negligible) {
                target.dropped += bound;
            } else if (round_off <= allowed || level == 0) {
                // Plain sums are accurate at each cell, however large the leaf's other results are.
                target.round_off = std::min(std::max(round_off, least_error), allowed);
                target.accepted.sources.push_back(source);
            } else {
                target.split.push_back(source);
            }
        }
    }

    // Sums the accepted pairs, unless it is cheaper to split them too. That spares this level's
    // transforms wherever the next level transforms the same cells anyway.
    void transform_or_split(std::vector<Target>& targets, Index level, BoxPairSums& sums,
                            const Executor& executor) const {
        enum Use : std::uint8_t { unused, accepted, split };
        BoxMap<Use> uses(sources_[level].boxes, unused);
        std::vector<BoxPairs> pairs;
        double pair_count = 0;
        double new_boxes = 0;  // which the next level does not have yet
        for (const Target& target : targets) {
            if (target.accepted.sources.empty()) continue;
            pairs.push_back(target.accepted);
            pair_count += static_cast<double>(target.accepted.sources.size());
            new_boxes += target.split.empty() ? 1 : 0;
            for (const Index3& source : target.accepted.sources) uses[source] = accepted;
        }
        if (pairs.empty()) return;
        const auto count_accepted = [&] {
            return static_cast<double>(
                std::count(uses.values.begin(), uses.values.end(), accepted));
        };
        const double boxes = static_cast<double>(pairs.size()) + count_accepted();
        for (const Target& target : targets) {
            for (const Index3& source : target.split) uses[source] = split;
        }
        new_boxes += count_accepted();
        const auto parts = static_cast<double>(volume(parts_of_parent(level - 1)));
        const double here = boxes * sums.box_cycles(level) + pair_count * sums.pair_cycles(level);
        const double below = parts * (new_boxes * sums.box_cycles(level - 1) +
                                      parts * pair_count * sums.pair_cycles(level - 1));
        if (here <= below) return sums.add_by_transforms(level, pairs, executor.for_cost(here));
        for (Target& target : targets) {
            std::vector<Index3>& sources = target.accepted.sources;
            target.split.insert(target.split.end(), sources.begin(), sources.end());
            target.round_off = 0;
        }
    }

    bool hand_over(const BoxPairSums& sums, const Executor& executor) const {
        const Index3& origin = layout_.target.lo;
        const Index3& leaf = side(0);
        executor.for_each_row(whole(layout_.target.shape()), [&](Index z, Index y) {
            const Leaf* row = &leaves_[{z / leaf[0], y / leaf[1], 0}];
            const Index count = leaves_.boxes.extent(2);
            for (Index first = 0, last = 1; first < count; first = last++) {
                if (!is_in_doubt(row[first])) continue;
                while (last < count && is_in_doubt(row[last]) &&
                       row[last].noise == row[first].noise)
                    ++last;
                const Index x = first * leaf[2];
                const Index cells = std::min(last * leaf[2], layout_.target.extent(2)) - x;
                signal_->consume({origin[0] + z, origin[1] + y, origin[2] + x, cells},
                                 sums.sums(z, y, x), row[first].noise);
            }
        });
        return std::any_of(leaves_.values.begin(), leaves_.values.end(), is_in_doubt);
    }

    static bool is_in_doubt(const Leaf& leaf) { return leaf.least < infinity; }

    const Stencil* stencil_;
    const Windows* windows_;
    Layout layout_;
    const Signal<double>* signal_;
    double least_;  // results below this need no more accuracy than one of this size
    // No level drops more than this last place of the largest results, so that mass is kept.
    double last_place_ = 0;
    double trusted_ = infinity;  // the first transform was accurate enough for results above this
    std::vector<BoxMap<Magnitudes>> sources_;  // on each level
    BoxMap<Leaf> leaves_;
};

}  // namespace nldiff::detail
