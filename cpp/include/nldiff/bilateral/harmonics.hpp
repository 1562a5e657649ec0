// The expansion for a guide of one channel: K is a few cosines on the tile's range, and
// cos(w (b - a)) = cos(w a) cos(w b) + sin(w a) sin(w b).
#pragma once

#include "nldiff/bilateral/feature_sums.hpp"

namespace nldiff::detail {

// The shortest series for a guide that spans `width`, such that cells whose norms are 1 / `margin`
// of the total weight are within the allowed error. Nothing if that takes over `most` terms.
NLDIFF_COLD inline std::optional<CosineSeries> shortest_series(const FilterJob& job, double width,
                                                               double margin, double most) {
    const double reach = width / job.sigma_range();
    // With fewer terms the highest frequency is below 2, and the error above a tenth.
    const double fewest = std::floor(reach / CosineSeries::pi) + 1;
    if (!(fewest <= most)) return std::nullopt;
    for (auto terms = static_cast<Index>(fewest); static_cast<double>(terms) <= most; ++terms) {
        const CosineSeries series(reach, terms);
        const CosineSeries::Error error = series.error();
        if (job.guides_itself() ? error.slope * job.sigma_range() * margin <= job.allowed_error(0)
                                : error.value * margin <= job.tol())
            return series;
    }
    return std::nullopt;
}

// The cosine and the sine of pi / `half_period` times a tile's guide, in sigma_range from the
// middle of its range.
template <class T>
class FirstHarmonic {
    using V = Vec<T>;

  public:
    NLDIFF_COLD FirstHarmonic(const FilterTile<T>& tile, double half_period)
        : curves_(curves()),
          middle_(static_cast<T>(tile.range(0).lo + tile.range(0).width() / 2)),
          scale_(static_cast<T>(2 / (half_period * tile.job().sigma_range()))) {}

    NLDIFF_INLINE std::array<V, 2> operator()(const V& guide) const {
        const V twice = (guide - middle_) * scale_;
        const V u = xsimd::fms(twice, twice, V(0.5));
        return {curves_[0](u), curves_[1](u) * twice};
    }

  private:
    using Curve = Polynomial<T, std::is_same_v<T, double> ? 10 : 6>;

    // These take 4 x^2 - 1/2 for the angle pi x, which is within a quarter turn.
    static double angle(double u) { return CosineSeries::pi * std::sqrt(u + 0.5) / 2; }
    static double cosine(double u) { return std::cos(angle(u)); }
    static double sinc(double u) { return std::sin(angle(u)) / std::sqrt(u + 0.5); }
    NLDIFF_COLD static Curve curve(double (*function)(double)) { return Curve(function); }
    static const std::array<Curve, 2>& curves() {
        static const std::array<Curve, 2> shared{curve(cosine), curve(sinc)};
        return shared;
    }

    std::array<Curve, 2> curves_;
    T middle_;
    T scale_;
};

// For an image that guides itself, the tile's bounds hold the norms and its changes the sums. This
// makes them what they should be, for these errors of K and of the spatial weights.
template <class T>
NLDIFF_NOINLINE void divide_own_sums(FilterTile<T>& tile, const CosineSeries::Error& error,
                                     double blur_error) {
    using V = Vec<T>;
    T* const changes = tile.changes(0);
    T* const norms = tile.bounds();
    // With both sums off by these, a result is off by (sum + norm * |change|) / the true norm.
    const double weight = tile.job().total_weight();
    const V norm_error(static_cast<T>(weight * (error.value + blur_error)));
    const V sum_error(
        static_cast<T>(weight * tile.job().sigma_range() * (error.slope + bell_peak * blur_error)));
    const V strictness(static_cast<T>(tile.strictness(0)));
    const V lo(static_cast<T>(tile.range(0).lo));
    const V hi(static_cast<T>(tile.range(0).hi));
    tile.shape().for_each_vector([=, values = tile.value(0)](Index t, Index s) {
        const V norm = load(norms + t);
        const V change = load(changes + t) / norm;
        const V value = load(values + s);
        // Where the norm is 0, the bound is no number, and fails.
        store(norms + t, strictness * xsimd::fma(norm_error, xsimd::abs(change), sum_error) /
                             xsimd::max(norm - norm_error, V(1)));
        store(changes + t,
              xsimd::select(norm == V(0), norm, xsimd::clip(change, lo - value, hi - value)));
    });
}

template <class T>
class Harmonics {
  public:
    Harmonics(FilterTile<T>& tile, const CosineSeries& series)
        : tile_(&tile),
          series_(series),
          round_off_(roundings_per_term * static_cast<double>(series.terms()) *
                     std::numeric_limits<T>::epsilon()) {
        Index number = FeatureSums<T>::first_free_plane(tile.job().values());
        for (T** plane : {&cos_, &sin_, &step_cos_, &step_sin_})
            *plane = tile.source_plane(number++);
    }

