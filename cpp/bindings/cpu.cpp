// Tells which build of the core this processor can run. It is compiled for the baseline alone.
#include <pybind11/pybind11.h>

#include "cpu_level.hpp"

PYBIND11_MODULE(_cpu, module) { module.attr("level") = nldiff::bindings::best_cpu_level(); }
