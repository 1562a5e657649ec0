// Chebyshev series in a stencil of few weights. A stiff step takes hundreds of terms, so they skip
// the cells outside the domain, and several share one sweep through the cache.
#pragma once

#include "nldiff/detail/parallel.hpp"

namespace nldiff::bindings {

// A flat array that holds a field, padded as far as the stencil reaches.
struct PaddedLayout {
    Index size = 0;
    // Where each row of the field starts, and its length.
    std::vector<Index> rows;
    Index length = 0;
    // On periodic axes, each place in the padding, followed by the cell of which it holds a copy.
    std::vector<Index> ghosts;
    // Where a cell's neighbours lie.
    std::vector<Index> offsets;
};

// Row i of the matrix X has `diagonal[i]` and the weights at i + offsets. It is 0 where the
// diagonal is NaN: outside the domain.
template <class T>
class SparseSeries {
  public:
    // The series with these coefficients goes to `field`, on top of what that holds if it `adds`.
    struct Sum {
        const double* coefficients;
        Index terms;
        T* field;
        bool adds;
    };

    SparseSeries(PaddedLayout layout, const double* diagonal, const std::vector<double>& weights)
        : layout_(std::move(layout)), weights_(weights.begin(), weights.end()) {
        for (const Index offset : layout_.offsets) margin_ = std::max(margin_, std::abs(offset));
        margin_ = detail::round_up(margin_ + width, detail::cache_line<T>);
        pitch_ = detail::padded_pitch<T>(layout_.size + 2 * margin_);
        storage_ = detail::Buffer<T>(3 * pitch_, 0);
        T* const own = array(2);
        std::fill_n(own, layout_.size + width, detail::absent<T>);
        std::copy_n(diagonal, layout_.size, own);
        find_runs(own);
    }

    Index cells() const { return detail::ssize(layout_.rows) * layout_.length; }

    // Each sum of c_k T_k(X) v, where no value of v is larger than `unit`.
    void apply(const T* v, double unit, const std::vector<Sum>& sums,
               const detail::Executor& executor) {
        const detail::FlushSubnormals mode;
        const Index count = detail::ssize(sums);
        if (totals_.size() < count * pitch_) totals_ = detail::Buffer<T>(count * pitch_, 0);
        // Single precision has little range, so the sweeps work on numbers near 1.
        double weight = std::numeric_limits<double>::min();
        Index terms = 0;
        for (const Sum& sum : sums) {
            terms = std::max(terms, sum.terms);
            for (Index k = 0; k < sum.terms; ++k) {
                weight = std::max(weight, std::abs(sum.coefficients[k]));
            }
        }
        start(v, static_cast<T>(1 / unit), count);

        // Ghosts are copied from far away, so they allow only one term in a sweep.
        const Index depth = layout_.ghosts.empty() ? terms_per_sweep : 1;
        const Index chunks = detail::ssize(chunks_) - 1;
        std::array<Pass, terms_per_sweep> passes;
        detail::Pacer pacer(executor);
        // Only the even passes add to the totals, so the last must be one of those.
        const Index end = (terms - 1) | 1;
        for (Index first = 0; first < end; first += depth) {
            const Index live = std::min(depth, end - first);
            for (Index j = 0; j < live; ++j) plan(first + j, sums, weight, passes[j]);
            T* const newer = array(first % 2);
            const std::vector<Index>& ghosts = layout_.ghosts;
            for (std::size_t g = 0; g < ghosts.size(); g += 2)
                newer[ghosts[g]] = newer[ghosts[g + 1]];
            // Each term stays one chunk behind the one before, which is as far as it reads.
            for (Index lead = 0; lead < chunks + live - 1; ++lead) {
                for (Index j = std::max<Index>(lead - chunks + 1, 0); j < live && j <= lead; ++j) {
                    if (layout_.offsets.size() == plus_taps) {
                        advance<plus_taps>(passes[j], lead - j);
                    } else {
                        advance<0>(passes[j], lead - j);
                    }
                }
            }
            pacer.add(live * layout_.size * detail::ssize(layout_.offsets));
        }
        for (Index r = 0; r < count; ++r) finish(total(r), static_cast<T>(unit * weight), sums[r]);
    }

  private:
    using Vector = detail::Vec<T>;
    static constexpr Index width = detail::lanes<T>;
    static constexpr Index terms_per_sweep = 4;
    static constexpr Index least_chunk = 256;
    // The Laplacian in 2-D has this many weights, which then stay in registers.
    static constexpr std::size_t plus_taps = 4;

    struct Run {
        Index begin, end;
    };
    // A total, and the coefficients of the term that a pass reads and of the one that it makes.
    struct Share {
        T* total;
        T read, made;
    };
    // `older` becomes factor X newer - older.
    struct Pass {
        const T* newer = nullptr;
        T* older = nullptr;
        T factor = 0;
        std::vector<Share> shares;
    };

    T* array(Index i) { return storage_.data() + i * pitch_ + margin_; }
    T* total(Index r) { return totals_.data() + r * pitch_; }

