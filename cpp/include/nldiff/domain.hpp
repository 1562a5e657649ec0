// The geometry of boundaries, masks and slabs: which cells a sum runs over, and what each holds.
// The field is extended by the cells that the kernel reaches beyond the grid, so that every scheme
// just sums over an array.
#pragma once

#include <optional>

#include "nldiff/detail/field.hpp"
#include "nldiff/stencil.hpp"

namespace nldiff {

enum class Boundary : std::uint8_t {
    neumann,    ///< integrate over the domain only
    periodic,   ///< wrap around
    dirichlet,  ///< values outside are given
};

/// Thrown for NaN or infinity in a cell that counts.
struct NonFiniteField : std::invalid_argument {
    NonFiniteField()
        : invalid_argument("the field holds NaN or infinity; fill or mask such cells") {}
};

namespace detail {

// The rows [first, second) of a grid's first axis.
using Rows = std::pair<Index, Index>;

// Cells beyond the grid that hold the Dirichlet data of one axis.
struct ExteriorBlock {
    int axis;
    Region cells;
};

// Regions are in the grid's indices, which go on below 0 and beyond the last cell.
class Domain {
  public:
    // With `slab`, results are for those rows alone, and the input holds the rows of input().
    Domain(const Grid& grid, std::vector<Boundary> boundary, const std::optional<Rows>& slab)
        : cells_(to_three_axes<Index>(grid.shape(), 1)), own_(whole(cells_)) {
        const std::size_t ndim = grid.shape().size();
        const auto is_used = to_three_axes(std::vector<int>(ndim, 1), 0);
        for (int a = 0; a < 3; ++a) {
            if (is_used[a] != 0) axes_.push_back(a);
        }
        if (boundary.size() == 1) boundary.resize(ndim, Boundary{boundary.front()});
        if (boundary.size() != ndim) {
            throw std::invalid_argument("give one boundary, or one for each axis");
        }
        boundary_ = to_three_axes(boundary, Boundary::neumann);
        if (!slab) return;
        const int axis = axes_.front();
        if (slab->first < 0 || slab->first >= slab->second || slab->second > cells_[axis]) {
            throw std::invalid_argument("a slab must be a non-empty range of the grid's rows");
        }
        own_.lo[axis] = slab->first;
        own_.hi[axis] = slab->second;
    }

    // The internal axes that the grid's own axes take, and the entries that belong to those.
    const std::vector<int>& axes() const { return axes_; }
    std::vector<Index> on_axes(const Index3& three) const {
        std::vector<Index> entries(axes_.size());
        std::transform(axes_.begin(), axes_.end(), entries.begin(),
                       [&](int a) { return three[a]; });
        return entries;
    }

    // A stencil with the same sums that is no wider than the grid needs.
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

    // Says how far the kernel reaches. Call it once, before the functions below.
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
        split(extended_);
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

    // The cells that sums run over, and those that the caller supplies.
    const Region& extended() const { return extended_; }
    const Region& input() const { return input_; }
    const Layout& layout() const { return layout_; }

    // The cells beyond Dirichlet boundaries that the kernel reaches, each in one block.
    const std::vector<ExteriorBlock>& exterior_blocks() const { return exterior_blocks_; }

    // The index that `i` stands for along an axis: itself, unless the axis is periodic.
    Index wrapped(int axis, Index i) const {
        return boundary_[axis] == Boundary::periodic ? wrap(i, cells_[axis]) : i;
    }

    // Sets the entry of each cell of extended() to whether the mask leaves that cell out.
    void mark_masked_out(bool* cells) const {
        std::fill_n(cells, extended_.size(), false);
        if (mask_.empty()) return;
        for_each_run([&](Index from, Index to, Index count) {
            for (Index i = 0; i < count; ++i) cells[to + i] = mask_[from + i] == 0;
        });
    }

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
            copy_input(u, exterior, storage.data());
            copy_exterior(exterior, storage.data());
            field.values = storage.data();
        }
        const Survey found = survey(field.values, extended_.size());
        const bool has_infinity = found.range.lo == -infinity || found.range.hi == infinity;
        if (field.has_absent ? has_infinity : !found.finite) throw NonFiniteField();
        field.range = field.agreed_range = found.range;
        return field;
    }

