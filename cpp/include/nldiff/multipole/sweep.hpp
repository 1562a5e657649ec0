// The sum of a patch for A = sign, which needs no polynomials and no near pairs.
//
// Cells are visited from the lowest value up. The nodes hold the cells that lie above less those
// that lie below, so each cell reads its sum from them, and then moves from one side to the other.
#pragma once

#include "nldiff/detail/value_order.hpp"
#include "nldiff/multipole/histograms.hpp"
#include "nldiff/multipole/pairing.hpp"
#include "nldiff/multipole/patch.hpp"

namespace nldiff::detail::multipole {

template <class T>
class Sweep {
  public:
    Sweep(const Patch& patch, const RangeKernel&, double) : patch_(patch) {}

    double cycles() const {
        using namespace cost::multipole;
        const auto bytes = static_cast<double>(
            volume({patch_.nodes(0), patch_.nodes(1), patch_.nodes(2)}) * sizeof(T));
        const double per_vector = sweep_per_vector * (1 + bytes / cache_bytes);
        return static_cast<double>(patch_.source.size()) *
               (gather_per_cell + sweep_per_cell + per_vector * patch_.vectors_per_cell<T>());
    }

    // The share of the weights' sum that rounding may take, since a node is a long running sum.
    static double rounding(const Gridding& gridding) {
        constexpr double roundings = 6;
        return roundings * std::numeric_limits<T>::epsilon() *
               summation_roundings(gridding.neighbours());
    }

    static Report describe(Index) {
        return "one sweep through the values, with local histograms on a coarse grid";
    }

    // The values are cut into a few bins, which are swept side by side. Returns their number.
    std::optional<Index> run(const Field& field, const Demands&, double, double* out,
                             const Executor& all_threads) const {
        const Executor executor = all_threads.for_cost(cycles());
        Bins bins(field, patch_.source);
        if (!(bins[0].range.width() > 0)) return 0;
        const std::vector<Index> leaves = split(bins, executor);
        const Histograms<T, 1> histograms(patch_.gridding, patch_.source, patch_.target);
        const Index rows = histograms.along_z().groups();
        const Index size = histograms.along_x().groups() * histograms.column_size(rows);
        Buffer<T> storage(ssize(leaves) * size);
        const auto nodes = [&](Index k) {
            return NodeArray<T>{&storage[k * size], 0, 0, rows, histograms.column_size(rows)};
        };
        executor.for_each(ssize(leaves), [&](Index k) {
            const Bin& bin = bins[leaves[k]];
            std::fill_n(nodes(k).data, size, T(0));
            spread(histograms, bins.cells() + bin.first, bin.count, 1, nodes(k), executor);
        });
        // Each bin starts with itself and the later bins above, and the earlier ones below.
        for (Index i = 0; i < size; i += lanes<T>) {
            Vec<T> above(0);
            Vec<T> below(0);
            for (Index k = 0; k < ssize(leaves); ++k) above += load(&storage[k * size + i]);
            for (Index k = 0; k < ssize(leaves); ++k) {
                const Vec<T> own = load(&storage[k * size + i]);
                store(&storage[k * size + i], above - 2 * below);
                below += own;
            }
        }
        executor.for_each(ssize(leaves), [&](Index k) {
            sweep(histograms, bins, bins[leaves[k]], nodes(k), out, executor);
        });
        return ssize(leaves);
    }

  private:
    static constexpr Index stretch = 4096;  // cells between checkpoints

    struct Anywhere {
        T operator()(Index) const { return 0; }
    };

    // Returns the leaves, from the lowest values up.
    static std::vector<Index> split(Bins& bins, const Executor& executor) {
        constexpr Index most_tasks = 64;
        constexpr Index usual_task = 7000;  // cells, whose sort stays in the cache
        const Index most = std::max(bins[0].count / most_tasks, usual_task);
        std::vector<Index> leaves;
        for (Index next = 0; next < bins.size();) {
            std::vector<Index> large;
            for (; next < bins.size(); ++next)
                (bins[next].count > most && bins[next].range.width() > 0 ? large : leaves)
                    .push_back(next);
            bins.split(large, executor);
        }
        std::sort(leaves.begin(), leaves.end(),
                  [&](Index a, Index b) { return bins[a].first < bins[b].first; });
        return leaves;
    }

    static void spread(const Histograms<T, 1>& histograms, const Place* cells, Index count,
                       T weight, const NodeArray<T>& nodes, const Executor& executor) {
        for (Index i = 0; i < count; i += stretch) {
            if (i > 0) executor.checkpoint();
            histograms.spread(cells + i, std::min(stretch, count - i), Anywhere{}, weight, nodes);
        }
    }

    void sweep(const Histograms<T, 1>& histograms, const Bins& bins, const Bin& bin,
               const NodeArray<T> nodes, double* out, const Executor& executor) const {
        const double* values = bins.values() + bin.first;
        const Index count = bin.count;
        const ValueOrder order(values, count, executor);
        // Without this floor, round-off would stir a flat region.
        const auto noise = static_cast<T>(rounding(patch_.gridding) * patch_.gridding.neighbours());
        Buffer<Place> cells(count);
        Buffer<T> sums(count, 0);
        for (Index i = 0; i < count; ++i) cells[i] = bins.cells()[bin.first + order[i]];
        for (Index first = 0, last = 1; first < count; first = last++) {
            if (first % stretch == 0) executor.checkpoint();
            while (last < count && values[order[last]] == values[order[first]]) ++last;
            const Index equals = last - first;
            if (equals == 1) {
                // The cell has counted itself as above.
                sums[first] = histograms.read_and_spread(cells[first], -2, nodes) - 1;
                continue;
            }
            // Equal values exchange nothing, so they read while they are on neither side.
            spread(histograms, &cells[first], equals, -1, nodes, executor);
            histograms.read(&cells[first], equals, Anywhere{}, nodes, &sums[first]);
            for (Index i = first; i < last; ++i) sums[i] = std::abs(sums[i]) > noise ? sums[i] : 0;
            spread(histograms, &cells[first], equals, -1, nodes, executor);
        }
        patch_.write(cells.data(), sums.data(), count, out);
    }

    Patch patch_;
};

}  // namespace nldiff::detail::multipole