    // The vectors that hold cells of the domain, cut into chunks that are longer than the reach.
    void find_runs(const T* diagonal) {
        const Index chunk = std::max(margin_, least_chunk);
        for (Index i = 0, next = 0; i < layout_.size; i += width) {
            if (xsimd::all(xsimd::isnan(detail::load(diagonal + i)))) continue;
            const bool joins = !runs_.empty() && runs_.back().end == i;
            // A cut between two runs is cheaper, so it waits a little for one.
            const bool cuts = i >= next + (joins ? chunk : 0);
            if (cuts) {
                chunks_.push_back(detail::ssize(runs_));
                next = i + chunk;
            }
            if (cuts || !joins) runs_.push_back({i, i});
            runs_.back().end += width;
        }
        chunks_.push_back(detail::ssize(runs_));
    }

    void start(const T* v, T scale, Index count) {
        for (const Index row : layout_.rows) {
            detail::map(array(0) + row, layout_.length, [&](auto x) { return x * scale; }, v);
            std::fill_n(array(1) + row, layout_.length, T{0});
            v += layout_.length;
        }
        for (Index r = 0; r < count; ++r) {
            for (const Run& run : runs_) std::fill(total(r) + run.begin, total(r) + run.end, T{0});
        }
    }

    // The pass from term k to the next. Every other one adds both to the totals.
    void plan(Index k, const std::vector<Sum>& sums, double weight, Pass& pass) {
        pass.newer = array(k % 2);
        pass.older = array(1 - k % 2);
        pass.factor = k == 0 ? 1 : 2;
        pass.shares.clear();
        for (Index r = 0; r < detail::ssize(sums) && k % 2 == 0; ++r) {
            const double* const c = sums[r].coefficients;
            if (k >= sums[r].terms) continue;
            pass.shares.push_back({total(r), static_cast<T>(c[k] / weight),
                                   static_cast<T>(k + 1 < sums[r].terms ? c[k + 1] / weight : 0)});
        }
    }

    // `Taps` is the number of weights, or 0 for any.
    template <std::size_t Taps>
    void advance(const Pass& pass, Index chunk) {
        using detail::load;
        using detail::store;
        // Stores of vectors may alias anything, so all that the loop needs is copied first.
        std::array<Index, Taps> near{};
        std::array<Vector, Taps> shares{};
        for (std::size_t j = 0; j < Taps; ++j) {
            near[j] = layout_.offsets[j];
            shares[j] = weights_[j];
        }
        const Index* const offsets = layout_.offsets.data();
        const T* const weights = weights_.data();
        const std::size_t taps = Taps == 0 ? layout_.offsets.size() : 0;
        const T* const diagonal = array(2);
        const T* const newer = pass.newer;
        T* const older = pass.older;
        const Vector factor(pass.factor);
        const Share* const first = pass.shares.data();
        const Share* const last = first + pass.shares.size();

        const auto step = [&](Index i, auto size) NLDIFF_INLINE {
            constexpr Index block = decltype(size)::value;
            std::array<Vector, block> own;
            std::array<Vector, block> next;
            const auto add = [&](const Vector& weight, const T* from) NLDIFF_INLINE {
                NLDIFF_UNROLL
                for (Index b = 0; b < block; ++b) {
                    next[b] = xsimd::fma(weight, load(from + b * width), next[b]);
                }
            };
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                own[b] = load(newer + i + b * width);
                next[b] = own[b] * load(diagonal + i + b * width);
            }
            if constexpr (Taps > 0) {
                NLDIFF_UNROLL
                for (std::size_t j = 0; j < Taps; ++j) add(shares[j], newer + i + near[j]);
            }
            for (std::size_t j = 0; j < taps; ++j) add(Vector(weights[j]), newer + i + offsets[j]);
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                T* const place = older + i + b * width;
                next[b] = detail::zero_if_absent(xsimd::fms(factor, next[b], load(place)));
                store(place, next[b]);
            }
            for (const Share* share = first; share != last; ++share) {
                const Vector read(share->read);
                const Vector made(share->made);
                T* const sum = share->total + i;
                NLDIFF_UNROLL
                for (Index b = 0; b < block; ++b) {
                    T* const place = sum + b * width;
                    store(place, xsimd::fma(read, own[b], xsimd::fma(made, next[b], load(place))));
                }
            }
        };
        // Several vectors at a time share each weight, and hide the latency of the multiply-adds.
        constexpr Index block = 4;
        for (Index r = chunks_[chunk]; r < chunks_[chunk + 1]; ++r) {
            auto [i, end] = runs_[r];
            for (; i + block * width <= end; i += block * width) {
                step(i, std::integral_constant<Index, block>());
            }
            for (; i < end; i += width) step(i, std::integral_constant<Index, 1>());
        }
    }

    void finish(const T* from, T scale, const Sum& sum) const {
        T* to = sum.field;
        for (const Index row : layout_.rows) {
            if (sum.adds) {
                detail::add_scaled(to, scale, from + row, layout_.length);
            } else {
                detail::map(to, layout_.length, [&](auto x) { return x * scale; }, from + row);
            }
            to += layout_.length;
        }
    }

    PaddedLayout layout_;
    std::vector<T> weights_;
    Index margin_ = 0;
    Index pitch_ = 0;
    std::vector<Run> runs_;
    std::vector<Index> chunks_;  // the first run of each, and then the number of runs
    // Two terms and the diagonal, and a total for each sum.
    detail::Buffer<T> storage_, totals_;
};

}  // namespace nldiff::bindings
