// One factor of a separable stencil, applied along a row or across rows.
#pragma once

#include "nldiff/convolve/box.hpp"
#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/taps.hpp"
#include "nldiff/detail/costs.hpp"

namespace nldiff::detail {

template <class T>
class AxisFilter {
  public:
    // The taps are the weights in the order of the cells that they multiply, without the zeros at
    // either end. So a shifted kernel has no more taps than a centred one.
    explicit AxisFilter(const std::vector<double>& factor) {
        const auto [least, greatest] = non_zero_offsets(factor);
        const auto centre = factor.rbegin() + ssize(factor) / 2;
        weights_.assign(centre - greatest, centre - least + 1);
        first_ = -greatest;
        if (taps() >= narrowest_box) box_ = BoxProfile::of({centre - greatest, centre - least + 1});
    }

    Index taps() const { return ssize(weights_); }
    // The result at cell x sums the cells from x + first() to x + last().
    Index first() const { return first_; }
    Index last() const { return first_ + taps() - 1; }
    bool is_identity() const { return taps() == 1 && first_ == 0 && weights_[0] == 1; }
    bool is_box() const { return box_.has_value(); }

    // The number of rows that `across` is best given at once.
    Index block() const {
        return box_ ? box_->width : tap_block * std::min<Index>(ceil_div(taps(), 24), 5);
    }

    // The cost of a vector of outputs.
    double cycles() const {
        if (box_) return cost::separable::box_pass;
        return cost::separable::per_pass + cost::separable::per_tap * static_cast<double>(taps());
    }

    // The values of scratch space needed for rows of this many cells.
    Index scratch_size(Index cells) const {
        return box_ ? (box_->width + 2) * lanes<T> + cells + taps() : 0;
    }

    // out[x] = sum of weights[k] * line[x + k]. Both have RowBlocks::slack() to spare.
    void along(const T* line, Index cells, Index channels, T* out, T* scratch) const {
        if (!box_) {
            const RowBlocks<T> blocks(channels);
            blocks.fill(out, cells, [&](TapSums<T>& sums, Index offset) NLDIFF_INLINE {
                blocks.add(sums, line + offset, weights_.data(), taps());
            });
        } else if (channels == 1) {
            box_along_one_channel(*box_, line, cells, out, scratch);
        } else {
            for (Index c = 0; c < channels; c += lanes<T>) {
                box_column(
                    *box_, cells, scratch,
                    [=](Index i) NLDIFF_INLINE { return load(line + i * channels + c); },
                    [=](Index i) NLDIFF_INLINE { return out + i * channels + c; });
            }
        }
    }

    // Row i of out = sum of weights[k] * rows[i + k], for i < count. Only the rows in
    // [first, last) can be non-zero; `rows` has tap_block entries to spare.
    void across(const T* const* rows, Index first, Index last, Index count, Index values, T* out,
                Index pitch, T* scratch) const {
        if (box_) {
            for (Index x = 0; x < values; x += lanes<T>) {
                box_column(
                    *box_, count, scratch,
                    [=](Index i) NLDIFF_INLINE { return load_and_prefetch(rows[i] + x); },
                    [=](Index i) NLDIFF_INLINE { return out + i * pitch + x; });
            }
            return;
        }
        // The loop goes down one column at a time, which stays in the nearest cache from block to
        // block.
        for (Index x = 0; x < values; x += lanes<T>) {
            for (Index row = 0; row < count; row += tap_block) {
                const Index from = std::clamp<Index>(first - row - (tap_block - 1), 0, taps());
                const Index to = std::min(last - row, taps());
                TapSums<T> sums = zero_vectors<T, tap_block>();
                const auto input = [start = rows + row + from, x](Index i)
                                       NLDIFF_INLINE { return load_and_prefetch(start[i] + x); };
                add_taps(sums, input, weights_.data() + from, 1, to - from);
                NLDIFF_UNROLL
                for (int i = 0; i < tap_block; ++i) {
                    if (row + i < count) store(out + (row + i) * pitch + x, sums[i]);
                }
            }
        }
    }

  private:
    // Below this, plain taps are faster.
    static constexpr Index narrowest_box = 21;

    // A walk down a column is no stream that the processor can see, so ask for the next column.
    NLDIFF_INLINE static Vec<T> load_and_prefetch(const T* from) {
        prefetch<1>(from + cache_line<T>);
        return load(from);
    }

    template <class Input>
    NLDIFF_INLINE Vec<T> with_edges(const BoxProfile& box, const Vec<T>& flat_sum,
                                    const Input& input) const {
        const T* weights = weights_.data();
        Vec<T> sum = flat_sum * weights[box.edges];
        for (Index e = 0; e < box.edges; ++e) {
            const Index opposite = box.width + 2 * box.edges - 1 - e;
            sum = xsimd::fma(Vec<T>(weights[e]), input(e) + input(opposite), sum);
        }
        return sum;
    }

    template <class Input, class Place>
    NLDIFF_INLINE void box_column(const BoxProfile box, Index count, T* scratch, const Input& input,
                                  const Place& place) const {
        window_sums(
            box.width, count, scratch, [&](Index i) NLDIFF_INLINE { return input(i + box.edges); },
            [&](Index i, const Vec<T>& sum) NLDIFF_INLINE {
                store(place(i), with_edges(box, sum, [&](Index k) { return input(i + k); }));
            });
    }

    // The window is cut into runs of one vector's length, whose sums lie a whole vector apart.
    void box_along_one_channel(const BoxProfile box, const T* line, Index cells, T* out,
                               T* scratch) const {
        constexpr Index run = lanes<T>;
        const Index runs = box.width / run;
        const Index vectors = ceil_div(cells, run);
        const T* flat = line + box.edges;
        T* run_sums = scratch + runs * run;
        // What is left of the window after its whole runs is the start of the next; `out` holds it.
        const Index rest = box.width - runs * run;
        for (Index i = 0; i < vectors + runs; ++i) {
            Vec<T> sum(0);
            NLDIFF_UNROLL
            for (Index k = 0; k < run; ++k) {
                if (k == rest && i >= runs) store(out + (i - runs) * run, sum);
                sum += load(flat + i * run + k);
            }
            store(run_sums + i * run, sum);
        }
        window_sums(
            runs, vectors, scratch, [=](Index i) NLDIFF_INLINE { return load(run_sums + i * run); },
            [&](Index i, const Vec<T>& sum) NLDIFF_INLINE {
                const Index x = i * run;
                store(out + x, with_edges(box, sum + load(out + x),
                                          [=](Index k) { return load(line + x + k); }));
            });
    }

    std::vector<T> weights_;
    Index first_ = 0;
    std::optional<BoxProfile> box_;
};

}  // namespace nldiff::detail
