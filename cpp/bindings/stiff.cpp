// The linear algebra of the stiff methods that would be slow in NumPy.
#include "bindings.hpp"
#include "sparse_series.hpp"

namespace nldiff::bindings {

namespace {

template <class T>
using Converted = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class T>
void series(const Array<T>& v, const Converted<T>& diagonal, const std::vector<Index>& offsets,
            const std::vector<T>& weights, const Array<std::int64_t>& ghosts,
            const Converted<T>& coefficients, Array<T>& sums) {
    require_size("diagonal", diagonal, v.size());
    require_size("sums", sums, coefficients.shape(0) * v.size());
    const auto is_beyond = [&](Index i) { return i < 0 || i >= v.size(); };
    if (weights.size() != offsets.size() ||
        std::any_of(ghosts.data(), ghosts.data() + ghosts.size(), is_beyond)) {
        throw py::value_error("the weights or the ghost cells do not fit the matrix");
    }
    const SparseMatrix<T> matrix{offsets,  weights,       diagonal.data(),
                                 v.size(), ghosts.data(), ghosts.size() / 2};
    const Index rows = coefficients.shape(0);
    const Index terms = coefficients.shape(1);
    T* results = sums.mutable_data();
    const ReleaseGil unlocked;
    chebyshev_series(matrix, v.data(), coefficients.data(), rows, terms, results,
                     detail::Executor(1, check_signals));
}

template <class T>
void bind_linear_algebra(py::module_& module) {
    module.def("chebyshev_series", &series<T>, py::arg("v").noconvert(), py::arg("diagonal"),
               py::arg("offsets"), py::arg("weights"), py::arg("ghosts"), py::arg("coefficients"),
               py::arg("sums").noconvert());
}

}  // namespace

void bind_stiff(py::module_& module) {
    bind_linear_algebra<double>(module);
    bind_linear_algebra<float>(module);
}

}  // namespace nldiff::bindings
