// The expansion for a guide of any channels: a Cholesky factor of K among the tile's colours, with
// some of them, the landmarks, as its pivots.
//
// What is left of K is positive semi-definite, so it is at most r(a) r(b), where r^2 is its
// diagonal. That gives each cell its own bound, which is large only for rare colours.
#pragma once

#include "nldiff/bilateral/feature_sums.hpp"
#include "nldiff/bilateral/pivots.hpp"

namespace nldiff::detail {

inline constexpr Index landmark_block = 4;  // The features of this many are made together.

template <class T>
class Landmarks {
  public:
    NLDIFF_COLD explicit Landmarks(FilterTile<T>& tile)
        : tile_(&tile),
          sums_(tile),
          bell_(tile.job().sigma_range()),
          first_plane_(FeatureSums<T>::first_free_plane(tile.job().values())),
          residual_(tile.source_plane(first_plane_)) {
        std::copy_n(tile.present(), tile.shape().source_size, residual_);
    }

    Index rank() const { return ssize(features_); }
    double mean_residual() const { return mean_residual_; }  // of r^2

    // Adds up to `count` landmarks, a whole number of blocks. Returns whether any was left to add.
    NLDIFF_COLD bool extend(Index count) {
        const Index first = rank();
        choose(count);
        if (pivots_.rank() == first) return false;
        while (pivots_.rank() % block != 0) pivots_.add_blank();
        features_.resize(pivots_.rank());
        for (Index k = first; k < rank(); ++k)
            features_[k] = tile_->source_plane(first_plane_ + work_planes + k);
        make_features(first);
        for (Index k = first; k < rank(); ++k)
            if (pivots_.factors(k)[k] != 0) sums_.add(features_[k], 1);
        return true;
    }

    // Sets the tile's changes and bounds. By Cauchy and Schwarz, a numerator about the result m is
    // off by at most r(a) sqrt(sum of w r(b)) sqrt(sum of w r(b) (v - m)^2).
    NLDIFF_NOINLINE void bound() {
        FilterTile<T>& tile = *tile_;
        const TileShape& shape = tile.shape();
        const Index size = shape.source_size;
        T* const r = tile.source_plane(first_plane_ + 1);
        T* const product = tile.source_plane(first_plane_ + 2);
        T* const mass = tile.target_plane(first_plane_ + 3);
        T* const moment = tile.target_plane(first_plane_ + 4);
        T* const square = tile.target_plane(first_plane_ + 5);
        T* const largest = tile.target_plane(first_plane_ + 6);
        tile.map_source(
            r,
            [](V left, V present) {
                return present * xsimd::sqrt(xsimd::max(left, V(0)) + nugget);
            },
            residual_, tile.present());
        tile.blur(r, mass);
        // The blurs here are inexact as well, and the features meet the weights that they imply.
        const V slack(static_cast<T>((tile.blur_error() + tile.blur_round_off()) * 2 *
                                     tile.job().total_weight() * survey(r, size).range.hi));
        sums_.set_changes(0);
        clear(largest, shape.target_size);
        for (Index c = 0; c < tile.job().values(); ++c) {
            const double width = tile.value_range(c).width();
            if (!(width > 0)) continue;
            const V scale(static_cast<T>(1 / width));
            const auto times_value = [=](V f, V value) { return f * value * scale; };
            for (T* const blurred : {moment, square}) {
                tile.map_source(product, times_value, blurred == moment ? r : product,
                                tile.value(c));
                tile.blur(product, blurred);
            }
            const V weight(static_cast<T>(std::pow(width * tile.strictness(c), 2)));
            shape.for_each_vector(
                [=, values = tile.value(c), changes = tile.changes(c)](Index t, Index s) {
                    const V m = (load(values + s) + load(changes + t)) * scale;
                    const V spread =
                        load(square + t) + m * (m * load(mass + t) - T(2) * load(moment + t));
                    store(largest + t, xsimd::max(load(largest + t), weight * (spread + slack)));
                });
        }
        shape.for_each_vector([=, bounds = tile.bounds()](Index t, Index s) {
            const V total = load(mass + t) + slack;
            store(bounds + t,
                  load(bounds + t) + load(r + s) * xsimd::sqrt(total * load(largest + t)));
            store(mass + t, load(r + s) * total);
        });
        sums_.divide_bounds(0, mass);
    }

  private:
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;
    static constexpr Index block = landmark_block;
    static constexpr Index work_planes = 7;
    // Added to the diagonal, this keeps the residual semi-definite in spite of round-off.
    static constexpr T nugget = 100 * std::numeric_limits<T>::epsilon();
    static constexpr Index candidates_per_landmark = 6;

