// The stencils of the named kernels.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "gil.hpp"
#include "nldiff/kernels.hpp"

namespace nldiff::bindings {

namespace {

namespace py = pybind11;
using Doubles = py::array_t<double, py::array::c_style | py::array::forcecast>;

// Calls a Python function that returns one value for each of `count` points.
void call(const py::object& function, const Doubles& points, Index count, double* values) {
    const auto result = function(points).cast<Doubles>();
    if (result.size() != count) throw py::value_error("func must give one value for each point");
    std::copy_n(result.data(), count, values);
}

Stencil python_radial(const Grid& grid, const py::object& function, double radius, bool normalize) {
    const auto batch = [&](double* values, Index count) {
        call(function, Doubles(count, values), count, values);
    };
    return radial(grid, batch, radius, normalize, [] {
        if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    });
}

Stencil python_displacement(const Grid& grid, const py::object& function, double radius,
                            bool normalize) {
    const auto batch = [&](const double* jumps, Index count, double* values) {
        call(function, Doubles({detail::ssize(grid.shape()), count}, jumps), count, values);
    };
    return displacement(grid, batch, radius, normalize);
}

std::vector<Boundary> boundaries(const std::vector<int>& codes) {
    std::vector<Boundary> sides;
    sides.reserve(codes.size());
    for (const int code : codes) sides.push_back(static_cast<Boundary>(code));
    return sides;
}

Doubles dense_weights(const Stencil& stencil) {
    std::vector<Index> shape;
    for (const int a : detail::kernels::used_axes(stencil.ndim())) {
        shape.push_back(stencil.shape()[a]);
    }
    Doubles weights(shape);
    double* weight = weights.mutable_data();
    const Index reach = stencil.radius()[2];
    stencil.offsets().for_each_row([&](Index dz, Index dy) {
        const Stencil::Row row = stencil.row(dz, dy);
        for (Index dx = -reach; dx <= reach; ++dx) *weight++ = row.scale * row.centre[dx];
    });
    return weights;
}

}  // namespace

void bind_weights(py::module_& module) {
    using PerAxis = std::vector<double>;
    const auto unlocked = py::call_guard<ReleaseGil>();
    module.def("dense_weights", &dense_weights);
    module.def("box", &box);
    module.def("gaussian", py::overload_cast<const Grid&, PerAxis, double, PerAxis>(&gaussian));
    module.def("ball", &ball, unlocked);
    module.def("radial", &python_radial);
    module.def("displacement", &python_displacement);
    module.def("laplacian", &laplacian);
    module.def("peridynamic", &peridynamic, unlocked);
    module.def(
        "fractional",
        [](const Grid& grid, double s, const std::vector<int>& sides) {
            return fractional(grid, s, boundaries(sides));
        },
        unlocked);
    module.def(
        "exponential",
        [](const Grid& grid, double scale, const std::vector<int>& sides, bool uniform_exterior) {
            return exponential(grid, scale, boundaries(sides), uniform_exterior);
        },
        unlocked);
    module.attr("exponential_reach") = detail::kernels::exponential_reach;
}

}  // namespace nldiff::bindings
