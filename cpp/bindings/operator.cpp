#include "nldiff/operator.hpp"

#include "bindings.hpp"

namespace nldiff::bindings {

namespace {

using Exterior = std::optional<Array<double>>;

Operator make_operator(const Grid& grid, const py::object& spatial, const RangeKernel& range,
                       const Scheme& scheme, const std::vector<int>& boundary, double rate,
                       int threads, bool shortcuts,
                       const std::optional<std::pair<Index, Index>>& slab) {
    Options options{scheme, {}, rate, threads, shortcuts, slab};
    for (const int kind : boundary) options.boundary.push_back(static_cast<Boundary>(kind));
    if (py::isinstance<Pairwise>(spatial)) return {grid, spatial.cast<Pairwise>(), range, options};
    return {grid, spatial.cast<Stencil>(), range, options};
}

template <class T>
Call checked_call(const Operator& op, const Array<T>& u, const Array<T>& out,
                  const Exterior& exterior, const Span& value_range) {
    require_size("u", u, op.input_size());
    require_size("out", out, op.size());
    if (exterior) require_size("exterior", *exterior, Grid(op.extended_shape()).size());
    return {exterior ? exterior->data() : nullptr, value_range, check_signals};
}

template <class T>
void bind_calls(py::class_<Operator>& type) {
    type.def(
        "apply",
        [](const Operator& op, const Array<T>& u, Array<T>& out, const Exterior& exterior,
           const Span& range) {
            const Call call = checked_call(op, u, out, exterior, range);
            T* results = out.mutable_data();
            const ReleaseGil unlocked;
            return op.apply(u.data(), results, call);
        },
        py::arg("u").noconvert(), py::arg("out").noconvert(), py::arg("exterior"),
        py::arg("value_range"));
    type.def(
        "convolve",
        [](const Operator& op, const Array<T>& u, Array<T>& out, const Exterior& exterior) {
            const Call call = checked_call(op, u, out, exterior, std::nullopt);
            T* results = out.mutable_data();
            const ReleaseGil unlocked;
            op.convolve(u.data(), results, call);
        },
        py::arg("u").noconvert(), py::arg("out").noconvert(), py::arg("exterior"));
}

}  // namespace

void bind_operator(py::module_& module) {
    py::class_<Operator> type(module, "Operator");
    type.def(py::init(&make_operator))
        .def("with_mask",
             [](const Operator& op, const Array<bool>& mask, bool holds_exterior) {
                 const auto* bytes = reinterpret_cast<const std::uint8_t*>(mask.data());
                 return op.with_mask({bytes, bytes + mask.size()}, holds_exterior);
             })
        .def("largest_neighbour_mass", &Operator::largest_neighbour_mass,
             py::call_guard<ReleaseGil>())
        .def_property_readonly("input_rows", &Operator::input_rows)
        .def_property_readonly("extended_shape", &Operator::extended_shape)
        .def_property_readonly("extended_start", &Operator::extended_start);
    bind_calls<double>(type);
    bind_calls<float>(type);
}

}  // namespace nldiff::bindings
