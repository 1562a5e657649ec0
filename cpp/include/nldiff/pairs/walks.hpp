// The inner loops of the tiled pair sum: a few vectors of cells against all their neighbours.
// A is odd, so what one cell of a pair gains the other loses.
#pragma once

#include "nldiff/detail/parallel.hpp"
#include "nldiff/detail/range_functors.hpp"

namespace nldiff::detail {

// The neighbours along one run of the stencil. Step 0 lies `origin` values from the cells.
template <class T>
struct Walk {
    Index origin;
    const T* weights;  // from that of step `first` on
    Index first;
    Index count;
    // The steps [begin, end) reach the field.
    Index begin;
    Index end;
    bool has_gaps;  // Some of its pairs may have an absent cell.
};

// Vectors of cells that lie `step` apart from `home` on. A value may be held in several parts,
// which lie `pitch` apart.
template <class T>
struct PairBlock {
    T* home;
    Index step;
    Index pitch;
    Index to_sum;  // from the first part of a value
    Pacer* pacer;
};

// Several rows of cells stay in registers, and share the loads and stores of each neighbour.
template <class T, class Range, int parts>
class Walker {
  public:
    // A costly A needs the registers for itself, and gains little from more rows.
    static constexpr bool is_cheap = Range::cycles <= cost::range::most_for_many_rows && parts == 1;
    static constexpr int height = (is_cheap ? 2 : 1) * (many_registers ? 4 : 2);

    static void sum(const void* function, const PairBlock<T>& pairs,
                    const std::vector<Walk<T>>& walks) {
        const Range& range = *static_cast<const Range*>(function);
        const PairBlock<T> block = pairs;  // A copy cannot be changed by the stores.
        Cells cells;
        Sums sums;
        NLDIFF_UNROLL
        for (int r = 0; r < height; ++r) {
            cells[r] = value_at(block.home + r * block.step, block.pitch);
            sums[r] = Vec<T>(0);
        }
        for (const Walk<T>& walk : walks) {
            if (walk.has_gaps) {
                follow<true>(range, block, walk, cells, sums);
            } else {
                follow<false>(range, block, walk, cells, sums);
            }
            block.pacer->add(walk.count * height * lanes<T>);
        }
        NLDIFF_UNROLL
        for (int r = 0; r < height; ++r) {
            T* sum = block.home + r * block.step + block.to_sum;
            store(sum, load(sum) + sums[r]);
        }
    }

  private:
    using Value = std::array<Vec<T>, parts>;
    using Cells = std::array<Value, height>;
    using Sums = std::array<Vec<T>, height>;

    NLDIFF_INLINE static Value value_at(const T* at, Index pitch) {
        Value value;
        NLDIFF_UNROLL
        for (int k = 0; k < parts; ++k) value[k] = load(at + k * pitch);
        return value;
    }

    template <bool gaps>
    NLDIFF_INLINE static void follow(const Range& range, const PairBlock<T>& block,
                                     const Walk<T> walk, const Cells& cells, Sums& sums) {
        // The neighbour at step s against the rows that reaches(row) names.
        const auto visit = [&](Index s, const auto& reaches) NLDIFF_INLINE {
            T* at = block.home + (walk.origin + s * block.step);
            const Value neighbour = value_at(at, block.pitch);
            Vec<T> theirs = load(at + block.to_sum);
            NLDIFF_UNROLL
            for (int r = 0; r < height; ++r) {
                if (!reaches(r)) continue;
                Vec<T> difference = neighbour[0] - cells[r][0];
                NLDIFF_UNROLL
                for (int k = 1; k < parts; ++k) difference += neighbour[k] - cells[r][k];
                const Vec<T> flux = range(gaps ? zero_if_absent(difference) : difference);
                const Vec<T> weight(walk.weights[s - walk.first - r]);
                sums[r] = xsimd::fma(weight, flux, sums[r]);
                theirs = xsimd::fnma(weight, flux, theirs);
            }
            store(at + block.to_sum, theirs);
        };
        // Near the ends of a run, a neighbour is within reach of only some rows. Where A is cheap
        // the tests for that cost as much as the sums, so whole ends are unrolled.
        const Index all_begin = walk.first + height - 1;
        const Index all_end = walk.first + walk.count;
        const bool is_long = is_cheap && !gaps && walk.count >= height - 1;
        Index s = walk.begin;
        if (is_long && s == walk.first && walk.end >= all_begin) {
            NLDIFF_UNROLL
            for (int k = 0; k < height - 1; ++k) visit(s++, [=](int r) { return r <= k; });
        }
        for (; s < walk.end; ++s) {
            if ((is_cheap || !gaps) && s >= all_begin) {
                for (; s < std::min(all_end, walk.end); ++s) visit(s, [](int) { return true; });
                if (s == walk.end) return;
            }
            if (is_long && s == all_end && walk.end == all_end + height - 1) {
                NLDIFF_UNROLL
                for (int k = 0; k < height - 1; ++k) visit(s++, [=](int r) { return r > k; });
                return;
            }
            visit(s, [&](int r) {
                return static_cast<std::size_t>(s - walk.first - r) <
                       static_cast<std::size_t>(walk.count);
            });
        }
    }
};

// A walker and its A, with their types forgotten, so that all else is compiled only once.
template <class T>
struct PairKernel {
    template <int value_parts = 1, class Range>
    static PairKernel of(const Range& function) {
        using Loop = Walker<T, Range, value_parts>;
        return {&Loop::sum, &function, value_parts, Loop::height, Range::cycles};
    }

    void (*sum)(const void* range, const PairBlock<T>&, const std::vector<Walk<T>>&) = nullptr;
    const void* range = nullptr;
    int parts = 0;
    int height = 0;
    double cycles = 0;  // for a vector of pairs
};

}  // namespace nldiff::detail
