// The pair sum in 16-bit integers, for small windows on an image of bytes that guides itself.
#pragma once

#include "nldiff/bilateral/lanes.hpp"
#include "nldiff/bilateral/words.hpp"

namespace nldiff::detail {

#if defined(NLDIFF_WORDS)

// An exponent counts octaves above 2^-15 of the largest weight, with `bits` binary places. It goes
// down from its start, and sticks at 0, where the weight rounds to 0.
class FixedBell {
  public:
    using Number = Word;
    using Start = std::int32_t;  // The number twice, since 32 bits are broadcast by a mere load.
    using V = Vec<Number>;

    static constexpr double one = word_one;
    static constexpr double top_level = 255;

    // With `whole_weights` the weights are so small that the norm holds them as they are.
    NLDIFF_COLD FixedBell(const FilterJob& job, bool whole_weights) {
        const double others = job.total_weight() - 1;
        const auto sigma_at = [](int bits) { return std::sqrt(one * (1 << bits) * log2_e / 2); };
        // A missing cell has the largest value, which must be too far from all levels to count.
        const auto fits = [&](int bits) {
            const double reach = std::sqrt(one * (octaves << bits));
            return top_level * sigma_at(bits) / job.sigma_range() + reach < 2 * one;
        };
        while (bits_ > least_bits && !fits(bits_)) --bits_;
        const double sigma = sigma_at(bits_);
        // Scales are whole multiples of 1 / 256.
        scale_ = std::round(sigma / job.sigma_range() * 256) / 256;
        centre_ = std::min(largest_weight, headroom * one * one / (others * bell_peak * sigma));
        const double norm_room = headroom * 2 * one / others;
        if (whole_weights) centre_ = std::min(centre_, norm_room);
        top_ = (octaves + std::log2(centre_ / full_weight)) * (1 << bits_);
        share_ = static_cast<Number>(std::min(one - 1, one * norm_room / centre_));
        if (!fits(bits_)) return;

        // Each neighbour brings four roundings, which count as independent, and the norm may be as
        // small as 1. They are those of the product, of the weight at its furthest, of its share
        // of the norm, and of the exponent; all here in sigma_range.
        const double product = one / (centre_ * sigma);
        const double weighing = std::sqrt(2 * std::log(centre_)) / centre_;
        const double share = whole_weights ? 0 : one / (centre_ * share_) * bell_peak;
        const double rounding = std::sqrt(job.window() / 12) * std::hypot(product, weighing, share);
        const double exponent =
            std::sqrt(static_cast<double>(job.guides() + 1) / 12) / (log2_e * (1 << bits_));
        const double width = 2 * std::abs(scale_ * job.sigma_range() / sigma - 1);
        errors_ = {QuickBell<2>::error + width + exponent,
                   rounding * job.sigma_range() / job.allowed_error(0)};
        error_ = std::hypot(errors_.rounding, exponent * job.deviation()) +
                 (QuickBell<2>::error + width) * job.deviation();
        // Around a lone cell on a flat ground, equal spatial weights round alike.
        const double alike = others * (product + weighing + share) / 2 * job.sigma_range();
        error_ = std::max(error_, alike / ((most_slack - 1) * job.allowed_error(0)));
    }

    double error() const { return error_; }  // in units of the allowed error
    const PairErrors& errors() const { return errors_; }
    double scale() const { return scale_; }
    // The centre's share of the norm, and the levels that a sum over a norm of 1 stands for.
    double unit() const { return centre_ * share_ / one; }
    double level() const { return share_ / scale_; }

    NLDIFF_NOINLINE Start start(double log_weight) const {
        const double fixed = std::max(top_ + log_weight * log2_e * (1 << bits_) + 0.5, 0.0);
        return static_cast<Start>(fixed) * 0x10001;
    }

    NLDIFF_INLINE static V exponent(Start start) {
        return xsimd::bitwise_cast<Number>(Vec<Start>(start));
    }
    NLDIFF_INLINE static V difference(const V& ours, const V& theirs) {
        return NLDIFF_WORDS(subs_epi16)(ours, theirs);
    }
    NLDIFF_INLINE static V narrowed(const V& exponent, const V& d) {
        return NLDIFF_WORDS(subs_epu16)(exponent, word_product(d, d));
    }
    NLDIFF_INLINE V share_of_norm(const V& weight) const { return word_product(weight, V(share_)); }
    // Partial sums may wrap around, since the whole fits.
    NLDIFF_INLINE static void exchange(const V& weight, const V& d, V& ours, Number* theirs) {
        const V term = word_product(weight, d);
        ours -= term;
        store(theirs, load(theirs) + term);
    }

