// The module, and the values that describe a problem: grid, kernels and schemes.
#include "bindings.hpp"
#include "nldiff/operator.hpp"

namespace nldiff::bindings {

namespace {

RangeKernel compiled_range(std::uintptr_t address, py::object owner) {
    const auto function =
        reinterpret_cast<double (*)(double)>(address);  // NOLINT(performance-no-int-to-ptr)
    return RangeKernel::function(
        [function, owner = share(std::move(owner))](double* values, Index count) {
            // A ctypes function may call back into Python.
            or_sleep_at_exit([&] {
                std::transform(values, values + count, values,
                               [=](double s) { return s == 0 ? 0 : function(s); });
            });
        });
}

// `function` maps an array of differences to one of the same size.
RangeKernel python_range(py::object function) {
    return RangeKernel::function(
        [function = share(std::move(function))](double* values, Index count) {
            const AcquireGil gil;
            const Array<double> differences = array_of(values, count);
            const auto returned = py::reinterpret_steal<py::object>(or_sleep_at_exit(
                [&] { return PyObject_CallOneArg(function->ptr(), differences.ptr()); }));
            if (!returned) throw py::error_already_set();
            const auto result = or_sleep_at_exit([&] { return Array<double>::ensure(returned); });
            if (!result) throw py::type_error("the range function must return an array of numbers");
            require_size("the range function's result", result, count);
            std::copy_n(result.data(), count, values);
        });
}

}  // namespace

void bind_kernels(py::module_& module) {
    py::class_<Grid>(module, "Grid").def(py::init<std::vector<Index>, std::vector<double>>());

    py::class_<Stencil>(module, "Stencil")
        .def(py::init([](const Array<double>& weights) {
            return Stencil({weights.shape(), weights.shape() + weights.ndim()},
                           {weights.data(), weights.data() + weights.size()});
        }))
        .def_static("separable", &Stencil::separable, py::arg("factors"), py::arg("sigmas"),
                    py::arg("shifts") = std::vector<double>())
        .def("reflected", &Stencil::reflected)
        .def_property_readonly("size", [](const Stencil& stencil) {
            const Index3 n = stencil.shape();
            return static_cast<double>(n[0]) * static_cast<double>(n[1]) *
                   static_cast<double>(n[2]);
        });
    py::class_<Pairwise>(module, "Pairwise")
        .def(py::init([](std::vector<std::vector<Index>> offsets,
                         const std::optional<Array<double>>& weights) {
            Pairwise kernel{std::move(offsets), nullptr};
            if (weights) kernel.weights = {share(*weights), weights->data()};
            return kernel;
        }));

    py::class_<RangeKernel>(module, "RangeKernel")
        .def_static("linear", &RangeKernel::linear)
        .def_static("p_laplacian", &RangeKernel::p_laplacian)
        .def_static("gaussian", &RangeKernel::gaussian)
        .def_static("compiled", &compiled_range)
        .def_static("python", &python_range)
        .def("__call__", [](const RangeKernel& range, const Array<double>& differences) {
            Array<double> values = array_of(differences.data(), differences.size());
            range.apply(values.mutable_data(), values.size());
            return values;
        });

    py::class_<Ptw>(module, "Ptw").def(py::init<>());
    py::class_<RR>(module, "RR").def(py::init<Index, Span, std::optional<Index>>());
    py::class_<FFT>(module, "FFT")
        .def(py::init([](Index levels, Span span, bool interpolate, int padding) {
            return FFT{levels, span, interpolate, static_cast<Padding>(padding)};
        }));
    py::class_<LowRank>(module, "LowRank").def(py::init<double>());
    py::class_<Auto>(module, "Auto").def(py::init<double>());
}

}  // namespace nldiff::bindings

PYBIND11_MODULE(NLDIFF_MODULE, module) {
    using namespace nldiff::bindings;
    module.attr("version") = NLDIFF_VERSION;
    py::register_exception<nldiff::NonFiniteField>(module, "NonFiniteField", PyExc_ValueError);
    bind_kernels(module);
    bind_weights(module);
    bind_operator(module);
    bind_stepping(module);
    bind_stiff(module);
    bind_yardsticks(module);
    bind_filters(module);
}
