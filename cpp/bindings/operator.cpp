#include "nldiff/operator.hpp"

#include "arrays.hpp"

namespace nldiff::bindings {

namespace {

Operator make_operator(const Grid& grid, const py::object& spatial, const RangeKernel& range,
                       const Scheme& scheme, const std::vector<int>& boundary, double rate,
                       int threads, bool shortcuts,
                       const std::optional<std::pair<Index, Index>>& slab,
                       const std::vector<double>& exterior) {
    Options options{scheme, {}, rate, threads, shortcuts, slab, exterior};
    for (const int kind : boundary) options.boundary.push_back(static_cast<Boundary>(kind));
    if (py::isinstance<Pairwise>(spatial)) return {grid, spatial.cast<Pairwise>(), range, options};
    return {grid, spatial.cast<Stencil>(), range, options};
}

// sum(u, out, call) without the GIL, in the precision of `out`.
template <class Sum>
Report run_sum(const Operator& op, py::handle u, py::handle out, py::handle exterior,
               const Span& value_range, const Sum& sum) {
    return with_precision_of(out, [&](auto zero) {
        using T = decltype(zero);
        const Array<T> field = readable<T>(u);
        require_size("u", field, op.input_size());
        T* results = writable<T>("out", out, op.size());
        Call call{nullptr, value_range, check_signals};
        std::optional<Array<double>> outside;
        if (!exterior.is_none()) {
            outside = readable<double>(exterior);
            require_size("exterior", *outside, Grid(op.extended_shape()).size());
            call.exterior = outside->data();
        }
        const T* values = field.data();
        const ReleaseGil unlocked;
        return sum(values, results, call);
    });
}

Report apply_operator(const Operator& op, py::handle u, py::handle out, py::handle exterior,
                      const Span& value_range) {
    return run_sum(op, u, out, exterior, value_range,
                   [&](const auto* values, auto* results, const Call& call) {
                       return op.apply(values, results, call);
                   });
}

void convolve_with_operator(const Operator& op, py::handle u, py::handle out, py::handle exterior) {
    run_sum(op, u, out, exterior, std::nullopt,
            [&](const auto* values, auto* results, const Call& call) {
                op.convolve(values, results, call);
                return Report();
            });
}

// Each block of exterior cells as its axis, its first cell, and the cell beyond its last.
py::list exterior_blocks(const Operator& op) {
    const detail::Domain& domain = op.domain();
    const std::vector<int>& axes = domain.axes();
    py::list blocks;
    for (const detail::ExteriorBlock& block : domain.exterior_blocks()) {
        const auto axis = std::find(axes.begin(), axes.end(), block.axis) - axes.begin();
        blocks.append(
            py::make_tuple(axis, domain.on_axes(block.cells.lo), domain.on_axes(block.cells.hi)));
    }
    return blocks;
}

py::list wrapped_indices(const Operator& op) {
    const detail::Domain& domain = op.domain();
    const detail::Region& cells = domain.extended();
    py::list indices;
    for (const int axis : domain.axes()) {
        Array<Index> along(cells.extent(axis));
        Index* next = along.mutable_data();
        for (Index i = cells.lo[axis]; i < cells.hi[axis]; ++i) *next++ = domain.wrapped(axis, i);
        indices.append(along);
    }
    return indices;
}

Array<bool> masked_out(const Operator& op) {
    Array<bool> cells(op.extended_shape());
    op.domain().mark_masked_out(cells.mutable_data());
    return cells;
}

}  // namespace

void bind_operator(py::module_& module) {
    module.def(
        "round_weights",
        [](Array<double>& weights, double largest, Index levels) {
            detail::round_weights(weights.mutable_data(), weights.size(), largest, levels);
        },
        py::arg("weights").noconvert(), py::arg("largest"), py::arg("levels"));
    py::class_<Operator> type(module, "Operator");
    type.def(py::init(&make_operator))
        .def("apply", &apply_operator)
        .def("convolve", &convolve_with_operator)
        .def("with_mask",
             [](const Operator& op, const Array<bool>& mask, bool holds_exterior) {
                 const auto* bytes = reinterpret_cast<const std::uint8_t*>(mask.data());
                 return op.with_mask({bytes, bytes + mask.size()}, holds_exterior);
             })
        .def("largest_neighbour_mass", &Operator::largest_neighbour_mass,
             py::call_guard<ReleaseGil>())
        .def("exterior_blocks", &exterior_blocks)
        .def("wrapped_indices", &wrapped_indices)
        .def("masked_out", &masked_out)
        .def_property_readonly("is_even", &Operator::is_even)
        .def_property_readonly("has_negative_jumps", &Operator::has_negative_jumps)
        .def_property_readonly("input_rows", &Operator::input_rows)
        .def_property_readonly("extended_shape", &Operator::extended_shape)
        .def_property_readonly("extended_start", &Operator::extended_start);
}

}  // namespace nldiff::bindings
