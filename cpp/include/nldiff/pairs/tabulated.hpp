// A user's function as a table of cubics, which the tiled pair sum can evaluate on vectors.
#pragma once

#include <cstring>

#include "nldiff/pairs/flux.hpp"

namespace nldiff::detail {

// Each octave of |s| is cut into equal pieces, so that the leading bits of s name its piece, and a
// cusp at 0 is resolved as well as any other scale. Below the lowest octave A is taken as linear.
// The error is measured between the nodes of every piece.
class TabulatedRange {
  public:
    static constexpr double cycles = cost::range::cubic_table;
    // The coefficients neither overflow nor underflow for widths in this range.
    static constexpr Interval widths{1e-30, 1e30};

    // A is called only for differences in (0, width].
    TabulatedRange(const RangeKernel& range, double width)
        : first_key_(key_of(width) - pieces + 1),
          floor_(start_of(0)),
          cubics_(order * pieces),
          slopes_(pieces, 0),
          envelope_(pieces) {
        // Chebyshev's nodes come first, and then the points where the error of their cubic peaks.
        constexpr std::array<double, samples> places{0.0381, 0.3087, 0.6913, 0.9619, 0,
                                                     0.1464, 0.5,    0.8536, 1};
        std::vector<double> s(samples * pieces);
        for (Index piece = 0; piece < pieces; ++piece) {
            const double length = start_of(piece + 1) - start_of(piece);
            const double end = std::min(start_of(piece + 1), width);
            for (Index k = 0; k < samples; ++k) s[samples * piece + k] = end - places[k] * length;
        }
        std::vector<double> a = s;
        range.apply(a.data(), ssize(a));
        is_finite_ = survey(a.data(), ssize(a)).finite;
        for (Index piece = 0; piece < pieces && is_finite_; ++piece)
            fit(piece, &s[samples * piece], &a[samples * piece]);
    }

    static double setup_cycles(const RangeKernel& range) {
        return samples * pieces * (range.cycles<double>() + cost::range::table_per_sample);
    }

    // A bound on the error of a sum over pairs, from their weight and the sum of w envelope(s).
    double error(double weight, double gross_flux) const {
        if (!is_finite_) return infinity;
        return safety * (absolute_error_ * weight + relative_error_ * gross_flux);
    }

    // Replaces each s in [0, width] by the largest |A| up to it.
    void envelope(double* values, Index count) const {
        for (double* s = values; s < values + count; ++s) {
            *s = *s == 0 ? 0 : envelope_[key_of(std::max(*s, floor_)) - first_key_];
        }
    }

    NLDIFF_INLINE Vec<double> operator()(const Vec<double>& s) const {
        const Vec<double> size = xsimd::abs(s);
        const auto c = look_up_four(cubics_.data(), piece_of(size));
        const Vec<double> flux =
            xsimd::fma(xsimd::fma(c[3], size, c[2]), size * size, xsimd::fma(c[1], size, c[0]));
        return flux ^ (s & Vec<double>(-0.0));
    }

    // A to within some per cent, with A(s) / s taken as constant on each piece.
    struct Rough {
        static constexpr double cycles = cost::range::rough_table;
        const TabulatedRange* table;

        NLDIFF_INLINE Vec<double> operator()(const Vec<double>& s) const {
            return s * look_up(table->slopes_.data(), table->piece_of(xsimd::abs(s)));
        }
    };

  private:
    static constexpr int piece_bits = 4;
    static constexpr Index per_octave = 1U << unsigned{piece_bits};
    static constexpr int key_shift = mantissa_bits<double> - piece_bits;
    static constexpr Index pieces = 64 * per_octave;
    static constexpr Index order = 4;
    static constexpr Index samples = 2 * order + 1;
    static constexpr Index middle_sample = order + 2;
    // A formula may lose its digits near 0. So only in these top pieces is the error taken as a
    // share of A.
    static constexpr Index relative_pieces = 24 * per_octave;
    // The error may be this many times as large between the samples.
    static constexpr double safety = 2;

    static std::int64_t key_of(double s) {
        std::uint64_t bits = 0;
        std::memcpy(&bits, &s, sizeof bits);
        return static_cast<std::int64_t>(bits >> unsigned{key_shift});
    }

    NLDIFF_INLINE Vec<std::int64_t> piece_of(const Vec<double>& size) const {
        // The floor also keeps the NaN of a lane that is not in use within the table.
        const auto bits = xsimd::bitwise_cast<std::uint64_t>(greater(size, Vec<double>(floor_)));
        return xsimd::bitwise_cast<std::int64_t>(bits >> key_shift) - first_key_;
    }

    double start_of(Index piece) const {
        const auto bits = static_cast<std::uint64_t>(first_key_ + piece) << unsigned{key_shift};
        double s = 0;
        std::memcpy(&s, &bits, sizeof s);
        return s;
    }

    void fit(Index piece, const double* s, const double* a) {
        double* c = &cubics_[order * piece];
        std::copy_n(a, order, c);
        // Newton's divided differences, and from them the coefficients of the powers of s.
        for (Index k = 1; k < order; ++k) {
            for (Index i = order - 1; i >= k; --i) c[i] = (c[i] - c[i - 1]) / (s[i] - s[i - k]);
        }
        for (Index k = order - 2; k >= 0; --k) {
            for (Index i = k; i < order - 1; ++i) c[i] -= s[k] * c[i + 1];
        }
        if (piece == 0) {
            std::fill_n(c, order, 0.0);
            c[1] = a[order] / s[order];
        }
        slopes_[piece] = a[middle_sample] / s[middle_sample];
        double error = 0;
        double largest = piece == 0 ? 0 : envelope_[piece - 1];
        for (Index k = 0; k < samples; ++k) {
            const double fitted = ((c[3] * s[k] + c[2]) * s[k] + c[1]) * s[k] + c[0];
            is_finite_ = is_finite_ && std::isfinite(fitted);
            error = std::max(error, std::abs(fitted - a[k]));
            largest = std::max(largest, std::abs(a[k]));
        }
        envelope_[piece] = largest;
        if (piece < pieces - relative_pieces) {
            absolute_error_ = std::max(absolute_error_, piece == 0 ? largest : error);
        } else if (error > 0) {
            relative_error_ = std::max(relative_error_, error / largest);
        }
    }

    std::int64_t first_key_;
    double floor_;  // the start of the first piece
    Buffer<double> cubics_;
    Buffer<double> slopes_;
    std::vector<double> envelope_;
    double absolute_error_ = 0;
    double relative_error_ = 0;
    bool is_finite_ = false;
};

}  // namespace nldiff::detail
