// The geometry of boundaries and slabs: which cells a sum runs over, and where each comes from.
#pragma once

#include <optional>

#include "nldiff/detail/field.hpp"
#include "nldiff/outflow.hpp"

namespace nldiff {

enum class Boundary : std::uint8_t {
    neumann,    ///< integrate over the domain only
    periodic,   ///< wrap around
    dirichlet,  ///< values outside are given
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
class Geometry {
  public:
    // With `slab`, results are for those rows alone, and the input holds the rows of input().
    Geometry(const Grid& grid, const std::vector<Boundary>& boundary,
             const std::optional<Rows>& slab)
        : cells_(to_three_axes<Index>(grid.shape(), 1)), own_(whole(cells_)) {
        const auto is_used = to_three_axes(std::vector<int>(grid.shape().size(), 1), 0);
        for (int a = 0; a < 3; ++a) {
            if (is_used[a] != 0) axes_.push_back(a);
        }
        boundary_ = per_axis("boundary", boundary, Boundary::neumann);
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

    // Spreads one value for all of the grid's axes, or one for each, over the internal axes.
    template <class Value>
    std::array<Value, 3> per_axis(const char* name, std::vector<Value> values, Value unused) const {
        if (values.size() == 1) values.resize(axes_.size(), Value{values.front()});
        if (values.size() != axes_.size()) {
            throw std::invalid_argument(std::string("give one ") + name + ", or one for each axis");
        }
        return to_three_axes(values, unused);
    }

    bool is_dirichlet(int axis) const { return boundary_[axis] == Boundary::dirichlet; }
    bool has_dirichlet() const { return is_dirichlet(0) || is_dirichlet(1) || is_dirichlet(2); }
    bool wraps(int axis) const { return boundary_[axis] == Boundary::periodic && !is_cut(axis); }
    bool is_whole_grid() const { return own_.size() == volume(cells_); }

    // The factor by which the cells within reach of its Dirichlet boundaries enlarge the whole
    // grid.
    double dirichlet_padding(const Index3& radius) const {
        double padding = 1;
        for (int a = 0; a < 3; ++a) {
            if (!is_dirichlet(a)) continue;
            padding *= 1 + 2 * static_cast<double>(radius[a]) / static_cast<double>(cells_[a]);
        }
        return padding;
    }

    // A stencil with the same sums over extended() that is no wider than those need.
    Stencil fit(const Stencil& stencil) const {
        std::array<bool, 3> closed{};
        std::array<bool, 3> periodic{};
        for (int a = 0; a < 3; ++a) {
            closed[a] = ends_at_grid(a);
            periodic[a] = boundary_[a] == Boundary::periodic;
        }
        Stencil fitted = stencil.fitted(cells_, closed, periodic);
        for (int a = 0; a < 3; ++a) {
            const bool folded = periodic[a] && fitted.radius()[a] < stencil.radius()[a];
            if (folded && is_cut(a)) fitted.forget_gaussian();
        }
        return fitted;
    }

    // Says how far the kernel reaches, and whether extended() leaves out the exterior blocks. Call
    // it once, before the functions below.
    void set_reach(const Index3& radius, bool omit_exterior = false) {
        omits_exterior_ = omit_exterior;
        Region reached = own_.grown(radius);
        const Region inside = reached.within(whole(cells_));
        input_ = inside;
        extended_ = reached;
        for (int a = 0; a < 3; ++a) {
            if (boundary_[a] == Boundary::neumann) copy_axis(a, inside, reached);
            if (ends_at_grid(a)) copy_axis(a, inside, extended_);
            if (boundary_[a] == Boundary::periodic && is_cut(a)) copy_axis(a, extended_, input_);
            layout_.wraps[a] = wraps(a);
            layout_.target.lo[a] = own_.lo[a] - extended_.lo[a];
            layout_.target.hi[a] = own_.hi[a] - extended_.lo[a];
        }
        layout_.shape = extended_.shape();
        split(reached);
    }

    // The cells that get results, those that the caller supplies, and those that sums run over.
    const Region& own() const { return own_; }
    const Region& input() const { return input_; }
    const Region& extended() const { return extended_; }
    const Layout& layout() const { return layout_; }

    // The cells beyond Dirichlet boundaries that the kernel reaches, each in one block.
    const std::vector<ExteriorBlock>& exterior_blocks() const { return exterior_blocks_; }
    bool omits_exterior() const { return omits_exterior_; }

    // Adds to each of the own cells the weight of its jumps into the exterior blocks of an axis.
    void add_outflow(const Stencil& stencil, int axis, double* weights) const {
        std::array<Landing, 3> landings{};
        for (int a = 0; a < 3; ++a) {
            // An earlier Dirichlet axis has taken the corners, as in split().
            const bool stays = boundary_[a] == Boundary::neumann || (is_dirichlet(a) && a < axis);
            landings[a] = stays ? Landing::inside : Landing::anywhere;
        }
        landings[axis] = Landing::outside;
        add_jump_weights(stencil, landings, cells_, own_, weights);
    }

    // The index that `i` stands for along an axis: itself, unless the axis is periodic.
    Index wrapped(int axis, Index i) const {
        return boundary_[axis] == Boundary::periodic ? wrap(i, cells_[axis]) : i;
    }

    // Calls visit(from, to, count) for each run of cells that goes from input() to extended().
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

  private:
    bool is_cut(int axis) const { return own_.extent(axis) != cells_[axis]; }

    // Whether the sums hold no cells beyond the grid along an axis.
    bool ends_at_grid(int axis) const {
        return boundary_[axis] == Boundary::neumann || (is_dirichlet(axis) && omits_exterior_);
    }

    static void copy_axis(int axis, const Region& from, Region& to) {
        to.lo[axis] = from.lo[axis];
        to.hi[axis] = from.hi[axis];
    }

    // Parts the cells that the kernel reaches into exterior blocks and the interior. A corner,
    // which is beyond several Dirichlet axes, goes to the first of them.
    void split(const Region& reached) {
        interior_ = reached;
        for (int a = 0; a < 3; ++a) {
            if (!is_dirichlet(a)) continue;
            Region below = interior_;
            Region above = interior_;
            below.hi[a] = 0;
            above.lo[a] = cells_[a];
            if (!below.empty()) exterior_blocks_.push_back({a, below});
            if (!above.empty()) exterior_blocks_.push_back({a, above});
            copy_axis(a, reached.within(whole(cells_)), interior_);
        }
    }

    Index3 cells_;
    std::vector<int> axes_;
    std::array<Boundary, 3> boundary_{};
    Region own_;
    Region input_;
    Region interior_;  // the input and its periodic copies
    Region extended_;
    std::vector<ExteriorBlock> exterior_blocks_;
    bool omits_exterior_ = false;
    Layout layout_;
};

}  // namespace detail

}  // namespace nldiff
