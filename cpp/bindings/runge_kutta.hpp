// One step of an explicit Runge-Kutta pair. On a small grid, a loop over its stages in Python would
// cost as much as the stages themselves.
#pragma once

#include "passes.hpp"

namespace nldiff::bindings {

// The equation within a step, as Python functions of a time and a state.
struct StageEquation {
    py::handle exchange;
    py::handle react;          // None if there is no reaction
    py::handle guarded_react;  // for a state with negative values
    // None, or for a single field what the first two would call: the core's sum; the user's
    // reaction and its x; and what checks a result of that.
    py::handle direct;

    py::object exchange_at(double t, const py::array& state) const {
        if (direct.is_none()) return call(exchange, t, state);
        py::object rhs = empty_like(state);
        call(part(0), state, rhs, py::none(), py::none());
        return rhs;
    }

    // An array for each species.
    py::object reaction_at(double t, const py::array& state, bool has_negative) const {
        if (has_negative) return call(guarded_react, t, state);
        if (direct.is_none()) return call(react, t, state);
        const std::vector<py::ssize_t> shape(state.shape() + 1, state.shape() + state.ndim());
        const py::array u(state.dtype(), shape, state.data(), state);
        py::detail::array_proxy(u.ptr())->flags &= ~py::detail::npy_api::NPY_ARRAY_WRITEABLE_;
        const py::object result = call(part(1), t, part(2), u);
        return is_like(result, u) ? py::object(py::make_tuple(result)) : call(part(3), result);
    }

  private:
    py::object part(std::size_t k) const { return py::reinterpret_borrow<py::tuple>(direct)[k]; }

    template <class... Arguments>
    static py::object call(py::handle function, const Arguments&... arguments) {
        return or_sleep_at_exit([&] { return function(arguments...); });
    }

    static bool is_like(py::handle result, const py::array& u) {
        if (!py::type::handle_of(result).is(py::type::handle_of(u))) return false;
        const auto array = py::reinterpret_borrow<py::array>(result);
        return array.dtype().is(u.dtype()) &&
               std::equal(u.shape(), u.shape() + u.ndim(), array.shape(),
                          array.shape() + array.ndim());
    }
};

// Stage k is taken at `nodes[k]` and `rows[k]`. The result has the `weights`; if there are none, it
// is the last stage. The estimate of its error has the `differences`.
struct Tableau {
    std::vector<double> nodes;
    std::vector<std::vector<double>> rows;
    std::vector<double> weights;
    std::vector<double> differences;

    // The result and the estimate; then the last stage's time and du/dt, and its reaction if that
    // stage is the result. The forcing is taken between `earliest` and `latest`.
    py::tuple step(const Passes& passes, const StageEquation& equation, double t, py::handle u,
                   py::handle rhs, double dt, double earliest, double latest) const {
        const py::none none;
        py::list slopes;
        slopes.append(rhs);
        // The newest slope gets its reaction in the pass that makes the next state.
        py::object reaction = none;
        py::object state;
        const auto advance = [&](py::handle start, const std::vector<double>& row,
                                 py::handle kept) {
            state = none;
            auto next = passes.advance(start, dt, row, slopes, reaction, kept);
            reaction = none;
            state = next.first;
            return next;
        };
        double time = t;
        for (std::size_t k = 0; k < rows.size(); ++k) {
            const auto [stage, has_negative] = advance(u, rows[k], none);
            time = std::min(std::max(t + nodes.at(k) * dt, earliest), latest);
            slopes.append(equation.exchange_at(time, stage));
            if (!equation.react.is_none())
                reaction = equation.reaction_at(time, stage, has_negative);
        }
        if (!weights.empty()) advance(u, weights, none);
        const py::object result = state;
        py::object kept = none;
        if (!reaction.is_none()) kept = empty_like(py::reinterpret_borrow<py::array>(result));
        advance(none, differences, kept);
        return py::make_tuple(result, state, time, slopes[rows.size()], kept);
    }
};

}  // namespace nldiff::bindings