    template <std::size_t count>
    NLDIFF_INLINE void weigh(std::array<V, count>& exponents) const {
        NLDIFF_UNROLL
        for (V& exponent : exponents) exponent = weight(exponent);
    }

  private:
    static constexpr int octaves = 15;
    static constexpr int least_bits = 8;
    static constexpr Number parabola_offset = 33004 - 0x10000;        // 2.01438 * 2^14, as unsigned
    static constexpr double full_weight = QuickBell<2>::unit * 4096;  // at the top of the octaves
    static constexpr double largest_weight = 0.99 * full_weight;
    static constexpr double headroom = 0.98;  // of a sum, for its errors

    // The fraction f goes through QuickBell's parabola, and the whole part n through a table of
    // 2^n.
    NLDIFF_INLINE V weight(const V& exponent) const {
        const V m = NLDIFF_WORDS(sll_epi16)(exponent, _mm_cvtsi32_si128(15 - bits_)) | V(-0x8000);
        const V parabola = mean(mean(NLDIFF_WORDS(mulhi_epu16)(m, m), V(parabola_offset)), V(0));
        const V whole = NLDIFF_WORDS(srl_epi16)(exponent, _mm_cvtsi32_si128(bits_));
        // Both bytes look up n: the low one finds 2^n if n < 8, and the high one 2^(n - 8) if not.
        const V twice = shuffled(whole, repeated(0x0606040402020000, 0x0E0E0C0C0A0A0808));
        return word_product(parabola, shuffled(repeated(0x8040201008040201, 0), twice ^ V(0x0800)));
    }

    NLDIFF_INLINE static V mean(const V& a, const V& b) { return NLDIFF_WORDS(avg_epu16)(a, b); }
    NLDIFF_INLINE static V shuffled(const V& bytes, const V& places) {
        return NLDIFF_WORDS(shuffle_epi8)(bytes, places);
    }
    // Sixteen bytes, as often as a vector has room for them.
    NLDIFF_INLINE static V repeated(std::uint64_t low, std::uint64_t high) {
        using Pairs = Vec<std::uint64_t>;
#if defined(NLDIFF_AVX512BW)
        return xsimd::bitwise_cast<Number>(Pairs(low, high, low, high, low, high, low, high));
#else
        return xsimd::bitwise_cast<Number>(Pairs(low, high, low, high));
#endif
    }

    int bits_ = 11;  // With more, the square of the largest difference would not span the octaves.
    double scale_ = 0;
    double centre_ = 0;  // the weight of a cell itself
    double top_ = 0;     // its exponent
    Number share_ = 0;
    double error_ = infinity;
    PairErrors errors_;
};

// This spares one of a grey pair's five multiplications.
struct WholeWeightBell : FixedBell {
    explicit WholeWeightBell(const FilterJob& job) : FixedBell(job, true) {}
    NLDIFF_INLINE static V share_of_norm(const V& weight) { return weight; }
};

class FixedFormat final : public LaneFormat {
  public:
    NLDIFF_COLD FixedFormat(const FilterJob& job, const FixedBell& bell)
        : LaneFormat(job), bell_(bell) {
        use(bell, loop_for<FixedBell, 1, 3>(), bell.errors(), cost::bilateral::fixed_pair);
    }
    NLDIFF_COLD FixedFormat(const FilterJob& job, const WholeWeightBell& bell)
        : LaneFormat(job), bell_(bell) {
        use(bell, &RowSweep<WholeWeightBell, 1>::run, bell.errors(), cost::bilateral::fixed_pair);
    }

    void load_row(const LaneRow& row, const Segment& source) const override {
        const Index planes = layout_.planes;
        const Index cells = row.stretch + 2 * row.margin;
        T* from = reinterpret_cast<T*>(row.vectors);
        transpose_words<true>(read_line<T>(row, source, -1), row.stretch * planes, cells * planes,
                              from);
        const V scale(static_cast<T>(static_cast<std::uint16_t>(bell_.scale() * 256)));
        T* cell = reinterpret_cast<T*>(row.cells) - row.margin * layout_.vectors() * n;
        for (Index i = 0; i < cells; ++i, cell += (planes + 1) * n) {
            for (Index p = 0; p < planes; ++p, from += n, cell += n) {
                const V level = load(from);
                const V scaled = NLDIFF_WORDS(mulhi_epu16)(level << 8, scale);
                store(cell, (scaled | (level >> 15)) ^ V(-0x8000));
                store(cell + planes * n, V(0));
            }
            store(cell + planes * n, V(0));
        }
    }

