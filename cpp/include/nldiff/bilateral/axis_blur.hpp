// The filter's spatial weights along one axis, summed directly or by sliding cosines.
#pragma once

#include "nldiff/bilateral/axis_plan.hpp"

namespace nldiff::detail {

// `count` rows that are `pitch` numbers apart.
template <class T>
struct StridedRows {
    T* data;
    Index pitch;
    Index count;
};

template <class T>
class AxisBlur {
  public:
    NLDIFF_COLD explicit AxisBlur(const AxisPlan& plan)
        : radius_(plan.radius()), weights_(radius_ + 1), count_(plan.terms()) {
        for (Index k = 0; k <= radius_; ++k) weights_[k] = static_cast<T>(plan.weights()[k]);
        for (Index j = 0; j < count_; ++j) {
            const AxisPlan::Term& term = plan.term(j);
            terms_[j] = {static_cast<T>(term.edge), static_cast<T>(term.edge_step),
                         static_cast<T>(term.stiffness)};
        }
    }

    Index radius() const { return radius_; }
    bool slides() const { return count_ > 0; }
    static Index state_size(Index width) { return 2 * group * width; }

    // Row i of `out` is centred on row first + i of `in`. `width` is whole vectors, and `zeros` has
    // that many.
    void across(const StridedRows<const T>& in, Index first, const StridedRows<T>& out, Index width,
                const T* zeros, T* state) const {
        const auto row = [&](Index i) {
            return i >= 0 && i < in.count ? in.data + i * in.pitch : zeros;
        };
        for (Index j = 0; j < count_; j += group) slide(j, row, first, out, width, state);
        for (Index i = 0; !slides() && i < out.count; ++i) {
            const Index middle = first + i;
            if (i + 1 < out.count && middle >= radius_ && middle + 1 + radius_ < in.count) {
                T* const to = out.data + i++ * out.pitch;
                Index x = 0;
                for (; x + 3 * n <= width; x += 3 * n)
                    sum_two_rows<3>(row(middle) + x, in.pitch, to + x, out.pitch);
                for (; x < width; x += n)
                    sum_two_rows<1>(row(middle) + x, in.pitch, to + x, out.pitch);
            } else {
                sum_directly([&](Index k) { return row(middle + k); }, out.data + i * out.pitch,
                             width);
            }
        }
    }

    // The direct sum along a row, which must reach a radius beyond both ends.
    void along(const T* in, T* out, Index width) const {
        Index x = 0;
        for (; x + 8 * n <= width; x += 8 * n) sum_along<8>(in + x, out + x);
        for (; x + 3 * n <= width; x += 3 * n) sum_along<3>(in + x, out + x);
        for (; x < width; x += n) sum_along<1>(in + x, out + x);
    }

  private:
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;
    static constexpr Index group = AxisPlan::group;
    static constexpr Index steps = 16;  // rows between a load and a store of the states

    // A term is kept as vectors, since the registers are full and a broadcast is an operation too.
    struct Term {
        V edge;
        V edge_step;
        V stiffness;
    };

    template <class Row>
    NLDIFF_INLINE void sum_directly(const Row& row, T* out, Index width) const {
        Index x = 0;
        for (; x + 4 * n <= width; x += 4 * n) sum_block<4>(row, x, out);
        for (; x < width; x += n) sum_block<1>(row, x, out);
    }

    template <int vectors, class Row>
    NLDIFF_INLINE void sum_block(const Row& row, Index x, T* out) const {
        std::array<V, vectors> sums;
        NLDIFF_UNROLL
        for (int v = 0; v < vectors; ++v) sums[v] = load(row(0) + x + v * n);
        for (Index k = 1; k <= radius_; ++k) {
            const T* before = row(-k) + x;
            const T* after = row(k) + x;
            const V weight(weights_[k]);
            NLDIFF_UNROLL
            for (int v = 0; v < vectors; ++v)
                sums[v] = xsimd::fma(weight, load(before + v * n) + load(after + v * n), sums[v]);
        }
        NLDIFF_UNROLL
        for (int v = 0; v < vectors; ++v) store(out + x + v * n, sums[v]);
    }

