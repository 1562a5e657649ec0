// The grid of cells, and rectangular regions of it.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <stdexcept>
#include <string>
#include <vector>

namespace nldiff {

using Index = std::ptrdiff_t;
using Index3 = std::array<Index, 3>;

namespace detail {

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
constexpr Index wrap(Index i, Index n) { return ((i % n) + n) % n; }
constexpr Index volume(const Index3& n) { return n[0] * n[1] * n[2]; }
constexpr Index flat_index(const Index3& n, Index z, Index y, Index x) {
    return (z * n[1] + y) * n[2] + x;
}
constexpr Index3 unflatten(const Index3& n, Index i) {
    return {i / (n[1] * n[2]), i / n[2] % n[1], i % n[2]};
}

// Steps of these lengths spread points evenly over a cube, or over a line (Roberts' sequence).
inline constexpr std::array roberts_steps{0.8191725134, 0.6710436067, 0.5497004779};

// This is an object, since a call of a function would also find C++20's std::ssize.
struct SignedSize {
    template <class Container>
    Index operator()(const Container& container) const {
        return static_cast<Index>(container.size());
    }
};
inline constexpr SignedSize ssize{};

// Everything runs on three axes (z, y, x). A 2-D grid takes z and x, since the loops stream along
// z and vectorise along x.
template <class Value>
std::array<Value, 3> to_three_axes(const std::vector<Value>& values, const Value& unit) {
    switch (values.size()) {
        case 1: return {unit, unit, values[0]};
        case 2: return {values[0], unit, values[1]};
        case 3: return {values[0], values[1], values[2]};
        default:
            throw std::invalid_argument("got " + std::to_string(values.size()) +
                                        " axes; give 1 to 3");
    }
}

inline double require_positive(const char* name, double value) {
    if (!std::isfinite(value) || value <= 0) {
        throw std::invalid_argument(std::string(name) + " must be finite and greater than 0, got " +
                                    std::to_string(value));
    }
    return value;
}

// The cells lo <= index < hi.
struct Region {
    Index3 lo{};
    Index3 hi{};

    Index extent(int axis) const { return hi[axis] - lo[axis]; }
    Index3 shape() const { return {extent(0), extent(1), extent(2)}; }
    Index size() const { return volume(shape()); }
    bool empty() const { return extent(0) <= 0 || extent(1) <= 0 || extent(2) <= 0; }

    // The position of a cell in an array that covers this region.
    Index offset(Index z, Index y, Index x) const {
        return flat_index(shape(), z - lo[0], y - lo[1], x - lo[2]);
    }

    Region grown(const Index3& by) const {
        return {{lo[0] - by[0], lo[1] - by[1], lo[2] - by[2]},
                {hi[0] + by[0], hi[1] + by[1], hi[2] + by[2]}};
    }

    Region within(const Region& other) const {
        Region both;
        for (int a = 0; a < 3; ++a) {
            both.lo[a] = std::max(lo[a], other.lo[a]);
            both.hi[a] = std::min(hi[a], other.hi[a]);
        }
        return both;
    }

    template <class Visit>
    void for_each_row(const Visit& visit) const {
        for (Index z = lo[0]; z < hi[0]; ++z) {
            for (Index y = lo[1]; y < hi[1]; ++y) visit(z, y);
        }
    }
};

inline Region single_cell(const Index3& at) { return {at, {at[0] + 1, at[1] + 1, at[2] + 1}}; }
inline Region whole(const Index3& shape) { return {{0, 0, 0}, shape}; }

// A region cut into tiles of one shape; the last ones may be smaller.
class Tiling {
  public:
    Tiling(const Region& region, const Index3& tile) : region_(region), tile_(tile) {
        for (int a = 0; a < 3; ++a) counts_[a] = ceil_div(region.extent(a), tile[a]);
    }

    Index size() const { return volume(counts_); }

    Region operator[](Index i) const {
        const Index3 position = unflatten(counts_, i);
        Region tile;
        for (int a = 0; a < 3; ++a) {
            tile.lo[a] = region_.lo[a] + position[a] * tile_[a];
            tile.hi[a] = std::min(tile.lo[a] + tile_[a], region_.hi[a]);
        }
        return tile;
    }

  private:
    Region region_;
    Index3 tile_;
    Index3 counts_{};
};

// The length of the fewest equal parts of `extent` that are no longer than about `most`.
constexpr Index even_part(Index extent, Index most, Index multiple = 1) {
    return round_up(ceil_div(extent, ceil_div(extent, most)), multiple);
}

}  // namespace detail

/// A uniform grid on 1 to 3 axes. Fields are row-major arrays of `size()` values.
class Grid {
  public:
    /// Without `spacing`, every axis has length 1.
    explicit Grid(std::vector<Index> shape, std::vector<double> spacing = {})
        : shape_(std::move(shape)), spacing_(std::move(spacing)) {
        double cells = 1;
        for (const Index n : detail::to_three_axes<Index>(shape_, 1)) {
            cells *= detail::require_positive("each entry of shape", static_cast<double>(n));
        }
        if (cells > 0x1p56) throw std::length_error("the grid has over 2^56 cells; use fewer");
        if (spacing_.empty()) {
            for (const Index n : shape_) spacing_.push_back(1 / static_cast<double>(n));
        }
        if (spacing_.size() != shape_.size()) {
            throw std::invalid_argument("spacing must have one entry for each axis");
        }
        for (const double h : spacing_) detail::require_positive("spacing", h);
    }

    const std::vector<Index>& shape() const { return shape_; }
    const std::vector<double>& spacing() const { return spacing_; }
    Index size() const { return detail::volume(detail::to_three_axes<Index>(shape_, 1)); }

    /// The coordinate of the centre of cell `i` along `axis`.
    double centre(int axis, Index i) const {
        return (static_cast<double>(i) + 0.5) * spacing_[axis];
    }

  private:
    std::vector<Index> shape_;
    std::vector<double> spacing_;
};

}  // namespace nldiff