    // Cells at equal steps through the running sum of r^2, so that each is drawn in proportion.
    NLDIFF_COLD std::vector<Index> draw(Index count) const {
        const Index pitch = tile_->shape().source_pitch;
        std::vector<double> rows(tile_->shape().source_size / pitch);
        for (Index row = 0; row < ssize(rows); ++row)
            rows[row] = dot(residual_ + row * pitch, tile_->present() + row * pitch, pitch);
        const double step = sum(rows) / static_cast<double>(count);
        std::vector<Index> places;
        double ahead = step / 2;
        for (Index row = 0; row < ssize(rows) && step > 0; ++row) {
            if (rows[row] < ahead) {
                ahead -= rows[row];
                continue;
            }
            for (Index i = row * pitch; i < (row + 1) * pitch; ++i) {
                ahead -= residual_[i];
                while (ahead < 0 && residual_[i] > 0) {
                    if (residual_[i] > nugget && ssize(places) < count) places.push_back(i);
                    ahead += step;
                }
            }
        }
        return places;
    }

    NLDIFF_COLD void choose(Index count) {
        const FilterJob& job = tile_->job();
        Candidates drawn(draw(candidates_per_landmark * count), job.guides(), rank() + count);
        for (Index i = 0; i < drawn.size(); ++i) {
            const Index place = drawn.place(i);
            drawn.residual(i) = residual_[place];
            for (Index p = 0; p < job.guides(); ++p) drawn.colour(i)[p] = tile_->plane(p)[place];
            for (Index k = 0; k < rank(); ++k) drawn.features(i)[k] = features_[k][place];
        }
        pivots_.choose(job, drawn, count, nugget);
    }

    // The factors of the landmarks from `first` on. Those of a block lie side by side, and the
    // block from k on begins at (k - first) * rank().
    NLDIFF_COLD Buffer<T> packed_factors(Index first) const {
        Buffer<T> packed((rank() - first) * rank());
        for (Index k = first; k < rank(); ++k) {
            T* const to = &packed[(k - k % block - first) * rank() + k % block];
            for (Index j = 0; j <= k; ++j) to[j * block] = static_cast<T>(pivots_.factors(k)[j]);
        }
        return packed;
    }

    // Forward substitution, a few rows at a time so that earlier features are read from the cache.
    NLDIFF_COLD void make_features(Index first) {
        constexpr Index chunk = 32 * n;
        const Index size = tile_->shape().source_size;
        const Buffer<T> packed = packed_factors(first);
        double left = 0;
        double cells = 0;
        for (Index start = 0; start < size; start += chunk) {
            const Index end = std::min(start + chunk, size);
            for (Index k = first; k < rank(); k += block) {
                const T* factors = &packed[(k - first) * rank()];
                // A last odd vector takes the zeros beyond the plane for its partner.
                for (Index i = start; i < end; i += 2 * n) make_block(k, factors, i);
            }
            left += dot(residual_ + start, tile_->present() + start, end - start);
            cells += dot(tile_->present() + start, tile_->present() + start, end - start);
            if (start % (64 * chunk) == 0) tile_->checkpoint();
        }
        mean_residual_ = left / cells;
    }

    // The features of the landmarks from k on, at two vectors of cells from i on.
    NLDIFF_NOINLINE void make_block(Index k, const T* factors, Index i) {
        std::array<std::array<V, block>, 2> f;
        NLDIFF_UNROLL
        for (Index b = 0; b < block; ++b) f[0][b] = f[1][b] = V(0);
        for (Index p = 0; p < tile_->job().guides(); ++p) {
            const T* guide = tile_->plane(p);
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                const V landmark(guide[pivots_.place(k + b)]);
                NLDIFF_UNROLL
                for (Index v = 0; v < 2; ++v)
                    f[v][b] = bell_.narrowed(f[v][b], load(guide + i + v * n) - landmark);
            }
        }
        NLDIFF_UNROLL
        for (Index v = 0; v < 2; ++v) {
            bell_.weigh(f[v]);
            NLDIFF_UNROLL
            for (V& weight : f[v]) weight *= load(tile_->present() + i + v * n);
        }
        for (Index j = 0; j < k; ++j, factors += block) {
            const std::array<V, 2> earlier{load(features_[j] + i), load(features_[j] + i + n)};
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                NLDIFF_UNROLL
                for (Index v = 0; v < 2; ++v)
                    f[v][b] = xsimd::fnma(V(factors[b]), earlier[v], f[v][b]);
            }
        }
        NLDIFF_UNROLL
        for (Index v = 0; v < 2; ++v) {
            V left = load(residual_ + i + v * n);
            NLDIFF_UNROLL
            for (Index b = 0; b < block; ++b) {
                const T* own = factors + b;
                NLDIFF_UNROLL
                for (Index j = 0; j < b; ++j)
                    f[v][b] = xsimd::fnma(V(own[j * block]), f[v][j], f[v][b]);
                f[v][b] *= own[b * block];
                left = xsimd::fnma(f[v][b], f[v][b], left);
                store(features_[k + b] + i + v * n, f[v][b]);
            }
            store(residual_ + i + v * n, left);
        }
    }

    FilterTile<T>* tile_;
    FeatureSums<T> sums_;
    ExactBell<T> bell_;
    Index first_plane_;
    T* residual_;  // r^2 over the source
    double mean_residual_ = 1;
    Pivots pivots_;
    std::vector<T*> features_;
};

}  // namespace nldiff::detail
