// What the cells of a sum hold: the field, Dirichlet values, or nothing. The field is extended by
// the cells that the kernel reaches beyond the grid, so that every scheme just sums over an array.
// Only a constant exterior that would take many cells is left out (see outflow.hpp), and so are
// periodic copies where the sum is one convolution (see PeriodicCopies).
#pragma once

#include <mutex>
#include <utility>

#include "nldiff/detail/parallel.hpp"
#include "nldiff/geometry.hpp"

namespace nldiff {

/// Thrown for NaN or infinity in a cell that counts.
struct NonFiniteField : std::invalid_argument {
    NonFiniteField()
        : invalid_argument("the field holds NaN or infinity; fill or mask such cells") {}
};

namespace detail {

class Domain : public Geometry {
  public:
    // `constants` are the Dirichlet values, unless each call brings its own.
    Domain(const Grid& grid, const std::vector<Boundary>& boundary, const std::optional<Rows>& slab,
           const std::vector<double>& constants = {})
        : Geometry(grid, boundary, slab), is_constant_(!constants.empty()) {
        if (!is_constant_) return;
        constants_ = per_axis("exterior value", constants, constants.front());
        if (!survey(constants.data(), ssize(constants)).finite) {
            throw std::invalid_argument("an exterior value is NaN or infinite; give a number");
        }
    }

    // Takes the place of set_reach for a stencil, and returns the one for sums over extended().
    // `rounds_values` says that the scheme may take a value of 0 for another.
    // `only_convolves` says that all sums are convolutions, which need no periodic copies.
    Stencil set_stencil(const Stencil& stencil, bool rounds_values, bool only_convolves) {
        const Stencil& kernel = stencil_.emplace(fit(stencil));
        // An uneven stencil would need its gains from outside too. For a field that equals g, those
        // would cancel the other terms only up to round-off, which could seed an unstable state.
        bool has_gains = rounds_values;
        for (int a = 0; a < 3; ++a) has_gains |= is_dirichlet(a) && constants_[a] != 0;
        const bool can_omit = is_constant_ && (kernel.is_even() || !has_gains);
        // Dirichlet data that come with each call cover the copies too.
        const bool omits_copies = only_convolves && (is_constant_ || !has_dirichlet());
        Index3 reach = kernel.radius();
        for (int a = 0; a < 3; ++a) reach[a] = omits_copies && wraps(a) ? 0 : reach[a];
        set_reach(reach, can_omit && dirichlet_padding(kernel.radius()) > most_padding);
        return fit(kernel);
    }

    // The kernel as far as it has an effect, if it is a stencil.
    const std::optional<Stencil>& stencil() const { return stencil_; }

    // `mask` covers input(). Cells outside it hold exterior values if `held`, or else are absent.
    void set_mask(std::vector<std::uint8_t> mask, bool held) {
        if (ssize(mask) != input().size()) {
            throw std::invalid_argument("the mask must have one entry for each cell");
        }
        if (held && (constants_[0] != constants_[1] || constants_[1] != constants_[2])) {
            throw std::invalid_argument(
                "the cells outside the mask cannot hold exterior values that differ between axes; "
                "give one value, or let those cells exchange nothing");
        }
        mask_ = std::move(mask);
        held_ = held;
        wanted_.clear();
        own().for_each_row([&](Index z, Index y) {
            const std::uint8_t* row = &mask_[input().offset(z, y, own().lo[2])];
            wanted_.insert(wanted_.end(), row, row + own().extent(2));
        });
    }

    // Sets the entry of each cell of extended() to whether the mask leaves that cell out.
    void mark_masked_out(bool* cells) const {
        std::fill_n(cells, extended().size(), false);
        if (mask_.empty()) return;
        for_each_run([&](Index from, Index to, Index count) {
            for (Index i = 0; i < count; ++i) cells[to + i] = mask_[from + i] == 0;
        });
    }

    // What stands for the exterior cells where extended() omits them; otherwise nothing. It is
    // found on first use, so that making an operator takes no memory of the field's size.
    const std::vector<Outflow>& outflows() const {
        std::call_once(outflows_->found, [&] {
            if (stencil_) outflows_->values = outflows_of(*stencil_);
        });
        return outflows_->values;
    }

    // The same for another stencil of the same reach. Axes that hold one value share an entry.
    std::vector<Outflow> outflows_of(const Stencil& stencil) const {
        std::vector<Outflow> outflows;
        if (!omits_exterior()) return outflows;
        int last_axis = -1;
        for (const ExteriorBlock& block : exterior_blocks()) {
            if (std::exchange(last_axis, block.axis) == block.axis) continue;
            const double value = constants_[block.axis];
            auto same = std::find_if(outflows.begin(), outflows.end(),
                                     [&](const Outflow& other) { return other.value == value; });
            if (same == outflows.end()) {
                same = outflows.insert(same, {value, std::vector<double>(own().size())});
            }
            add_outflow(stencil, block.axis, same->weights.data());
        }
        return outflows;
    }

    // Whether the sums over extended() add up to zero, since nothing flows out of the target.
    bool is_closed() const {
        return !held_ && (omits_exterior() || !has_dirichlet()) && is_whole_grid();
    }

