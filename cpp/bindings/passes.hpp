// The passes of a step over a state, which is the species' fields one after another.
//
// Large fields are cut into parts for threads. The cuts do not depend on the number of threads, and
// the parts' sums are added in their order, so neither do the bits.
#pragma once

#include <numeric>

#include "arrays.hpp"
#include "growth.hpp"
#include "nldiff/detail/parallel.hpp"
#include "survey.hpp"

namespace nldiff::bindings {

// The terms step * weight * field whose weights are not 0, and `start` unless that is None.
template <class T, class Fields>
std::vector<Term<T>> terms_of(Inputs<T>& read, py::handle start, double step,
                              const std::vector<double>& weights, const Fields& fields,
                              Index size) {
    std::vector<Term<T>> terms;
    terms.reserve(weights.size() + 1);
    for (std::size_t k = 0; k < weights.size(); ++k) {
        if (weights[k] == 0) continue;
        const py::object field = fields[k];
        terms.push_back({static_cast<T>(step * weights[k]), read(field, size)});
    }
    // The small terms are summed first.
    if (!start.is_none()) terms.push_back({1, read(start, size)});
    return terms;
}

class Passes {
  public:
    // There is a mask, or none, for each species. `cells` is the size of one field.
    Passes(std::vector<std::optional<Array<bool>>> masks, Index cells, int threads)
        : masks_(std::move(masks)), cells_(cells), threads_(threads) {
        for (const auto& mask : masks_) {
            if (mask) require_size("each mask", *mask, cells);
        }
    }

    // rhs += reaction, which has an array for each species. `kept` gets it as a state, if given.
    void add(py::handle rhs, py::handle reaction, py::handle kept) const {
        with_precision_of(rhs, [&](auto zero) {
            Inputs<decltype(zero)> read;
            for (Index s = 0; s < species(); ++s) {
                const auto pending = pending_reaction(read, s, rhs, reaction, kept);
                const ReleaseGil unlocked;
                for_each_part(4, [&](Index first, Index last) { pending.add_all(first, last); });
            }
        });
    }

    // `add` to the last of the slopes, unless `reaction` is None, and in the same pass the new
    // state start + dt * sum of weight * slope. Gives that, and whether it has a negative value.
    std::pair<py::array, bool> advance(py::handle start, double dt,
                                       const std::vector<double>& weights, const py::list& slopes,
                                       py::handle reaction, py::handle kept) const {
        const py::object newest = slopes[slopes.size() - 1];
        return with_precision_of(newest, [&](auto zero) {
            using T = decltype(zero);
            Inputs<T> read;
            const py::array out = empty_like(readable<T>(newest));
            T* results = writable<T>("each slope", out, size());
            const auto terms = terms_of(read, start, dt, weights, slopes, size());
            bool negative = false;
            for (Index s = 0; s < species(); ++s) {
                const auto pending = reaction.is_none()
                                         ? PendingReaction<T>()
                                         : pending_reaction(read, s, newest, reaction, kept);
                negative = combine_species(s, results, terms, pending) || negative;
            }
            return std::pair(out, negative);
        });
    }

    // The end of a multistep step, for one species: the estimate dt * sum of weight * slope, the
    // state `predicted` plus that, and the sum of |du/dt| in the first slope.
    std::tuple<py::array, py::array, double> correct(py::handle predicted, double dt,
                                                     const std::vector<double>& weights,
                                                     const py::list& slopes) const {
        return with_precision_of(predicted, [&](auto zero) {
            using T = decltype(zero);
            Inputs<T> read;
            const py::array estimate = empty_like(readable<T>(predicted));
            const py::array state = empty_like(estimate);
            T* errors = writable<T>("the state", estimate, cells_);
            T* values = writable<T>("the state", state, cells_);
            const auto terms = terms_of(read, py::none(), dt, weights, slopes, cells_);
            const std::vector<Term<T>> sum{{1, errors}, {1, read(predicted, cells_)}};
            const py::object newest = slopes[0];
            const T* slope = read(newest, cells_);
            const auto part = [&](Index i, Index count) {
                combine(errors, terms, {}, i, i + count);
                combine(values, sum, {}, i, i + count);
                return total_magnitude(slope + i, count);
            };
            const double speed = reduce(2.0 * terms.size() + 6, part, std::plus<>());
            return std::tuple(estimate, state, speed);
        });
    }

