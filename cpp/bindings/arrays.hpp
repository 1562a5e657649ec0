// Array arguments of the calls that every stage of a step makes.
//
// pybind11 builds an empty array for each `array_t` argument before it looks at the real one, which
// costs more than a pass over a small field. These calls take a `py::handle` instead.
#pragma once

#include "bindings.hpp"

namespace nldiff::bindings {

// call(T()), where T is the type of the array's values: float for float32, or else double.
template <class Call>
auto with_precision_of(py::handle array, const Call& call) {
    return Array<float>::check_(array) ? call(float{}) : call(double{});
}

// The array itself, or a copy if it has another type or layout.
template <class T>
Array<T> readable(py::handle array) {
    if (Array<T>::check_(array)) return py::reinterpret_borrow<Array<T>>(array);
    using Converted = py::array_t<T, py::array::c_style | py::array::forcecast>;
    // NumPy drops the GIL while it copies.
    return or_sleep_at_exit([&] {
        return py::reinterpret_borrow<Array<T>>(
            Converted(py::reinterpret_borrow<py::object>(array)));
    });
}

inline py::array empty_like(const py::array& array) {
    return {array.dtype(), std::vector<py::ssize_t>(array.shape(), array.shape() + array.ndim())};
}

// The values of an array that receives `size` results.
template <class T>
T* writable(const char* name, py::handle array, Index size) {
    if (!Array<T>::check_(array)) {
        throw py::type_error(std::string(name) + " must be a contiguous array of the field's type");
    }
    auto typed = py::reinterpret_borrow<Array<T>>(array);
    require_size(name, typed, size);
    return typed.mutable_data();
}

// Gives the values of the arrays that a call reads, and keeps those arrays alive.
template <class T>
class Inputs {
  public:
    Inputs() { held_.reserve(usual_count); }

    const T* operator()(py::handle array, Index size) {
        held_.push_back(readable<T>(array));
        require_size("each array", held_.back(), size);
        return held_.back().data();
    }

  private:
    static constexpr std::size_t usual_count = 12;
    std::vector<Array<T>> held_;
};

}  // namespace nldiff::bindings