    // These loads are unaligned, and dear. Two weights a vector apart share them.
    template <int vectors>
    NLDIFF_INLINE void sum_along(const T* in, T* out) const {
        std::array<V, vectors> sums;
        NLDIFF_UNROLL
        for (V& sum : sums) sum = V(0);
        for (Index first = -radius_; first <= radius_; first += 2 * n) {
            Index k = first;
            for (; k < first + n && k + n <= radius_; ++k) {
                const V weight(weights_[std::abs(k)]);
                const V further(weights_[std::abs(k + n)]);
                NLDIFF_UNROLL
                for (int v = 0; v <= vectors; ++v) {
                    const V values = in_order(load(in + k + v * n));
                    if (v < vectors) sums[v] = xsimd::fma(weight, values, sums[v]);
                    if (v > 0) sums[v - 1] = in_order(xsimd::fma(further, values, sums[v - 1]));
                }
            }
            for (; k < first + n && k <= radius_; ++k) {
                const V weight(weights_[std::abs(k)]);
                NLDIFF_UNROLL
                for (int v = 0; v < vectors; ++v)
                    sums[v] = xsimd::fma(weight, load(in + k + v * n), sums[v]);
            }
        }
        NLDIFF_UNROLL
        for (int v = 0; v < vectors; ++v) store(out + v * n, sums[v]);
    }

    // Each row that one result loads serves the other at its next step, which halves the loads.
    template <int vectors>
    NLDIFF_INLINE void sum_two_rows(const T* in, Index pitch, T* out, Index out_pitch) const {
        std::array<V, vectors> first;
        std::array<V, vectors> second;
        std::array<V, vectors> before;
        std::array<V, vectors> after;
        NLDIFF_UNROLL
        for (int v = 0; v < vectors; ++v) {
            first[v] = before[v] = load(in + v * n);
            second[v] = after[v] = load(in + pitch + v * n);
        }
        for (Index k = 1; k <= radius_; ++k) {
            const V weight(weights_[k]);
            NLDIFF_UNROLL
            for (int v = 0; v < vectors; ++v) {
                const V below = load(in + (k + 1) * pitch + v * n);
                second[v] = xsimd::fma(weight, before[v] + below, second[v]);
                before[v] = load(in - k * pitch + v * n);
                first[v] = xsimd::fma(weight, before[v] + after[v], first[v]);
                after[v] = below;
            }
        }
        NLDIFF_UNROLL
        for (int v = 0; v < vectors; ++v) {
            store(out + v * n, first[v]);
            store(out + out_pitch + v * n, second[v]);
        }
    }

    // The second difference of a cosine's sum is a multiple of that sum, but for the two rows at
    // each end of the window. Carrying the first difference keeps the round-off small (Reinsch).
    template <class Row>
    void slide(Index first_term, const Row& row, Index first, const StridedRows<T>& out,
               Index width, T* state) const {
        std::fill_n(state, state_size(width), T(0));
        const Term* terms = &terms_[first_term];
        const Index end = first + out.count;
        // Rows before the first window never enter it.
        const Index lowest = std::max<Index>(first - radius_, 0);
        const auto entered = [&](Index i) { return row(i < lowest ? -1 : i); };
        for (Index top = lowest - radius_; top < end; top += steps) {
            const Index count = std::min(steps, end - top);
            std::array<const T*, steps + 1> ahead{};
            std::array<const T*, steps + 1> behind{};
            for (Index i = 0; i <= count; ++i) {
                ahead[i] = entered(top + i + radius_ - 1);
                behind[i] = entered(top + i - radius_ - 2);
            }
            T* kept = state;
            for (Index x = 0; x < width; x += n, kept += 2 * group * n) {
                std::array<V, 2 * group> s;
                NLDIFF_UNROLL
                for (int j = 0; j < 2 * group; ++j) s[j] = load(kept + j * n);
                for (Index i = 0; i < count; ++i) {
                    const V inner = load(ahead[i] + x) + load(behind[i + 1] + x);
                    const V change = load(ahead[i + 1] + x) + load(behind[i] + x) - inner;
                    V total(0);
                    NLDIFF_UNROLL
                    for (int j = 0; j < group; ++j) {
                        V& slope = s[group + j];
                        slope = xsimd::fma(terms[j].edge, change, slope);
                        slope = xsimd::fma(terms[j].edge_step, inner, slope);
                        slope = xsimd::fnma(terms[j].stiffness, s[j], slope);
                        s[j] += slope;
                        total = j == 0 ? s[j] : total + s[j];
                    }
                    if (top + i < first) continue;
                    T* to = out.data + (top + i - first) * out.pitch + x;
                    store(to, first_term == 0 ? total : total + load(to));
                }
                NLDIFF_UNROLL
                for (int j = 0; j < 2 * group; ++j) store(kept + j * n, s[j]);
            }
        }
    }

    Index radius_;
    Buffer<T> weights_;  // from the centre on
    Index count_;
    std::array<Term, AxisPlan::most_terms> terms_;
};

}  // namespace nldiff::detail
