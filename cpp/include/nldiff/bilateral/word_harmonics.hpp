// Harmonics in 16-bit integers, for a narrow window on one channel that guides itself. The bound at
// each cell takes every rounding at its worst.
#pragma once

#include <utility>

#include "nldiff/bilateral/fitted_series.hpp"
#include "nldiff/bilateral/harmonics.hpp"
#include "nldiff/bilateral/word_blur.hpp"

namespace nldiff::detail {

// The amplitude of a harmonic is a little under half a word's range, so that two add up.
inline constexpr double word_amplitude = 16000;

// The rounding error in the blur of harmonic j times that harmonic, as a share of its amplitude.
inline double word_term_error(const WordBlur& blur, double j) {
    constexpr double root_two = 1.4143;
    // Each turn takes a rounded step, and rounds two products in both the cosine and the sine.
    constexpr double per_turn = 2 / word_one + root_two / word_amplitude;
    return 2 * j * per_turn + blur.taps() * root_two / (2 * word_amplitude) +
           word_one / (word_amplitude * word_amplitude);
}

#if defined(NLDIFF_WORDS)

class WordHarmonics {
  public:
    NLDIFF_COLD WordHarmonics(FilterTile<float>& tile, const WordBlur& blur,
                              const FittedSeries& series)
        : tile_(&tile),
          blur_(&blur),
          series_(&series),
          layout_(tile.job(), tile.shape().target),
          bands_(ceil_div(tile.shape().target.extent(0), layout_.depth)) {
        const Index whole = round_up(layout_.size, WordLayout::block) + layout_.guard;
        const Index sums = bands_ * layout_.band_room;
        Word* next = tile.words(layout_.guard + 4 * whole + 2 * sums + 4 * layout_.band_room);
        next += layout_.guard;
        const auto take = [&](Index size) { return std::exchange(next, next + size); };
        for (Word** plane : {&step_cos_, &step_sin_, &cos_, &sin_}) *plane = take(whole);
        for (Word** plane : {&norms_, &sums_}) *plane = take(sums);
        for (Word*& band : work_) band = take(layout_.band_room);

        double largest = 1 / most_gain;
        for (Index j = 0; j <= series.terms(); ++j)
            largest = std::max(
                largest, std::abs(series.coefficient(j)) * std::max(series.frequency(j), 1.0));
        gain_ = (word_one - 1) / largest;
    }

    // Sets the tile's changes and bounds.
    NLDIFF_NOINLINE void run() {
        const bool is_full = set_steps();
        add_constant(is_full);
        for (Index j = 1; j <= series_->terms(); ++j) {
            turn(j == 1);
            add_term(j);
        }
        finish();
    }

  private:
    using V = Vec<Word>;
    static constexpr Index n = lanes<Word>;
    static constexpr double most_gain = 3.5;  // The norm is at most about 1, and must fit a word.
    // A harmonic times its blur has this amplitude.
    static constexpr double product_amplitude = word_amplitude * word_amplitude / word_one;

    static V rounded(double value) { return {static_cast<Word>(std::nearbyint(value))}; }