    // The field for the schemes. It points into `u` or into `storage`.
    template <class T>
    Field prepare(const T* u, const double* exterior, Buffer<double>& storage,
                  const Executor& executor = Executor()) const {
        if (is_constant_ && exterior != nullptr) {
            throw std::invalid_argument(
                "the operator was made with constant exterior values, so a call takes none");
        }
        if (!is_constant_ && exterior == nullptr && (held_ || has_dirichlet())) {
            throw std::invalid_argument("a Dirichlet boundary needs the exterior values");
        }
        Field field = blank_field();
        field.single = std::is_same_v<T, float>;
        if constexpr (std::is_same_v<T, double>) {
            if (mask_.empty() && input().size() == extended().size()) field.values = u;
        }
        if (field.values == nullptr) {
            storage.reserve(extended().size());
            copy_input(u, exterior, storage.data());
            if (!omits_exterior()) copy_exterior(exterior, storage.data());
            field.values = storage.data();
        }
        const Survey found = survey_all(field.values, executor);
        const bool has_infinity = found.range.lo == -infinity || found.range.hi == infinity;
        if (field.has_absent ? has_infinity : !found.finite) throw NonFiniteField();
        // Adding 0 turns -0 into 0; which of them a survey finds depends on how it was cut.
        field.range = field.agreed_range = {found.range.lo + 0.0, found.range.hi + 0.0};
        for (const Outflow& outflow : outflows()) {
            field.agreed_range.include({outflow.value, outflow.value});
        }
        return field;
    }

    // The field that is 1 at each cell that takes part. It points into `storage`.
    Field ones(Buffer<double>& storage) const {
        Field field = blank_field();
        storage = Buffer<double>(extended().size(), 1);
        if (field.has_absent) {
            copy_input(std::vector<double>(input().size(), 1).data(), nullptr, storage.data());
        }
        field.values = storage.data();
        field.range = field.agreed_range = {1, 1};
        return field;
    }

  private:
    // A constant exterior is omitted if its cells would enlarge the grid by more than this factor.
    // Below that, to copy them costs less than a further pass over the grid. The whole grid
    // decides, so that all its slabs do the same.
    static constexpr double most_padding = 1.5;

    struct LazyOutflows {
        std::once_flag found;
        std::vector<Outflow> values;
    };

    Survey survey_all(const double* values, const Executor& all_threads) const {
        const Index size = extended().size();
        const Executor executor = all_threads.for_pass(size);
        if (executor.threads() == 1) return survey(values, size);
        std::vector<Survey> parts(ceil_div(size, Executor::part_size));
        executor.for_each_part(size, [&](Index first, Index count) {
            parts[first / Executor::part_size] = survey(values + first, count);
        });
        Survey all;
        for (const Survey& part : parts) {
            all.range.include(part.range);
            all.finite = all.finite && part.finite;
        }
        return all;
    }

    Field blank_field() const {
        Field field;
        static_cast<Layout&>(field) = layout();
        field.has_absent = !mask_.empty() && !held_;
        if (mask_.empty()) return field;
        field.wanted = wanted_.data();
        field.mask = mask_.data();
        field.mask_shape = input().shape();
        return field;
    }

    template <class T>
    void copy_input(const T* u, const double* exterior, double* field) const {
        const double outside_mask = held_ ? constants_[0] : absent<double>;
        for_each_run([&](Index from, Index to, Index count) {
            const T* values = u + from;
            double* row = field + to;
            if (mask_.empty()) {
                std::copy_n(values, count, row);
                return;
            }
            const std::uint8_t* inside = &mask_[from];
            // NaN would pass for an absent cell. As infinity it is refused.
            const auto merge = [](const Vec<double>& value, const Vec<double>& other,
                                  const Vec<double>::batch_bool_type& is_inside) NLDIFF_INLINE {
                return xsimd::select(is_inside, lesser(value, Vec<double>(infinity)), other);
            };
            if constexpr (!std::is_same_v<T, double>) std::copy_n(values, count, row);
            const double* wide = row;
            if constexpr (std::is_same_v<T, double>) wide = values;
            if (held_ && !is_constant_) {
                map_masked(row, count, inside, merge, wide, exterior + to);
            } else {
                const Vec<double> other(outside_mask);
                map_masked(
                    row, count, inside,
                    [=](auto value, auto is_inside) { return merge(value, other, is_inside); },
                    wide);
            }
        });
    }

    void copy_exterior(const double* exterior, double* field) const {
        for (const ExteriorBlock& block : exterior_blocks()) {
            block.cells.for_each_row([&](Index z, Index y) {
                const Index start = extended().offset(z, y, block.cells.lo[2]);
                if (is_constant_) {
                    std::fill_n(field + start, block.cells.extent(2), constants_[block.axis]);
                } else {
                    std::copy_n(exterior + start, block.cells.extent(2), field + start);
                }
            });
        }
    }

    bool is_constant_;  // whether `constants_` are the Dirichlet values
    std::array<double, 3> constants_{};
    std::optional<Stencil> stencil_;
    std::shared_ptr<LazyOutflows> outflows_ = std::make_shared<LazyOutflows>();
    std::vector<std::uint8_t> mask_;    // over input()
    std::vector<std::uint8_t> wanted_;  // the same over own()
    bool held_ = false;
};

}  // namespace detail

}  // namespace nldiff
