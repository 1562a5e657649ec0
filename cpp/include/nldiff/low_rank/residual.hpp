// A function of two values, sampled at the nodes, from which terms of low rank are deflated.
#pragma once

#include "nldiff/detail/costs.hpp"
#include "nldiff/detail/field.hpp"

namespace nldiff::detail {

// The matrix is symmetric or antisymmetric. Each step finds nearly its leading singular vector by
// power iteration, and takes out a term by Wedderburn's formula, which lowers the rank exactly.
// That is close to a weighted SVD, but stops at the rank that is needed.
class Residual {
  public:
    using Vector = std::vector<double>;

    // fill(i, row) writes row i. `weights` says how much each node matters.
    template <class Fill>
    Residual(Vector weights, const Fill& fill)
        : size_(ssize(weights)),
          weights_(std::move(weights)),
          entries_(size_ * size_),
          norms_(size_) {
        for (Index i = 0; i < size_; ++i) fill(i, row(i));
    }

    double* data() { return entries_.data(); }

    // The largest magnitude of an entry, or infinity if one is not finite.
    double largest() const {
        const Survey found = survey(entries_.data(), entries_.size());
        return found.finite ? std::max(-found.range.lo, found.range.hi) : infinity;
    }

    // Divides the matrix by `scale`, which keeps its squares in range. Call this before deflating.
    void normalise(double scale) {
        update([&](Index) {
            return [=](const Vec<double>& entry, Index, Index) { return entry * (1 / scale); };
        });
    }

    // Takes f(a) g(b) - g(a) f(b) out of an antisymmetric matrix. Returns false if nothing is left.
    bool deflate_antisymmetric(Vector& f, Vector& g) {
        const Vector x = leading_direction();
        f = times(x);
        const Vector y = weighted_unit(f);
        g = times(y);
        const double pivot = dot(y.data(), f.data(), size_);
        if (!(pivot > least_pivot)) return false;
        for (Index i = 0; i < size_; ++i) g[i] /= -pivot;
        update([&](Index i) {
            return [fs = f.data(), gs = g.data(), fi = f[i], gi = g[i]](
                       const Vec<double>& entry, Index j, Index count) NLDIFF_INLINE {
                return entry - fi * load_first(gs + j, count) + gi * load_first(fs + j, count);
            };
        });
        return true;
    }

    // Takes f(a) f(b) out of a positive semi-definite matrix. Returns false if nothing is left.
    bool deflate_symmetric(Vector& f) {
        const Vector x = leading_direction();
        f = times(x);
        const double pivot = dot(x.data(), f.data(), size_);
        if (!(pivot > least_pivot)) return false;
        for (double& value : f) value /= std::sqrt(pivot);
        update([&](Index i) {
            return [fs = f.data(), fi = f[i]](const Vec<double>& entry, Index j, Index count)
                       NLDIFF_INLINE { return entry - fi * load_first(fs + j, count); };
        });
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

    double* row(Index i) { return &entries_[i * size_]; }

    // Calls visit(j, count) for each vector of a row; only the last count is not a constant.
    template <class Visit>
    NLDIFF_INLINE void for_each_vector(const Visit& visit) const {
        const Index size = size_;
        Index j = 0;
        for (; j + lanes<double> <= size; j += lanes<double>) visit(j, lanes<double>);
        if (j < size) visit(j, size - j);
    }

    // Changes each row i by change(i), and notes its weighted norm.
    template <class Change>
    void update(const Change& change) {
        for (Index i = 0; i < size_; ++i) {
            Vec<double> norm(0);
            for_each_vector([&norm, changed = change(i), entries = row(i),
                             weights = weights_.data()](Index j, Index count) NLDIFF_INLINE {
                const Vec<double> entry = changed(load_first(entries + j, count), j, count);
                store_first(entries + j, count, entry);
                norm = xsimd::fma(entry * entry, load_first(weights + j, count), norm);
            });
            norms_[i] = weights_[i] * xsimd::reduce_add(norm);
        }
    }

    // The product with x. Four rows share its loads; a piece has four nodes, so none is left over.
    Vector times(const Vector& x) {
        Vector product(size_);
        for (Index i = 0; i < size_; i += 4) {
            std::array<Vec<double>, 4> sums{0, 0, 0, 0};
            const double* rows = row(i);
            for_each_vector([&, size = size_, values = x.data()](Index j,
                                                                 Index count) NLDIFF_INLINE {
                const Vec<double> factor = load_first(values + j, count);
                NLDIFF_UNROLL
                for (Index k = 0; k < 4; ++k)
                    sums[k] = xsimd::fma(load_first(rows + k * size + j, count), factor, sums[k]);
            });
            for (Index k = 0; k < 4; ++k) product[i + k] = xsimd::reduce_add(sums[k]);
        }
        return product;
    }

    Vector weighted_unit(const Vector& v) const {
        Vector result(size_);
        for (Index i = 0; i < size_; ++i) result[i] = weights_[i] * v[i];
        const double norm = std::sqrt(dot(result.data(), v.data(), size_));
        for (double& value : result) value /= norm;
        return result;
    }

    Vector leading_direction() {
        const double* start = row(std::max_element(norms_.begin(), norms_.end()) - norms_.begin());
        return weighted_unit(times(weighted_unit(Vector(start, start + size_))));
    }

    Index size_;
    Vector weights_;
    Buffer<double> entries_;
    Vector norms_;
};

}  // namespace nldiff::detail