  private:
    bool is_cut(int axis) const { return own_.extent(axis) != cells_[axis]; }

    static void copy_axis(int axis, const Region& from, Region& to) {
        to.lo[axis] = from.lo[axis];
        to.hi[axis] = from.hi[axis];
    }

    // Parts the cells that the kernel reaches into exterior blocks and the interior. A corner,
    // which is beyond several Dirichlet axes, goes to the first of them.
    void split(const Region& reached) {
        interior_ = reached;
        for (int a = 0; a < 3; ++a) {
            if (boundary_[a] != Boundary::dirichlet) continue;
            Region below = interior_;
            Region above = interior_;
            below.hi[a] = 0;
            above.lo[a] = cells_[a];
            if (!below.empty()) exterior_blocks_.push_back({a, below});
            if (!above.empty()) exterior_blocks_.push_back({a, above});
            copy_axis(a, reached.within(whole(cells_)), interior_);
        }
    }

    // Calls visit(from, to, count) for each run of cells that goes from the input to extended().
    template <class Visit>
    void for_each_run(const Visit& visit) const {
        const auto source = [&](int axis, Index i) {
            const bool is_supplied = i >= input_.lo[axis] && i < input_.hi[axis];
            return is_supplied ? i : wrap(i, cells_[axis]);
        };
        interior_.for_each_row([&](Index z, Index y) {
            for (Index x = interior_.lo[2]; x < interior_.hi[2];) {
                const Index from_x = source(2, x);
                const Index count = std::min(input_.hi[2] - from_x, interior_.hi[2] - x);
                visit(input_.offset(source(0, z), source(1, y), from_x), extended_.offset(z, y, x),
                      count);
                x += count;
            }
        });
    }

    // The loops have no branches, so that they vectorise.
    template <class T>
    void copy_input(const T* u, const double* exterior, double* field) const {
        for_each_run([&](Index from, Index to, Index count) {
            const T* values = u + from;
            double* row = field + to;
            if (mask_.empty()) {
                std::copy_n(values, count, row);
                return;
            }
            const std::uint8_t* inside = &mask_[from];
            const auto merge = [&](const auto& outside) {
                for (Index i = 0; i < count; ++i) {
                    // NaN would pass for an absent cell. As infinity it is refused.
                    const double value = std::isnan(values[i]) ? infinity : values[i];
                    const double other = outside(i);
                    row[i] = inside[i] != 0 ? value : other;
                }
            };
            if (held_) {
                merge([data = exterior + to](Index i) { return data[i]; });
            } else {
                merge([](Index) { return absent<double>; });
            }
        });
    }

    void copy_exterior(const double* exterior, double* field) const {
        for (const ExteriorBlock& block : exterior_blocks_) {
            block.cells.for_each_row([&](Index z, Index y) {
                const Index start = extended_.offset(z, y, block.cells.lo[2]);
                std::copy_n(exterior + start, block.cells.extent(2), field + start);
            });
        }
    }

    Index3 cells_;
    std::vector<int> axes_;
    std::array<Boundary, 3> boundary_{};
    Region own_;       // the cells that get results
    Region input_;     // the cells that the caller supplies
    Region interior_;  // those, and their periodic copies
    Region extended_;  // those, and the exterior cells in the sums
    std::vector<ExteriorBlock> exterior_blocks_;
    Layout layout_;
    std::vector<std::uint8_t> mask_;    // over input_
    std::vector<std::uint8_t> wanted_;  // the same over own_
    bool held_ = false;
};

}  // namespace detail

}  // namespace nldiff
