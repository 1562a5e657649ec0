// What the binding files share.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "gil.hpp"
#include "nldiff/detail/simd.hpp"

namespace nldiff::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

using Span = std::optional<std::pair<double, double>>;

// Lets Ctrl-C stop work that runs without the GIL.
inline void check_signals() {
    const AcquireGil gil;
    if (or_sleep_at_exit(PyErr_CheckSignals) != 0) throw py::error_already_set();
}

inline void require_size(const char* name, const py::array& array, Index size) {
    if (array.size() == size) return;
    throw py::value_error(std::string(name) + " has " + std::to_string(array.size()) +
                          " values, not " + std::to_string(size));
}

// A new array of these values. NumPy's own copy would drop the GIL, outside of our guards.
inline Array<double> array_of(const double* values, Index count) {
    Array<double> array(count);
    std::copy_n(values, count, array.mutable_data());
    return array;
}

// Shares a Python object with C++ code that may drop it without the GIL.
inline std::shared_ptr<py::object> share(py::object object) {
    return {new py::object(std::move(object)), [](py::object* held) {
                const AcquireGil gil;
                // The last reference may run a finaliser.
                or_sleep_at_exit([&] { Py_XDECREF(held->release().ptr()); });
                delete held;
            }};
}

void bind_kernels(py::module_& module);
void bind_weights(py::module_& module);
void bind_operator(py::module_& module);
void bind_stepping(py::module_& module);
void bind_stiff(py::module_& module);
void bind_yardsticks(py::module_& module);
void bind_filters(py::module_& module);

}  // namespace nldiff::bindings