    // The cosine and the sine that lead from each harmonic to the next. Both are 0 at missing
    // cells. Returns whether there are none of those, in the image or beyond it.
    bool set_steps() {
        constexpr Index m = lanes<float>;
        using Floats = Vec<float>;
        const TileShape& shape = tile_->shape();
        const Region& source = shape.source;
        if (source.size() < layout_.cells.size()) std::fill(step_cos_, cos_, Word{0});
        const FirstHarmonic<float> shared(*tile_, series_->period());
        // The shift rounds the product, and leaves it in the low bits.
        const auto put = [](Word* to, const Floats& value, const Floats& amplitude) {
            PlainVector<std::int32_t, m> wide;
            const auto nearest = xsimd::fma(value, amplitude, Floats(rounding_shift<float>));
            std::memcpy(&wide, &nearest, sizeof wide);
            const auto words = converted<PlainVector<Word, m>>(wide);
            std::memcpy(to, &words, sizeof words);
        };
        double cells = 0;
        source.for_each_row([&](Index z, Index y) {
            const FirstHarmonic<float> harmonic = shared;  // A copy cannot alias the steps.
            const Floats one(static_cast<float>(word_one - 1));
            const Index pitch = shape.source_pitch;
            const float* guide = tile_->plane(0) + shape.in_source(z, y, source.lo[2]);
            const float* present = tile_->present() + shape.in_source(z, y, source.lo[2]);
            Word* const to_cos = step_cos_ + layout_.at(z, y, source.lo[2]);
            Word* const to_sin = step_sin_ + layout_.at(z, y, source.lo[2]);
            Floats count(0);
            // What spills into the next row is 0.
            for (Index x = 0; x < pitch; x += m) {
                const auto [cos, sin] = harmonic(load(guide + x));
                const Floats amplitude = one * load(present + x);
                count += load(present + x);
                put(to_cos + x, xsimd::fms(cos, cos, sin * sin), amplitude);
                put(to_sin + x, (cos + cos) * sin, amplitude);
            }
            cells += xsimd::reduce_add(count);
        });
        return cells == static_cast<double>(layout_.cells.size());
    }

    // A band begins at its first row of the target, and ends with its last.
    struct Band {
        Index first;  // in a whole plane
        Index count;
    };

    NLDIFF_NOINLINE Band band(Index number) const {
        const Region& target = tile_->shape().target;
        const Index z = target.lo[0] + number * layout_.depth;
        const Index last = std::min(z + layout_.depth, target.hi[0]) - 1;
        const Index first = layout_.at(z, target.lo[1], layout_.cells.lo[2]);
        return {first, layout_.at(last, target.hi[1], layout_.cells.lo[2]) - first};
    }

    // The blur of a plane over a band. It lies in `room`, unless the window is a single cell.
    NLDIFF_NOINLINE const Word* blurred(const Word* plane, const Band& cells, Word* room) const {
        const Index3& radius = tile_->job().radius();
        const Index3 strides{layout_.plane, layout_.pitch, 1};
        const Word* from = plane + cells.first;
        for (int a = 0; a < 3; ++a) {
            if (radius[a] == 0) continue;
            // The sum along y needs the rows of the halo from the sum along z.
            const Index halo = a == 0 ? radius[1] * layout_.pitch : 0;
            const bool is_last = a == 2 || (radius[2] == 0 && (a == 1 || radius[1] == 0));
            Word* const to = is_last ? room : work_[2 + a];
            blur_->along(a, radius[a], strides[a], from - halo, to, cells.count + 2 * halo);
            from = to + halo;
        }
        return from;
    }

    void add_constant(bool is_full) {
        const V factor = rounded(gain_ * series_->coefficient(0));
        const V amplitude = rounded(word_amplitude);
        for (Index i = 0; !is_full && i < layout_.size; i += n) {
            const auto is_missing = (load(step_cos_ + i) | load(step_sin_ + i)) == V(0);
            store(cos_ + i, xsimd::select(is_missing, V(0), amplitude));
        }
        for (Index b = 0; b < bands_; ++b) {
            const Band cells = band(b);
            const Word* const mass = is_full ? nullptr : blurred(cos_, cells, work_[0]);
            Word* const norms = norms_ + b * layout_.band_room;
            Word* const sums = sums_ + b * layout_.band_room;
            for (Index i = 0; i < cells.count; i += n) {
                const V product = word_product(amplitude, is_full ? amplitude : load(mass + i));
                store(norms + i, word_product(factor, product));
                store(sums + i, V(0));
            }
        }
    }

