// The equally spaced levels of RR and FFT.
#pragma once

#include <optional>

#include "nldiff/detail/field.hpp"

namespace nldiff::detail {

// Level i is lo + i * step, for any whole i. Numbers of levels are doubles, since a value far
// outside a fixed span may have any.
struct Ladder {
    double lo = 0;
    double step = 1;
    double top = 0;  // the number of the level at `hi`
    double hi = lo;

    // `count` levels over `span`, or else over the field's range. Nothing, if that is one value.
    static std::optional<Ladder> over(const std::optional<std::pair<double, double>>& span,
                                      const Field& field, Index count) {
        const Interval ends = span ? Interval{span->first, span->second} : field.agreed_range;
        const double step = ends.width() / static_cast<double>(count - 1);
        if (!(step > 0)) return std::nullopt;
        const Ladder ladder{ends.lo, step, static_cast<double>(count - 1), ends.hi};
        if (!std::isfinite(step + ladder.position(field.range.hi) -
                           ladder.position(field.range.lo))) {
            throw std::overflow_error(
                "the field's values lie too many levels apart to count; rescale them, or widen "
                "span");
        }
        return ladder;
    }

    NLDIFF_INLINE Vec<double> level(const Vec<double>& number) const { return lo + number * step; }
    // Both ends are exact: where A has a cusp, it would magnify their round-off.
    double level(double number) const { return number == top ? hi : lo + number * step; }

    template <class Value>
    NLDIFF_INLINE Value position(const Value& value) const {
        return (value - lo) / step;
    }

    // Ties go to the even number.
    NLDIFF_INLINE Vec<double> nearest(const Vec<double>& value) const {
        return xsimd::nearbyint(position(value));
    }
    double nearest(double value) const { return std::nearbyint(position(value)); }
};

}  // namespace nldiff::detail
