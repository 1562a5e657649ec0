// Tells which build of the core this processor can run. It is compiled for the baseline alone, and
// on Python's own interface, since pybind11 would take ten seconds to compile for one string.
#include <Python.h>

#include "nldiff/detail/platform.hpp"

PyMODINIT_FUNC PyInit__cpu() {  // NOLINT(bugprone-reserved-identifier): Python requires this name.
    static PyModuleDef definition{
        PyModuleDef_HEAD_INIT, "_cpu", nullptr, 0, nullptr, nullptr, nullptr, nullptr, nullptr};
    PyObject* module = PyModule_Create(&definition);
    if (module == nullptr) return nullptr;
    if (PyModule_AddStringConstant(module, "level", nldiff::detail::best_cpu_level()) != 0) {
        Py_DECREF(module);
        return nullptr;
    }
    return module;
}
