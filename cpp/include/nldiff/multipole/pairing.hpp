// Which pairs of bins exchange through polynomials, and which cell by cell. Together they cover
// each pair of cells once.
#pragma once

#include "nldiff/multipole/fit.hpp"
#include "nldiff/problem.hpp"

namespace nldiff::detail::multipole {

// The values of bin a lie below those of bin b, or else the two are the same bin.
struct BinPair {
    Index a;
    Index b;
};

// What a polynomial must satisfy to stand for A between two bins.
struct Demands {
    // A flux may err by this much, where the bins hold all of a cell's neighbours.
    double error = 0;
    double relative_error = 0;  // This share of a flux is allowed in any case.
    double neighbours = 0;      // the number of cells that carry most of the kernel's weight
    double flux_scale = 0;      // the largest flux
    // A has a hump at this difference, which the test of two wide bins could step over.
    double hump = infinity;
    // A front may be pulled by its tail above this value, so that needs relative accuracy.
    double floor = -infinity;
    // Two bins with up to this many pairs of cells are summed exactly rather than split.
    double most_near_pairs = 0;
};

template <int order>
class Pairing {
  public:
    struct Far : BinPair {
        typename Fit<order>::Coefficients terms;  // in units of the flux's scale
    };

    Pairing(const RangeKernel& range, double flux_cycles, const Demands& demands)
        : range_(&range), flux_cycles_(flux_cycles), demands_(demands) {}

    const std::vector<Far>& far() const { return far_; }
    const std::vector<BinPair>& near() const { return near_; }  // all of them leaves

    // Starts from the root paired with itself, and splits bins for as long as their pairs fail the
    // test. Gives up, and returns false, once that and the far pairs would cost `budget` cycles.
    bool find(Bins& bins, double budget, double far_pair_cycles, const Executor& executor) {
        std::vector<BinPair> pending{{0, 0}};
        while (!pending.empty()) {
            budget -= test_cycles() * static_cast<double>(pending.size());
            if (budget < far_pair_cycles * static_cast<double>(far_.size())) return false;
            std::vector<Index> leaves;
            for (const BinPair pair : keep_far(bins, pending, executor)) {
                const Bin& a = bins[pair.a];
                const Bin& b = bins[pair.b];
                const Index wider = a.range.width() > b.range.width() ? pair.a : pair.b;
                const double pairs = static_cast<double>(a.count) * static_cast<double>(b.count);
                if (pairs > demands_.most_near_pairs && bins[wider].is_leaf())
                    leaves.push_back(wider);
                near_.push_back(pair);
            }
            std::sort(leaves.begin(), leaves.end());
            leaves.erase(std::unique(leaves.begin(), leaves.end()), leaves.end());
            budget -= bins.split(leaves, executor);
            pending = take_split_pairs(bins);
        }
        std::sort(near_.begin(), near_.end(), [&](BinPair p, BinPair q) {
            return std::pair{bins[p.a].first, bins[p.b].first} <
                   std::pair{bins[q.a].first, bins[q.b].first};
        });
        return true;
    }

  private:
    static constexpr Index points = Fit<order>::points;

    double test_cycles() const { return points * (cost::multipole::test_per_point + flux_cycles_); }

    // Moves the pairs that pass the test to `far_`, and returns the others.
    std::vector<BinPair> keep_far(const Bins& bins, const std::vector<BinPair>& pairs,
                                  const Executor& executor) {
        constexpr Index batch = 64;  // pairs in one call of A
        std::vector<Far> fitted(pairs.size());
        std::vector<std::uint8_t> passed(pairs.size());
        const Executor threads = executor.for_cost(test_cycles() * ssize(pairs));
        threads.for_each(ceil_div(ssize(pairs), batch), [&](Index task) {
            const Index first = task * batch;
            const Index count = std::min(batch, ssize(pairs) - first);
            Buffer<double> fluxes(count * points);
            for (Index i = 0; i < count; ++i) {
                const auto [a, b] = pairs[first + i];
                fit_.differences(bins[a], bins[b], &fluxes[i * points]);
            }
            range_->apply(fluxes.data(), fluxes.size());
            map(
                fluxes.data(), fluxes.size(),
                [unit = 1 / demands_.flux_scale](auto flux) { return flux * unit; }, fluxes.data());
            for (Index i = first; i < first + count; ++i) {
                const double* own = &fluxes[(i - first) * points];
                static_cast<BinPair&>(fitted[i]) = pairs[i];
                passed[i] =
                    passes(bins[pairs[i].a], bins[pairs[i].b], own, fit_(own, fitted[i].terms));
            }
        });
        std::vector<BinPair> failed;
        for (Index i = 0; i < ssize(pairs); ++i) {
            if (!passed[i]) {
                failed.push_back(pairs[i]);
            } else if (fitted[i].terms != typename Fit<order>::Coefficients{}) {
                far_.push_back(fitted[i]);
            }
        }
        return failed;
    }

    // `fluxes` and `error` are in units of the flux's scale.
    bool passes(const Bin& a, const Bin& b, const double* fluxes, double error) const {
        constexpr double widest_in_tail = 16;   // times the distance from the floor
        constexpr double deepest_tail = 1e-30;  // Single precision holds little below this flux.
        const double width = std::max(a.range.width(), b.range.width());
        if (width == 0) return true;
        const bool covers_hump =
            b.range.lo - a.range.hi < demands_.hump && demands_.hump < b.range.hi - a.range.lo;
        const bool covers_tail = width > widest_in_tail * (b.range.lo - demands_.floor);
        if (covers_hump || covers_tail) {
            const Interval seen = survey(fluxes, points).range;
            const double largest = std::max(-seen.lo, seen.hi);
            if (covers_tail && error > 0 && largest > deepest_tail) return false;
            if (covers_hump && 2 * largest < 1) error = std::max(error, 1.0);
        }
        if (error <= demands_.relative_error * std::abs(fluxes[order * order / 2])) return true;
        // Small bins hold few of a cell's neighbours, and a lone value is few cells' neighbour.
        const auto fewer = static_cast<double>(std::min(a.count, b.count));
        const auto more = static_cast<double>(std::max(a.count, b.count));
        const double weight = std::min(more / demands_.neighbours, 1.0) * std::sqrt(fewer / more);
        return error * weight * demands_.flux_scale <= demands_.error;
    }

    // Takes the pairs with a bin that has been split out of `near_`, and returns their parts.
    std::vector<BinPair> take_split_pairs(const Bins& bins) {
        std::vector<BinPair> parts;
        const auto is_split = [&](const BinPair pair) {
            const Bin& a = bins[pair.a];
            const Bin& b = bins[pair.b];
            if (a.is_leaf() && b.is_leaf()) return false;
            if (pair.a == pair.b) {
                const Index upper = a.lower + 1;
                parts.insert(parts.end(), {{a.lower, a.lower}, {a.lower, upper}, {upper, upper}});
            } else if (b.is_leaf() || (!a.is_leaf() && a.range.width() > b.range.width())) {
                parts.insert(parts.end(), {{a.lower, pair.b}, {a.lower + 1, pair.b}});
            } else {
                parts.insert(parts.end(), {{pair.a, b.lower}, {pair.a, b.lower + 1}});
            }
            return true;
        };
        near_.erase(std::remove_if(near_.begin(), near_.end(), is_split), near_.end());
        return parts;
    }

    const RangeKernel* range_;
    double flux_cycles_;
    Demands demands_;
    Fit<order> fit_;
    std::vector<Far> far_;
    std::vector<BinPair> near_;
};

}  // namespace nldiff::detail::multipole