    void turn(bool is_first) {
        const auto [c, s, step_c, step_s] = std::array{cos_, sin_, step_cos_, step_sin_};
        const V amplitude = rounded(word_amplitude);
        const Index size = layout_.size;
        for (Index i = 0; is_first && i < size; i += n) {
            store(c + i, word_product(amplitude, load(step_c + i)));
            store(s + i, word_product(amplitude, load(step_s + i)));
        }
        for (Index i = 0; !is_first && i < size; i += n) {
            const V x = load(c + i);
            const V y = load(s + i);
            const V a = load(step_c + i);
            const V b = load(step_s + i);
            store(c + i, word_product(x, a) - word_product(y, b));
            store(s + i, word_product(x, b) + word_product(y, a));
        }
    }

    // K(d) d is a multiple of K's derivative, so the same two blurs give the numerator as well.
    void add_term(Index j) {
        const V even = rounded(gain_ * series_->coefficient(j));
        const V odd = rounded(gain_ * series_->coefficient(j) * series_->frequency(j));
        tile_->checkpoint();
        for (Index number = 0; number < bands_; ++number) {
            const Band cells = band(number);
            const Word* const cos_sums = blurred(cos_, cells, work_[0]);
            const Word* const sin_sums = blurred(sin_, cells, work_[1]);
            const Word* const cos = cos_ + cells.first;
            const Word* const sin = sin_ + cells.first;
            Word* const norms = norms_ + number * layout_.band_room;
            Word* const sums = sums_ + number * layout_.band_room;
            for (Index i = 0; i < cells.count; i += n) {
                const V x = load(cos + i);
                const V y = load(sin + i);
                const V a = load(cos_sums + i);
                const V b = load(sin_sums + i);
                store(norms + i, load(norms + i) +
                                     word_product(even, word_product(x, a) + word_product(y, b)));
                store(sums + i,
                      load(sums + i) + word_product(odd, word_product(x, b) - word_product(y, a)));
            }
        }
    }

    void finish() {
        const FilterJob& job = tile_->job();
        const TileShape& shape = tile_->shape();
        const double unit = product_amplitude * gain_ / word_one;  // stands for the total weight
        const auto to_norm = static_cast<float>(job.total_weight() / unit);
        const auto to_sum = static_cast<float>(job.total_weight() * job.sigma_range() / unit);
        float* NLDIFF_RESTRICT norms = tile_->bounds();
        float* NLDIFF_RESTRICT sums = tile_->changes(0);
        const Index pitch = shape.target_pitch;
        shape.target.for_each_row([&](Index z, Index y) {
            const Index number = (z - shape.target.lo[0]) / layout_.depth;
            const Index at = number * layout_.band_room + layout_.at(z, y, shape.target.lo[2]) -
                             band(number).first;
            const Word* const norm_words = norms_ + at;
            const Word* const sum_words = sums_ + at;
            for (Index x = 0; x < pitch; ++x) {
                norms[x] = to_norm * static_cast<float>(norm_words[x]);
                sums[x] = to_sum * static_cast<float>(sum_words[x]);
            }
            norms += pitch;
            sums += pitch;
        });

        CosineSeries::Error error = series_->error();
        for (Index j = 0; j <= series_->terms(); ++j) {
            const double term =
                std::abs(series_->coefficient(j)) * word_term_error(*blur_, static_cast<double>(j));
            // The coefficient is rounded, and so is its product.
            const double adding = (1 / gain_ + 1 / unit) / 2;
            error.value += term + adding;
            error.slope += term * series_->frequency(j) + adding;
        }
        divide_own_sums(*tile_, error, blur_->error());
    }

    FilterTile<float>* tile_;
    const WordBlur* blur_;
    const FittedSeries* series_;
    WordLayout layout_;
    Index bands_;
    double gain_ = 0;  // A coefficient of 1 is this word.
    Word* step_cos_ = nullptr;
    Word* step_sin_ = nullptr;
    Word* cos_ = nullptr;
    Word* sin_ = nullptr;
    // Each band has `band_room` words of these two.
    Word* norms_ = nullptr;
    Word* sums_ = nullptr;
    std::array<Word*, 4> work_{};  // two blurs, and the sums along z and y that lead to them
};

#endif

}  // namespace nldiff::detail
