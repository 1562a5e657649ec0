// Boundaries and masks. They are handled here alone: the field is extended by the cells that the
// stencil reaches beyond the grid, so that every scheme just sums over an array.
#pragma once

#include <optional>

#include "nldiff/detail/field.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff {

enum class Boundary : std::uint8_t {
    neumann,    ///< integrate over the domain only
    periodic,   ///< wrap around
    dirichlet,  ///< values outside are given at each call
};

/// Thrown for NaN or infinity in a cell that counts.
struct NonFiniteField : std::invalid_argument {
    NonFiniteField()
        : invalid_argument("the field holds NaN or infinity; fill or mask such cells") {}
};

namespace detail {

// The rows [first, second) of a grid's first axis.
using Rows = std::pair<Index, Index>;

class Domain {
  public:
    // With `slab`, results are for those rows alone, and the input holds the rows of input().
    Domain(const Grid& grid, std::vector<Boundary> boundary, const std::optional<Rows>& slab)
        : cells_(to_three_axes<Index>(grid.shape(), 1)), own_(whole(cells_)) {
        const std::size_t ndim = grid.shape().size();
        if (boundary.size() == 1) boundary.resize(ndim, Boundary{boundary.front()});
        if (boundary.size() != ndim) {
            throw std::invalid_argument("give one boundary, or one for each axis");
        }
        boundary_ = to_three_axes(boundary, Boundary::neumann);
        if (!slab) return;
        const int axis = ndim == 1 ? 2 : 0;
        if (slab->first < 0 || slab->first >= slab->second || slab->second > cells_[axis]) {
            throw std::invalid_argument("a slab must be a non-empty range of the grid's rows");
        }
        own_.lo[axis] = slab->first;
        own_.hi[axis] = slab->second;
    }

    Stencil fit(const Stencil& stencil) const {
        std::array<bool, 3> closed{};
        std::array<bool, 3> periodic{};
        for (int a = 0; a < 3; ++a) {
            closed[a] = boundary_[a] == Boundary::neumann;
            periodic[a] = boundary_[a] == Boundary::periodic;
        }
        Stencil fitted = stencil.fitted(cells_, closed, periodic);
        for (int a = 0; a < 3; ++a) {
            const bool folded = periodic[a] && fitted.radius()[a] < stencil.radius()[a];
            if (folded && is_cut(a)) fitted.forget_gaussian();
        }
        return fitted;
    }

    // Call once, before the rest: how far the kernel reaches.
    void set_reach(const Index3& radius) {
        extended_ = own_.grown(radius);
        const Region inside = extended_.within(whole(cells_));
        input_ = inside;
        for (int a = 0; a < 3; ++a) {
            if (boundary_[a] == Boundary::neumann) copy_axis(a, inside, extended_);
            if (boundary_[a] == Boundary::periodic && is_cut(a)) copy_axis(a, extended_, input_);
            layout_.wraps[a] = boundary_[a] == Boundary::periodic && !is_cut(a);
            layout_.target.lo[a] = own_.lo[a] - extended_.lo[a];
            layout_.target.hi[a] = own_.hi[a] - extended_.lo[a];
        }
        layout_.shape = extended_.shape();
    }

    // `mask` covers input(). Cells outside it hold exterior values if `held`, or else are absent.
    void set_mask(std::vector<std::uint8_t> mask, bool held) {
        if (ssize(mask) != input_.size()) {
            throw std::invalid_argument("the mask must have one entry for each cell");
        }
        mask_ = std::move(mask);
        held_ = held;
        wanted_.clear();
        own_.for_each_row([&](Index z, Index y) {
            const std::uint8_t* row = &mask_[input_.offset(z, y, own_.lo[2])];
            wanted_.insert(wanted_.end(), row, row + own_.extent(2));
        });
    }

    // In the grid's indices: the cells that sums run over, and those that the caller supplies.
    const Region& extended() const { return extended_; }
    const Region& input() const { return input_; }
    const Layout& layout() const { return layout_; }

    bool needs_exterior() const {
        return held_ || std::find(boundary_.begin(), boundary_.end(), Boundary::dirichlet) !=
                            boundary_.end();
    }

    // Whether the results sum to zero, since nothing flows out of the target.
    bool is_closed() const { return !needs_exterior() && own_.size() == volume(cells_); }

    // The field for the schemes. It points into `u` or into `storage`.
    template <class T>
    Field prepare(const T* u, const double* exterior, Buffer<double>& storage) const {
        if (needs_exterior() && exterior == nullptr) {
            throw std::invalid_argument("a Dirichlet boundary needs the exterior values");
        }
        Field field;
        static_cast<Layout&>(field) = layout_;
        field.single = std::is_same_v<T, float>;
        field.has_absent = !mask_.empty() && !held_;
        field.wanted = mask_.empty() ? nullptr : wanted_.data();
        if constexpr (std::is_same_v<T, double>) {
            if (mask_.empty() && input_.size() == extended_.size()) field.values = u;
        }
        if (field.values == nullptr) {
            storage = Buffer<double>(extended_.size());
            extended_.for_each_row(
                [&](Index z, Index y) { extend_row(z, y, u, exterior, storage); });
            field.values = storage.data();
        }
        const Survey found = survey(field.values, extended_.size());
        if (!found.finite && !field.has_absent) throw NonFiniteField();
        field.range = field.agreed_range = found.range;
        return field;
    }

  private:
    bool is_cut(int axis) const { return own_.extent(axis) != cells_[axis]; }

    static void copy_axis(int axis, const Region& from, Region& to) {
        to.lo[axis] = from.lo[axis];
        to.hi[axis] = from.hi[axis];
    }

    // Where the input holds the grid's index i, if it does.
    std::optional<Index> source(int axis, Index i) const {
        if (i >= input_.lo[axis] && i < input_.hi[axis]) return i;
        if (layout_.wraps[axis]) return wrap(i, cells_[axis]);
        return std::nullopt;
    }

    template <class T>
    void extend_row(Index z, Index y, const T* u, const double* exterior,
                    Buffer<double>& storage) const {
        const auto from_z = source(0, z);
        const auto from_y = source(1, y);
        for (Index x = extended_.lo[2]; x < extended_.hi[2];) {
            const Index to = extended_.offset(z, y, x);
            const auto from_x = source(2, x);
            if (!from_z || !from_y || !from_x) {
                storage[to] = exterior[to];
                ++x;
                continue;
            }
            const Index from = input_.offset(*from_z, *from_y, *from_x);
            const Index count = std::min(input_.hi[2] - *from_x, extended_.hi[2] - x);
            std::copy_n(u + from, count, &storage[to]);
            for (Index i = 0; i < count && !mask_.empty(); ++i) {
                if (mask_[from + i] == 0) {
                    storage[to + i] = held_ ? exterior[to + i] : absent<double>;
                } else if (!std::isfinite(storage[to + i])) {
                    throw NonFiniteField();
                }
            }
            x += count;
        }
    }

    Index3 cells_;
    Region own_;
    std::array<Boundary, 3> boundary_{};
    Region extended_;
    Region input_;
    Layout layout_;
    std::vector<std::uint8_t> mask_;
    std::vector<std::uint8_t> wanted_;
    bool held_ = false;
};

}  // namespace detail

}  // namespace nldiff
