// The filter from an expansion of K, for any guide.
#pragma once

#include "nldiff/bilateral/tile.hpp"

namespace nldiff::detail {

// The sums of w f(a) f(b) and of w f(a) f(b) v over the functions f of an expansion.
template <class T>
class FeatureSums {
  public:
    static constexpr Index first_free_plane(Index values) { return values + 3; }

    NLDIFF_COLD explicit FeatureSums(FilterTile<T>& tile)
        : tile_(&tile),
          product_(tile.source_plane(0)),
          blurred_(tile.target_plane(1)),
          sums_(tile.job().values() + 1) {
        for (Index c = 0; c < ssize(sums_); ++c) {
            sums_[c] = tile.target_plane(2 + c);
            clear(sums_[c], tile.shape().target_size);
        }
    }

    // Adds the term factor * f(a) f(b). The plane f is 0 at missing cells.
    NLDIFF_NOINLINE void add(const T* f, T factor) {
        for (Index c = 0; c < ssize(sums_); ++c) {
            const bool is_norm = c + 1 == ssize(sums_);
            if (!is_norm) tile_->map_source(product_, std::multiplies<>(), f, tile_->value(c));
            tile_->blur(is_norm ? f : product_, blurred_);
            tile_->shape().for_each_vector(
                [=, sums = sums_[c], blurred = blurred_](Index t, Index s) {
                    store(sums + t,
                          xsimd::fma(load(f + s) * factor, load(blurred + t), load(sums + t)));
                });
        }
    }

    // Sets the tile's changes. Its bounds become the errors of the numerators about the result, if
    // each K is off by `error`. More may be added to them before `divide_bounds`.
    NLDIFF_NOINLINE void set_changes(double error) {
        FilterTile<T>& tile = *tile_;
        const FilterJob& job = tile.job();
        const T* norms = sums_.back();
        T* bounds = tile.bounds();
        clear(bounds, tile.shape().target_size);
        for (Index c = 0; c < job.values(); ++c) {
            const Interval& range = tile.value_range(c);
            const double weight = job.total_weight() * tile.strictness(c);
            // The errors of the spatial weights are multiplied by K(d) |v - result|.
            const double pull = job.guides_itself()
                                    ? std::min(range.width(), bell_peak * job.sigma_range())
                                    : range.width();
            const V fixed(static_cast<T>(weight * ((error + tile.blur_round_off()) * range.width() +
                                                   tile.blur_error() * pull)));
            const V per_change(
                static_cast<T>(job.guides_itself() ? weight * tile.blur_error() : 0));
            const V lo(static_cast<T>(range.lo));
            const V hi(static_cast<T>(range.hi));
            tile.shape().for_each_vector([=, sums = sums_[c], values = tile.value(c),
                                          changes = tile.changes(c)](Index t, Index s) {
                const V mean = load(sums + t) / xsimd::max(load(norms + t), V(1));
                const V change = xsimd::clip(mean, lo, hi) - load(values + s);
                store(changes + t, change);
                store(bounds + t, xsimd::max(load(bounds + t),
                                             xsimd::fma(per_change, xsimd::abs(change), fixed)));
            });
        }
    }

    // Divides by the least that the norms can be, if they are off by `error` times the total weight
    // and by the plane `more`, which may be null. A norm below 1 was raised, and bounds nothing.
    NLDIFF_NOINLINE void divide_bounds(double error, const T* more) {
        const V off(static_cast<T>(tile_->job().total_weight() *
                                   (error + tile_->blur_round_off() + tile_->blur_error())));
        tile_->shape().for_each_vector([=, norms = sums_.back(), bounds = tile_->bounds()](Index t,
                                                                                           Index) {
            const V norm = load(norms + t);
            const V least = norm - (more == nullptr ? off : off + load(more + t));
            const V bound = load(bounds + t) / xsimd::max(least, V(1));
            store(bounds + t, xsimd::select(norm >= V(1), bound, V(std::numeric_limits<T>::max())));
        });
    }

  private:
    using V = Vec<T>;

    FilterTile<T>* tile_;
    T* product_;
    T* blurred_;
    std::vector<T*> sums_;  // of each value, and then the norm
};

}  // namespace nldiff::detail