    // Sets the tile's changes and bounds.
    NLDIFF_NOINLINE void run() {
        start();
        if (tile_->job().guides_itself()) return run_on_itself();
        FeatureSums<T> sums(*tile_);
        for (Index j = 0; j < series_.terms(); ++j) {
            if (j > 0) advance();
            for (const T* plane : {cos_, sin_})
                sums.add(plane, static_cast<T>(series_.coefficient(j)));
        }
        sums.set_changes(series_.error().value + round_off_);
        sums.divide_bounds(series_.error().value + round_off_, nullptr);
    }

  private:
    using V = Vec<T>;
    static constexpr double roundings_per_term = 4;

    // The first harmonic, and the second, which leads from each odd one to the next.
    void start() {
        const FirstHarmonic<T> shared(*tile_, series_.half_period());
        const FirstHarmonic<T> harmonic = shared;  // A copy cannot alias the planes.
        const auto [c, s, step_c, step_s] = std::array{cos_, sin_, step_cos_, step_sin_};
        const T* guide = tile_->plane(0);
        const T* present = tile_->present();
        for (Index i = 0, size = tile_->shape().source_size; i < size; i += lanes<T>) {
            const auto [cos, sin] = harmonic(load(guide + i));
            const V x = cos * load(present + i);
            const V y = sin * load(present + i);
            store(c + i, x);
            store(s + i, y);
            store(step_c + i, xsimd::fms(x, x, y * y));
            store(step_s + i, (x + x) * y);
        }
    }

    NLDIFF_NOINLINE void advance() {
        const auto [c, s, step_c, step_s] = std::array{cos_, sin_, step_cos_, step_sin_};
        for (Index i = 0, size = tile_->shape().source_size; i < size; i += lanes<T>) {
            const V x = load(c + i);
            const V y = load(s + i);
            const V a = load(step_c + i);
            const V b = load(step_s + i);
            store(c + i, xsimd::fms(x, a, y * b));
            store(s + i, xsimd::fma(x, b, y * a));
        }
    }

    // K(d) d is a multiple of K's derivative, so the same two blurs give the numerator as well.
    void run_on_itself() {
        FilterTile<T>& tile = *tile_;
        const FilterJob& job = tile.job();
        const double sigma = job.sigma_range();
        T* const cos_sums = tile.target_plane(1);
        T* const sin_sums = tile.target_plane(2);
        T* const changes = tile.changes(0);
        T* const norms = tile.bounds();
        for (Index j = 0; j < series_.terms(); ++j) {
            if (j > 0) advance();
            tile.blur(cos_, cos_sums);
            tile.blur(sin_, sin_sums);
            const V even(static_cast<T>(series_.coefficient(j)));
            const V odd(static_cast<T>(series_.coefficient(j) * series_.frequency(j) * sigma));
            tile.shape().for_each_vector([=, cos = cos_, sin = sin_](Index t, Index s) {
                const V x = load(cos + s);
                const V y = load(sin + s);
                const V a = load(cos_sums + t);
                const V b = load(sin_sums + t);
                store(norms + t,
                      xsimd::fma(even, xsimd::fma(x, a, y * b), j > 0 ? load(norms + t) : V(0)));
                store(changes + t,
                      xsimd::fma(odd, xsimd::fms(x, b, y * a), j > 0 ? load(changes + t) : V(0)));
            });
        }
        const CosineSeries::Error error = series_.error();
        const double round_off = round_off_ + tile.blur_round_off();
        divide_own_sums(tile, {error.value + round_off, error.slope + round_off},
                        tile.blur_error());
    }

    FilterTile<T>* tile_;
    CosineSeries series_;
    double round_off_;
    T* cos_ = nullptr;
    T* sin_ = nullptr;
    T* step_cos_ = nullptr;
    T* step_sin_ = nullptr;
};

}  // namespace nldiff::detail
