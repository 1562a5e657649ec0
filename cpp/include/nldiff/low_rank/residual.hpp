// A function of two values, sampled at the nodes, from which terms of low rank are deflated.
#pragma once

#include "nldiff/detail/field.hpp"
#include "nldiff/detail/parallel.hpp"

namespace nldiff::detail {

// The matrix is antisymmetric. Each step finds nearly its leading singular vector by power
// iteration, and takes out a term by Wedderburn's formula, which lowers the rank exactly. That is
// close to a weighted SVD, but stops at the rank that is needed.
class Residual {
  public:
    using Vector = std::vector<double>;

    // fill(i, row) writes row i. `weights` says how much each node matters.
    template <class Fill>
    Residual(Vector weights, const Fill& fill)
        : size_(ssize(weights)),
          roots_(std::move(weights)),
          entries_(size_ * size_),
          norms_(size_) {
        for (double& weight : roots_) weight = std::sqrt(weight);
        for (Index i = 0; i < size_; ++i) fill(i, row(i));
    }

    double* data() { return entries_.data(); }

    // The largest magnitude of an entry, or infinity if one is not finite.
    double largest() const {
        const Survey found = survey(entries_.data(), entries_.size());
        return found.finite ? std::max(-found.range.lo, found.range.hi) : infinity;
    }

    // Divides the matrix by `scale`, which keeps its squares in range, and multiplies its rows and
    // columns by the roots of their weights. Call this before deflating.
    void normalise(double scale) {
        for (Index i = 0; i < size_; ++i) {
            const auto weighted = [inverse = 1 / scale, own = roots_[i]](auto entry, auto root) {
                return entry * inverse * (own * root);
            };
            map(row(i), size_, weighted, row(i), roots_.data());
            norms_[i] = dot(row(i), row(i), size_);
        }
    }

    // Takes f(a) g(b) - g(a) f(b) out of the matrix. Returns false if nothing is left.
    bool deflate(Vector& f, Vector& g, const Executor& all_threads) {
        const Executor executor = all_threads.for_cost(cycles(size_));
        const double* start = row(std::max_element(norms_.begin(), norms_.end()) - norms_.begin());
        f = times(unit(times(unit(Vector(start, start + size_)), executor)), executor);
        const double pivot = std::sqrt(dot(f.data(), f.data(), size_));
        if (!(pivot > least_pivot)) return false;
        g = times(unit(f), executor);
        for (double& value : g) value /= -pivot;
        for_each_part(executor, [&](Index first, Index last) { subtract(f, g, first, last); });
        for (Index i = 0; i < size_; ++i) {
            f[i] /= roots_[i];
            g[i] /= roots_[i];
        }
        return true;
    }

    // The cost of one deflation with this many nodes.
    static double cycles(Index nodes) {
        using namespace cost::low_rank;
        const double per_vector =
            nodes > most_cached_nodes ? deflation_per_vector_uncached : deflation_per_vector;
        return per_vector * static_cast<double>(nodes * nodes) / lanes<double>;
    }

  private:
    // A smaller pivot means that the matrix is zero but for underflow.
    static constexpr double least_pivot = 1e-100;
    // The rows that share their loads. A piece has four nodes, so none is left over.
    static constexpr Index block = 4;
    using Block = std::array<Vec<double>, block>;

    double* row(Index i) { return &entries_[i * size_]; }

    // task(first, last) for some blocks of rows on each thread. No sum is cut.
    void for_each_part(const Executor& executor,
                       const std::function<void(Index, Index)>& task) const {
        if (executor.threads() == 1) return task(0, size_);
        const Index rows = round_up(ceil_div(size_, executor.threads()), block);
        executor.for_each(ceil_div(size_, rows),
                          [&](Index i) { task(i * rows, std::min((i + 1) * rows, size_)); });
    }

    // Calls visit(j, count) for each vector of a row; only the last count is not a constant.
    template <class Visit>
    NLDIFF_INLINE void for_each_vector(const Visit& visit) const {
        const Index size = size_;
        Index j = 0;
        for (; j + lanes<double> <= size; j += lanes<double>) visit(j, lanes<double>);
        if (block % lanes<double> != 0 && j < size) visit(j, size - j);
    }

    // Takes a term out of some rows, and notes their norms.
    void subtract(const Vector& f, const Vector& g, Index first, Index last) {
        for (Index i = first; i < last; i += block) {
            Block norms{0, 0, 0, 0};
            for_each_vector([&norms, rows = row(i), size = size_, fs = f.data(), gs = g.data(),
                             own_f = Block{f[i], f[i + 1], f[i + 2], f[i + 3]},
                             own_g = Block{g[i], g[i + 1], g[i + 2], g[i + 3]}](
                                Index j, Index count) NLDIFF_INLINE {
                const Vec<double> other_f = load_first(fs + j, count);
                const Vec<double> other_g = load_first(gs + j, count);
                NLDIFF_UNROLL
                for (Index k = 0; k < block; ++k) {
                    double* const at = rows + k * size + j;
                    const Vec<double> entry = xsimd::fma(
                        own_g[k], other_f, xsimd::fnma(own_f[k], other_g, load_first(at, count)));
                    store_first(at, count, entry);
                    norms[k] = xsimd::fma(entry, entry, norms[k]);
                }
            });
            for (Index k = 0; k < block; ++k) norms_[i + k] = xsimd::reduce_add(norms[k]);
        }
    }

    Vector times(const Vector& x, const Executor& executor) {
        Vector product(size_);
        for_each_part(executor, [&](Index first, Index last) {
            for (Index i = first; i < last; i += block) {
                Block sums{0, 0, 0, 0};
                for_each_vector([&sums, rows = row(i), size = size_, values = x.data()](
                                    Index j, Index count) NLDIFF_INLINE {
                    const Vec<double> factor = load_first(values + j, count);
                    NLDIFF_UNROLL
                    for (Index k = 0; k < block; ++k)
                        sums[k] =
                            xsimd::fma(load_first(rows + k * size + j, count), factor, sums[k]);
                });
                for (Index k = 0; k < block; ++k) product[i + k] = xsimd::reduce_add(sums[k]);
            }
        });
        return product;
    }

    Vector unit(Vector v) const {
        const double inverse = 1 / std::sqrt(dot(v.data(), v.data(), size_));
        for (double& value : v) value *= inverse;
        return v;
    }

    Index size_;
    Vector roots_;  // of the weights
    Buffer<double> entries_;
    Vector norms_;  // of the rows, squared
};

}  // namespace nldiff::detail
