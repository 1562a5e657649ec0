// A function of two values, sampled at the nodes, from which terms of low rank are peeled.
#pragma once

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

    // The largest magnitude; NaN or infinity if there is one.
    double largest() const {
        const Survey found = survey(entries_.data(), entries_.size());
        return found.finite ? std::max(-found.range.lo, found.range.hi) : infinity;
    }

    // Call before peeling: divides the matrix by `scale`, which keeps its squares in range.
    void normalise(double scale) {
        update([&](Index) {
            return [=](const Vec<double>& entry, Index, Index) { return entry / scale; };
        });
    }

    // Takes f(a) g(b) - g(a) f(b) out of an antisymmetric matrix. False if nothing is left.
    bool peel_antisymmetric(Vector& f, Vector& g) {
        const Vector x = leading_direction();
        f = times(x);
        const Vector y = weighted_unit(f);
        g = times(y);
        const double pivot = dot(y.data(), f.data(), size_);
        if (!(pivot > 1e-100)) return false;
        for (Index i = 0; i < size_; ++i) g[i] /= -pivot;
        update([&](Index i) {
            return [&, fi = f[i], gi = g[i]](const Vec<double>& entry, Index j, Index count) {
                return entry - fi * load_first(&g[j], count) + gi * load_first(&f[j], count);
            };
        });
        return true;
    }

    // Takes f(a) f(b) out of a positive semi-definite matrix. False if nothing is left.
    bool peel_symmetric(Vector& f) {
        const Vector x = leading_direction();
        f = times(x);
        const double pivot = dot(x.data(), f.data(), size_);
        if (!(pivot > 1e-100)) return false;
        for (double& value : f) value /= std::sqrt(pivot);
        update([&](Index i) {
            return [&, fi = f[i]](const Vec<double>& entry, Index j, Index count) {
                return entry - fi * load_first(&f[j], count);
            };
        });
        return true;
    }

    // Of one peel, for this many nodes.
    static double cycles(Index nodes) {
        return (nodes > 300 ? 22.0 : 14.0) * static_cast<double>(nodes * nodes) / lanes<double>;
    }

  private:
    double* row(Index i) { return &entries_[i * size_]; }

    // Changes each row i by change(i), and notes its weighted norm.
    template <class Change>
    void update(const Change& change) {
        for (Index i = 0; i < size_; ++i) {
            const auto changed = change(i);
            double* entries = row(i);
            Vec<double> norm(0);
            for (Index j = 0; j < size_; j += lanes<double>) {
                const Vec<double> entry = changed(load_first(entries + j, size_ - j), j, size_ - j);
                store_first(entries + j, size_ - j, entry);
                norm = xsimd::fma(entry * entry, load_first(&weights_[j], size_ - j), norm);
            }
            norms_[i] = weights_[i] * xsimd::reduce_add(norm);
        }
    }

    Vector times(const Vector& x) {
        Vector product(size_);
        for (Index i = 0; i < size_; ++i) product[i] = dot(row(i), x.data(), size_);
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
