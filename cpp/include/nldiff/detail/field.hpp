// A field as the schemes see it: boundary and mask are already resolved (see domain.hpp).
#pragma once

#include <cstdint>

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Sums run over the cells of `shape`, and are wanted at those of `target`.
struct Layout {
    Index3 shape{};
    Region target;
    // Along these axes, the cells beyond the target are its periodic copies. A convolution also
    // takes a layout that has no such cells, and then wraps around by itself.
    std::array<bool, 3> wraps{};
};

struct Interval {
    double lo = infinity;
    double hi = -infinity;

    double width() const { return hi - lo; }
    void include(const Interval& other) {
        lo = std::min(lo, other.lo);
        hi = std::max(hi, other.hi);
    }
    // Subtracting this removes a large offset, and leaves values near 0 exact.
    double nearest_to_zero() const { return std::clamp(0.0, lo, hi); }
};

struct Field : Layout {
    const double* values = nullptr;  // `absent` where a cell takes no part
    bool has_absent = false;
    const std::uint8_t* wanted = nullptr;  // over the target; null if every result is wanted
    const std::uint8_t* mask = nullptr;    // the same with a slab's halo
    Index3 mask_shape{};
    Interval range;         // of the values
    Interval agreed_range;  // of the whole field, where this is only a slab of it
    bool single = false;    // the caller's precision is float32

    const double* at(Index z, Index y, Index x) const {
        return values + flat_index(shape, z, y, x);
    }
    // The position of the i-th cell of the target.
    Index3 target_cell(Index i) const {
        const Index3 cell = unflatten(target.shape(), i);
        return {cell[0] + target.lo[0], cell[1] + target.lo[1], cell[2] + target.lo[2]};
    }
    // The index in `values` of the i-th cell of the target.
    Index index_of_target(Index i) const {
        if (target.size() == volume(shape)) return i;  // This saves the divisions.
        const Index3 cell = target_cell(i);
        return flat_index(shape, cell[0], cell[1], cell[2]);
    }
    bool is_wanted(Index i) const { return wanted == nullptr || wanted[i] != 0; }
};

// The round-off of a short sum, as a share of the size of its terms.
inline constexpr double short_sum_round_off = 12 * epsilon;

// A difference of two terms of size `scale`, or zero if it is no more than their round-off. Left
// in, round-off would seed unstable states where the field is flat.
NLDIFF_INLINE inline Vec<double> above_round_off(const Vec<double>& value, const Vec<double>& scale,
                                                 const Vec<double>& noise) {
    const Vec<double> floor =
        xsimd::fma(xsimd::abs(scale), Vec<double>(short_sum_round_off), noise);
    return xsimd::select(xsimd::abs(value) <= floor, Vec<double>(0), value);
}

// The least and the greatest value in each lane, with NaN passed over.
template <class T>
struct LaneRanges {
    Vec<T> lo{std::numeric_limits<T>::infinity()};
    Vec<T> hi{-std::numeric_limits<T>::infinity()};

    NLDIFF_INLINE void include(const Vec<T>& v) {
        lo = lesser(v, lo);
        hi = greater(v, hi);
    }
    Interval joined() const { return {xsimd::reduce_min(lo), xsimd::reduce_max(hi)}; }
};

// The range of the cells of a region that are not absent.
NLDIFF_INLINE inline Interval range_of(const Field& field, const Region& cells) {
    const Index count = cells.extent(2);
    const Index pitch = field.shape[2];
    LaneRanges<double> even;
    LaneRanges<double> odd;
    for (Index z = cells.lo[0]; z < cells.hi[0]; ++z) {
        const double* row = field.at(z, cells.lo[1], cells.lo[2]);
        for (Index y = cells.lo[1]; y < cells.hi[1]; ++y, row += pitch) {
            Index x = 0;
            for (; x + 2 * lanes<double> <= count; x += 2 * lanes<double>) {
                even.include(load(row + x));
                odd.include(load(row + x + lanes<double>));
            }
            for (; x < count; x += lanes<double>)
                even.include(load_first(row + x, count - x, absent<double>));
        }
    }
    return LaneRanges<double>{xsimd::min(even.lo, odd.lo), xsimd::max(even.hi, odd.hi)}.joined();
}

struct Survey {
    Interval range;  // of the values that are not NaN
    bool finite = true;
};

template <class T>
Survey survey(const T* values, Index count) {
    constexpr int chains = 4;  // So many hide the latency of each operation.
    std::array<LaneRanges<T>, chains> ranges;
    // These turn NaN at the first value that is not finite.
    std::array<Vec<T>, chains> poison{Vec<T>(0), Vec<T>(0), Vec<T>(0), Vec<T>(0)};
    const auto include = [&](int k, const Vec<T>& v) NLDIFF_INLINE {
        ranges[k].include(v);
        poison[k] = xsimd::fma(v, Vec<T>(0), poison[k]);
    };
    Index i = 0;
    for (; i + chains * lanes<T> <= count; i += chains * lanes<T>) {
        NLDIFF_UNROLL
        for (int k = 0; k < chains; ++k) include(k, load(values + i + k * lanes<T>));
    }
    for (; i < count; i += lanes<T>) include(0, load_first(values + i, count - i, values[i]));
    NLDIFF_UNROLL
    for (int k = 1; k < chains; ++k) {
        ranges[0] = {xsimd::min(ranges[0].lo, ranges[k].lo),
                     xsimd::max(ranges[0].hi, ranges[k].hi)};
        poison[0] += poison[k];
    }
    return {ranges[0].joined(), !xsimd::any(xsimd::isnan(poison[0]))};
}

}  // namespace nldiff::detail