    // See `survey_step`. The arrays are states, of which this looks at species `s`.
    SurveySums survey(Index s, py::handle u, py::handle after, py::handle error,
                      double centre) const {
        return with_precision_of(u, [&](auto zero) {
            Inputs<decltype(zero)> read;
            const auto* before = field(read, s, u);
            const auto* values = field(read, s, after);
            const auto* errors = field(read, s, error);
            const bool* mask = mask_of(s);
            const auto part = [&](Index i, Index count) {
                return survey_step(before + i, values + i, errors + i, centre,
                                   mask == nullptr ? nullptr : mask + i, count);
            };
            return reduce(6, part, join_surveys);
        });
    }

    // See `growth_in_step`, or with `slopes` see `hidden_growth`. `ends` has the states u, du/dt
    // and the reaction before the step, and then after it.
    std::array<double, 4> growth(Index s, const std::array<py::handle, 6>& ends, double dt,
                                 double least_share, py::handle slopes, double coupling,
                                 double scale) const {
        return with_precision_of(ends[0], [&](auto zero) {
            using T = decltype(zero);
            Inputs<T> read;
            const auto of = [&](std::size_t k) { return field(read, s, ends[k]); };
            const StepEnd<T> before{of(0), of(1), of(2)};
            const StepEnd<T> after{of(3), of(4), of(5)};
            const T* slope = slopes.is_none() ? nullptr : field(read, s, slopes);
            const auto part = [&](Index i, Index count) {
                if (slope == nullptr)
                    return growth_in_step(before.from(i), after.from(i), dt, least_share, count);
                return hidden_growth(before.from(i), after.from(i), slope + i, coupling, scale, dt,
                                     least_share, count);
            };
            return reduce(10, part, [](auto total, const auto& more) {
                for (std::size_t k = 0; k < total.size(); ++k) total[k] += more[k];
                return total;
            });
        });
    }

  private:
    static constexpr Index part_size = 1 << 13;

    Index species() const { return static_cast<Index>(masks_.size()); }
    Index size() const { return species() * cells_; }
    const bool* mask_of(Index s) const {
        const auto& mask = masks_.at(s);
        return mask ? mask->data() : nullptr;
    }

    template <class T>
    const T* field(Inputs<T>& read, Index s, py::handle state) const {
        if (s < 0 || s >= species()) throw py::index_error("there is no such species");
        return read(state, size()) + s * cells_;
    }

    template <class T>
    PendingReaction<T> pending_reaction(Inputs<T>& read, Index s, py::handle rhs,
                                        py::handle reaction, py::handle kept) const {
        const py::object term = py::reinterpret_borrow<py::sequence>(reaction)[s];
        return {writable<T>("rhs", rhs, size()) + s * cells_, read(term, cells_), mask_of(s),
                kept.is_none() ? nullptr : writable<T>("kept", kept, size()) + s * cells_};
    }

    template <class T>
    bool combine_species(Index s, T* out, std::vector<Term<T>> terms,
                         const PendingReaction<T>& pending) const {
        const ReleaseGil unlocked;
        for (Term<T>& term : terms) term.values += s * cells_;
        std::atomic<bool> negative{false};
        for_each_part(2.0 * terms.size() + 2, [&](Index first, Index last) {
            if (combine(out + s * cells_, terms, pending, first, last)) negative = true;
        });
        return negative;
    }

    // task(first, last) for each part of a field, where a cell takes about this many cycles.
    template <class Task>
    void for_each_part(double cycles, const Task& task) const {
        if (cells_ <= part_size) {
            const detail::FlushSubnormals mode;
            task(0, cells_);
            return;
        }
        const auto part = [&](Index k) {
            task(k * part_size, std::min((k + 1) * part_size, cells_));
        };
        detail::Executor(threads_).for_field(cycles * cells_, cells_).for_each(parts(), part);
    }

    Index parts() const { return std::max<Index>((cells_ + part_size - 1) / part_size, 1); }

    // Joins what part(first, count) gives for each part of a field, without the GIL.
    template <class Part, class Join, class Result = std::invoke_result_t<Part, Index, Index>>
    Result reduce(double cycles, const Part& part, const Join& join) const {
        const ReleaseGil unlocked;
        std::vector<Result> found(parts());
        for_each_part(cycles, [&](Index first, Index last) {
            found[first / part_size] = part(first, last - first);
        });
        return std::accumulate(found.begin() + 1, found.end(), found[0], join);
    }

    std::vector<std::optional<Array<bool>>> masks_;
    Index cells_;
    int threads_;
};

}  // namespace nldiff::bindings
