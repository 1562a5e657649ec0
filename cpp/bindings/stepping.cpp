// What would slow a stepper in Python: the passes over whole fields, and the tolerance's rules.
#include "runge_kutta.hpp"
#include "tolerance.hpp"

namespace nldiff::bindings {

namespace {

// out = start + sum of factor * term.
void combine_arrays(py::handle out, py::handle start, const std::vector<double>& factors,
                    const py::sequence& fields) {
    if (factors.size() != fields.size()) throw py::value_error("each term needs one factor");
    with_precision_of(out, [&](auto zero) {
        using T = decltype(zero);
        const Index size = readable<T>(out).size();
        T* results = writable<T>("out", out, size);
        Inputs<T> read;
        const auto terms = terms_of(read, start, 1, factors, fields, size);
        const ReleaseGil unlocked;
        const detail::FlushSubnormals mode;
        combine(results, terms, {}, 0, size);
    });
}

// pass(size, values of u, values of the others), for arrays of one size.
template <class Pass, class... Handles>
auto over_arrays(const Pass& pass, py::handle u, Handles... others) {
    return with_precision_of(u, [&](auto zero) {
        const auto first = readable<decltype(zero)>(u);
        [[maybe_unused]] Inputs<decltype(zero)> read;
        return pass(first.size(), first.data(), read(others, first.size())...);
    });
}

void bind_array_passes(py::module_& module) {
    using py::handle;
    module.def("combine", &combine_arrays);
    module.def("lowest", [](handle u) {
        return over_arrays([](Index size, auto* values) { return lowest(values, size); }, u);
    });
    module.def("largest", [](handle u) {
        return over_arrays([](Index size, auto* values) { return largest(values, size); }, u);
    });
    module.def("inner", [](handle a, handle b) {
        return over_arrays([](Index size, auto... both) { return inner(both..., size); }, a, b);
    });
    module.def("falls_below_zero", [](handle u, handle rate) {
        const auto pass = [](Index size, auto... both) { return falls_below_zero(both..., size); };
        return over_arrays(pass, u, rate);
    });
    module.def(
        "difference_quotient", [](handle out, handle after, handle before, handle moved, handle u) {
            const auto pass = [&](Index size, auto* x, auto* x_moved, auto... values) {
                using T = std::decay_t<decltype(*x)>;
                difference_quotient(writable<T>("out", out, size), values..., x_moved, x, size);
            };
            over_arrays(pass, u, moved, after, before);
        });
    py::class_<Passes>(module, "Passes")
        .def(py::init<std::vector<std::optional<Array<bool>>>, Index, int>())
        .def("add", &Passes::add)
        .def("advance", &Passes::advance)
        .def("correct", &Passes::correct)
        .def("survey", &Passes::survey)
        .def("growth", &Passes::growth);
    using Row = std::vector<double>;
    py::class_<Tableau>(module, "Tableau")
        .def(py::init<Row, std::vector<Row>, Row, Row>())
        .def("step", [](const Tableau& tableau, const Passes& passes, handle exchange, handle react,
                        handle guarded_react, handle direct, double t, handle u, handle rhs,
                        double dt, double earliest, double latest) {
            const StageEquation equation{exchange, react, guarded_react, direct};
            return tableau.step(passes, equation, t, u, rhs, dt, earliest, latest);
        });
}

void bind_tolerance(py::module_& module) {
    module.def("round_up", &round_up);
    module.attr("largest_remembered") = largest_remembered;
    py::class_<Survey>(module, "Survey")
        .def(
            py::init([](double low, double high) { return Survey{low, high, low / 2 + high / 2}; }))
        .def_readonly("low", &Survey::low)
        .def_readonly("high", &Survey::high)
        .def_readonly("mean", &Survey::mean)
        .def_readonly("deviation", &Survey::deviation)
        .def_readonly("movement", &Survey::movement)
        .def_property_readonly("size", &Survey::size);
    using Numbers = std::array<double, history_numbers.size()>;
    py::class_<History>(module, "History")
        .def(py::init([](const Numbers& numbers) {
            History history;
            for (std::size_t k = 0; k < numbers.size(); ++k)
                history.*history_numbers[k] = numbers[k];
            return history;
        }))
        .def("numbers",
             [](const History& history) {
                 Numbers numbers{};
                 for (std::size_t k = 0; k < numbers.size(); ++k) {
                     numbers[k] = history.*history_numbers[k];
                 }
                 return numbers;
             })
        .def_readonly("turnover", &History::turnover)
        .def_readwrite("peak", &History::peak)
        .def_readwrite("reach", &History::reach)
        .def_readwrite("amplification", &History::amplification)
        .def_readwrite("goes_flat", &History::goes_flat);
    py::class_<SpeciesFacts>(module, "SpeciesFacts")
        .def(py::init<double, double, std::vector<double>, bool, bool, bool, bool, double, double,
                      double>(),
             py::arg("cells"), py::arg("p"), py::arg("exterior"), py::arg("levels_out"),
             py::arg("is_driven"), py::arg("stays_non_negative"), py::arg("decay_is_certain"),
             py::arg("round_off"), py::arg("tiny"), py::arg("cell_factor"));
    py::class_<Tolerance>(module, "Tolerance")
        .def(py::init<double, std::optional<double>, SpeciesFacts>())
        .def_readwrite("chatters", &Tolerance::chatters)
        .def_readwrite("history", &Tolerance::history)
        // The field is a copy, which later steps leave as it is.
        .def_property(
            "field", [](const Tolerance& tolerance) { return tolerance.field; },
            [](Tolerance& tolerance, const Survey& field) { tolerance.field = field; })
        .def_property_readonly("low", [](const Tolerance& each) { return each.field.low; })
        .def_property_readonly("mean", [](const Tolerance& each) { return each.field.mean; })
        .def("join", &Tolerance::join)
        .def("allowed", &Tolerance::allowed)
        .def("allowed_in_cell", &Tolerance::allowed_in_cell)
        .def("forecast", &Tolerance::forecast)
        .def("error", &Tolerance::error)
        .def("truncation_error", &Tolerance::truncation_error)
        .def("chatter", &Tolerance::chatter)
        .def("least_scale", &Tolerance::least_scale)
        .def("accept", &Tolerance::accept);
}

}  // namespace

void bind_stepping(py::module_& module) {
    bind_array_passes(module);
    bind_tolerance(module);
}

}  // namespace nldiff::bindings
