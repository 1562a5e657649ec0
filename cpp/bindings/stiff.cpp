// The linear algebra of the stiff methods that would be slow in NumPy.
#include <pybind11/complex.h>

#include "bindings.hpp"
#include "cell_algebra.hpp"
#include "real_transform.hpp"
#include "sparse_series.hpp"

namespace nldiff::bindings {

namespace {

template <class T>
const T* entries_of(const char* name, const Array<T>& array, Index size) {
    require_size(name, array, size);
    return array.data();
}

template <class T>
T* room_in(const char* name, Array<T>& array, Index size) {
    require_size(name, array, size);
    return array.mutable_data();
}

template <class T>
void mix_fields(Array<T>& out, const std::vector<double>& factors,
                const std::vector<py::array>& terms, const std::optional<Array<bool>>& mask) {
    const Index size = out.size();
    Mixture mixture;
    for (std::size_t k = 0; k < terms.size(); ++k) {
        require_size("each term", terms[k], size);
        if (py::isinstance<Array<double>>(terms[k])) {
            mixture.doubles.emplace_back(factors.at(k),
                                         static_cast<const double*>(terms[k].data()));
        } else if (py::isinstance<Array<float>>(terms[k])) {
            mixture.singles.emplace_back(factors.at(k), static_cast<const float*>(terms[k].data()));
        } else {
            throw py::type_error("each term must be a contiguous array of float32 or float64");
        }
    }
    const bool* inside = mask ? entries_of("mask", *mask, size) : nullptr;
    T* results = out.mutable_data();
    const ReleaseGil unlocked;
    mix(mixture, inside, size, results);
}

template <class Z>
void phi_functions(const Array<Z>& z, Array<Z>& out) {
    const Index size = z.size();
    const Z* arguments = z.data();
    Z* results = room_in("out", out, 3 * size);
    const ReleaseGil unlocked;
    for (Index i = 0; i < size; ++i) {
        const std::array<Z, 3> values = phi(arguments[i]);
        for (Index k = 0; k < 3; ++k) results[k * size + i] = values[k];
    }
}

template <class T>
void bind_cells(py::module_& module) {
    module.def("mix", &mix_fields<T>, py::arg("out").noconvert(), py::arg("factors"),
               py::arg("terms"), py::arg("mask"));
    module.def(
        "invert_cells",
        [](const Array<T>& matrix, T factor, const std::vector<T>& diagonal, Array<T>& out) {
            const Index entries = std::max<Index>(detail::ssize(diagonal), 1);
            const Index size = matrix.size() / (entries * entries);
            T* results = room_in("out", out, matrix.size());
            const ReleaseGil unlocked;
            invert_cells(matrix.data(), factor, diagonal, size, results);
        },
        py::arg("matrix"), py::arg("factor"), py::arg("diagonal"), py::arg("out").noconvert());
    module.def(
        "multiply_cells",
        [](const Array<T>& matrix, const Array<T>& v, Array<T>& out) {
            const Index n = std::max<Index>(v.shape(0), 1);
            const Index size = v.size() / n;
            const T* entries = entries_of("matrix", matrix, n * v.size());
            T* results = room_in("out", out, v.size());
            const ReleaseGil unlocked;
            multiply_cells(entries, v.data(), n, size, results);
        },
        py::arg("matrix"), py::arg("v"), py::arg("out").noconvert());
}

void bind_transform(py::module_& module) {
    using Self = RealTransform;
    using T = Self::T;
    py::class_<Self>(module, "RealTransform")
        .def(py::init([](const Index3& shape, const Index3& lengths, const Index3& kinds) {
            std::array<Basis, 3> bases{};
            for (int a = 0; a < 3; ++a) {
                if (shape[a] < 1 || shape[a] > lengths[a] || kinds[a] < 0 || kinds[a] > 3) {
                    throw py::value_error("the shape, the lengths or the bases do not fit");
                }
                bases[a] = static_cast<Basis>(kinds[a]);
            }
            return Self(shape, lengths, bases);
        }))
        .def_readonly_static("width", &Self::width)
        .def("forward",
             [](Self& self, const Array<T>& field, int threads) {
                 const T* values = entries_of("field", field, self.cells());
                 Array<T> modes(self.size());
                 T* results = modes.mutable_data();
                 {
                     const ReleaseGil unlocked;
                     self.forward(values, results, detail::Executor(threads, check_signals));
                 }
                 return modes;
             })
        .def("backward",
             [](Self& self, const std::vector<std::pair<Array<T>, Array<T>>>& pairs, Array<T>& out,
                int threads) {
                 std::vector<Self::Term> terms;
                 terms.reserve(pairs.size());
                 for (const auto& [table, modes] : pairs) {
                     terms.push_back({entries_of("table", table, self.size()),
                                      entries_of("modes", modes, self.size())});
                 }
                 T* results = room_in("out", out, self.cells());
                 const ReleaseGil unlocked;
                 self.backward(terms, results, detail::Executor(threads, check_signals));
             })
        .def("filter", [](Self& self, const Array<T>& field, const Array<T>& table, Array<T>& out,
                          int threads) {
            const T* values = entries_of("field", field, self.cells());
            const T* gains = entries_of("table", table, self.size());
            T* results = room_in("out", out, self.cells());
            const ReleaseGil unlocked;
            self.filter(values, gains, results, detail::Executor(threads, check_signals));
        });
}

PaddedLayout checked_layout(Index size, std::vector<Index> rows, Index length,
                            const Array<std::int64_t>& ghosts) {
    const auto is_beyond = [&](Index i) { return i < 0 || i >= size; };
    const auto sticks_out = [&](Index row) { return row < 0 || row + length > size; };
    const std::int64_t* const first = ghosts.data();
    if (length < 1 || std::any_of(rows.begin(), rows.end(), sticks_out) ||
        std::any_of(first, first + ghosts.size(), is_beyond)) {
        throw py::value_error("the rows or the ghost cells do not fit the matrix");
    }
    PaddedLayout layout{size, std::move(rows), length, {}};
    for (Index g = 0; g + 1 < ghosts.size(); g += 2) {
        layout.ghosts.emplace_back(first[g], first[g + 1]);
    }
    return layout;
}

template <class T>
void bind_series(py::module_& module, const char* name) {
    using Self = SparseSeries<T>;
    using Sums = std::vector<std::tuple<Array<double>, Array<T>, bool>>;
    py::class_<Self>(module, name)
        .def(py::init([](const Array<double>& diagonal, std::vector<Index> rows, Index length,
                         const Array<std::int64_t>& ghosts, std::vector<Index> offsets,
                         std::vector<T> weights) {
            if (weights.size() != offsets.size()) throw py::value_error("an offset has no weight");
            return Self(checked_layout(diagonal.size(), std::move(rows), length, ghosts),
                        diagonal.data(), std::move(offsets), std::move(weights));
        }))
        .def("apply", [](Self& self, const Array<T>& v, double unit, Sums& given) {
            std::vector<typename Self::Sum> sums;
            for (auto& [c, field, adds] : given) {
                sums.push_back(
                    {{c.data(), c.data() + c.size()}, room_in("sum", field, self.cells()), adds});
            }
            const T* values = entries_of("v", v, self.cells());
            const ReleaseGil unlocked;
            self.apply(values, unit, sums, detail::Executor(1, check_signals));
        });
}

}  // namespace

void bind_stiff(py::module_& module) {
    bind_cells<double>(module);
    bind_cells<float>(module);
    module.def("phi", &phi_functions<double>, py::arg("z").noconvert(), py::arg("out").noconvert());
    module.def("phi", &phi_functions<std::complex<double>>, py::arg("z").noconvert(),
               py::arg("out").noconvert());
    bind_transform(module);
    bind_series<double>(module, "DoubleSeries");
    bind_series<float>(module, "SingleSeries");
}

}  // namespace nldiff::bindings