    // Divides in single precision, the low and the high half of each 32 bits in turn.
    void finish_row(const LaneRow& row, const Segment& target, Index skipped) const override {
        using Wide = Vec<std::int32_t>;
        fold_margins<T>(row);
        const Index values = layout_.values;
        const Vec<float> unit(static_cast<float>(bell_.unit()));
        const Vec<float> level(static_cast<float>(bell_.level() / 0x10000));
        const Vec<float> shift(rounding_shift<float>);
        const Wide low(0xFFFF);
        const T* cell = reinterpret_cast<T*>(row.cells);
        T* const vectors = reinterpret_cast<T*>(row.vectors);
        T* to = vectors;
        const auto pairs = [&](Index i) {
            return xsimd::bitwise_cast<std::int32_t>(load(cell + i * n));
        };
        for (const T* end = to + row.stretch * values * n; to < end; cell += (2 * values + 1) * n) {
            const Wide norms = pairs(2 * values);
            const auto even = level / (unit + xsimd::to_float(norms & low));
            const auto odd = level / (unit + xsimd::to_float((norms >> 16) & low));
            for (Index c = 0; c < values; ++c, to += n) {
                const Wide sums = pairs(values + c);
                const Wide first = bits_of(xsimd::fma(xsimd::to_float(sums << 16), even, shift));
                const Wide second = bits_of(xsimd::fma(xsimd::to_float(sums & ~low), odd, shift));
                store(to, xsimd::bitwise_cast<T>((first & low) | (second << 16)));
            }
        }
        T* const line = reinterpret_cast<T*>(row.line);
        transpose_words<false>(line, row.stretch * values, row.stretch * values, vectors);
        job_->write(target, line + skipped * values);
    }

  private:
    using T = Word;
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;

    // As transpose_line, in blocks of 8 by 8. Three rounds of interleaving transpose one.
    template <bool to_lanes>
    static void transpose_words(T* line, Index pitch, Index count, T* vectors) {
        using Eight = xsimd::batch<T, xsimd::sse2>;
        constexpr Index side = Eight::size;
        for (Index x = round_up(count, side) - side; x >= 0; x -= side) {
            for (Index lane = 0; lane < n; lane += side) {
                const auto in_line = [&](Index l) { return line + (lane + l) * pitch + x; };
                const auto in_vectors = [&](Index l) { return vectors + (x + l) * n + lane; };
                std::array<Eight, side> block;
                NLDIFF_UNROLL
                for (Index l = 0; l < side; ++l)
                    block[l] = Eight::load_unaligned(to_lanes ? in_line(l) : in_vectors(l));
                NLDIFF_UNROLL
                for (int round = 0; round < 3; ++round) {
                    const std::array<Eight, side> before = block;
                    NLDIFF_UNROLL
                    for (Index l = 0; l < side / 2; ++l) {
                        block[2 * l] = xsimd::zip_lo(before[l], before[l + side / 2]);
                        block[2 * l + 1] = xsimd::zip_hi(before[l], before[l + side / 2]);
                    }
                }
                NLDIFF_UNROLL
                for (Index l = 0; l < side; ++l)
                    block[l].store_unaligned(to_lanes ? in_vectors(l) : in_line(l));
            }
        }
    }

    FixedBell bell_;
};

// Null unless the job suits it, with an error within `most_error` of the allowed one.
NLDIFF_COLD inline std::unique_ptr<LaneFormat> fixed_point_format(const FilterJob& job,
                                                                  double most_error) {
    if (!job.is_bytes() || !job.guides_itself() || !(job.allowed_error(0) > 0)) return nullptr;
    if (const WholeWeightBell bell(job); job.values() == 1 && bell.error() <= most_error)
        return std::make_unique<FixedFormat>(job, bell);
    const FixedBell bell(job, false);
    return bell.error() <= most_error ? std::make_unique<FixedFormat>(job, bell) : nullptr;
}

#else

inline std::unique_ptr<LaneFormat> fixed_point_format(const FilterJob&, double) { return nullptr; }

#endif

}  // namespace nldiff::detail
