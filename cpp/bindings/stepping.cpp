// The one pass over whole fields that would slow a stepper in NumPy.
#include "bindings.hpp"

namespace nldiff::bindings {

namespace {

// out = start + sum of factor * term. Every cell is rounded alike, wherever it lies in the array.
template <class T>
void combine(Array<T>& out, const std::optional<Array<T>>& start, const std::vector<T>& factors,
             const std::vector<Array<T>>& terms) {
    const Index size = out.size();
    if (start) require_size("start", *start, size);
    std::vector<std::pair<T, const T*>> parts;
    for (const Array<T>& term : terms) {
        require_size("each term", term, size);
        parts.emplace_back(factors.at(parts.size()), term.data());
    }
    // The small terms are summed first.
    if (start) parts.emplace_back(1, start->data());
    T* results = out.mutable_data();
    const ReleaseGil unlocked;
    for (Index i = 0; i < size; i += detail::lanes<T>) {
        detail::Vec<T> sum(0);
        for (const auto& [factor, values] : parts) {
            sum = xsimd::fma(detail::Vec<T>(factor), detail::load_first(values + i, size - i), sum);
        }
        detail::store_first(results + i, size - i, sum);
    }
}

template <class T>
void bind_combine(py::module_& module) {
    module.def("combine", &combine<T>, py::arg("out").noconvert(), py::arg("start"),
               py::arg("factors"), py::arg("terms"));
}

}  // namespace

void bind_stepping(py::module_& module) {
    bind_combine<double>(module);
    bind_combine<float>(module);
}

}  // namespace nldiff::bindings
