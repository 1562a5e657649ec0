// The linear algebra of the stiff methods that would be slow in NumPy.
//
// Each function takes either precision, since a binding costs more to compile than its loop.
#include <variant>

#include "arrays.hpp"
#include "cell_algebra.hpp"
#include "real_transform.hpp"
#include "sparse_series.hpp"

namespace nldiff::bindings {

namespace {

// The values of an array that must already have this type, so that nothing is copied.
template <class T>
const T* entries_of(const char* name, py::handle array, Index size) {
    if (!Array<T>::check_(array)) {
        throw py::type_error(std::string(name) + " must be a contiguous array of the right type");
    }
    const auto typed = py::reinterpret_borrow<py::array>(array);
    require_size(name, typed, size);
    return static_cast<const T*>(typed.data());
}

void mix_fields(const py::array& out, const std::vector<double>& factors, const py::list& terms,
                py::handle mask) {
    const Index size = out.size();
    Mixture mixture;
    for (std::size_t k = 0; k < terms.size(); ++k) {
        const py::object term = terms[k];
        if (Array<float>::check_(term)) {
            mixture.singles.emplace_back(factors.at(k), entries_of<float>("a term", term, size));
        } else {
            mixture.doubles.emplace_back(factors.at(k), entries_of<double>("a term", term, size));
        }
    }
    Inputs<bool> read;
    const bool* inside = mask.is_none() ? nullptr : read(mask, size);
    with_precision_of(out, [&](auto zero) {
        auto* results = writable<decltype(zero)>("out", out, size);
        const ReleaseGil unlocked;
        mix(mixture, inside, size, results);
    });
}

void phi_functions(const py::array& z, py::handle out) {
    const auto fill = [&, size = z.size()](auto zero) {
        using Z = decltype(zero);
        const Z* arguments = entries_of<Z>("z", z, size);
        Z* results = writable<Z>("out", out, 3 * size);
        const ReleaseGil unlocked;
        for (Index i = 0; i < size; ++i) {
            const std::array<Z, 3> values = phi(arguments[i]);
            for (Index k = 0; k < 3; ++k) results[k * size + i] = values[k];
        }
    };
    Array<double>::check_(z) ? fill(0.0) : fill(std::complex<double>());
}

void invert_each_cell(const py::array& matrix, double factor, const std::vector<double>& diagonal,
                      py::handle out) {
    with_precision_of(out, [&](auto zero) {
        using T = decltype(zero);
        const Index n = std::max<Index>(detail::ssize(diagonal), 1);
        const Index size = matrix.size();
        Inputs<T> read;
        const T* entries = read(matrix, size);
        T* results = writable<T>("out", out, size);
        const ReleaseGil unlocked;
        invert_cells(entries, static_cast<T>(factor), diagonal, size / (n * n), results);
    });
}

void multiply_each_cell(py::handle matrix, const py::array& v, py::handle out) {
    with_precision_of(out, [&](auto zero) {
        using T = decltype(zero);
        const Index n = std::max<Index>(v.shape(0), 1);
        const Index size = v.size();
        Inputs<T> read;
        const T* entries = read(matrix, n * size);
        const T* values = read(v, size);
        T* results = writable<T>("out", out, size);
        const ReleaseGil unlocked;
        multiply_cells(entries, values, n, size / n, results);
    });
}

RealTransform checked_transform(const Index3& shape, const Index3& lengths, const Index3& kinds) {
    std::array<Basis, 3> bases{};
    for (int a = 0; a < 3; ++a) {
        if (shape[a] < 1 || shape[a] > lengths[a] || kinds[a] < 0 || kinds[a] > 3) {
            throw py::value_error("the shape, the lengths or the bases do not fit");
        }
        bases[a] = static_cast<Basis>(kinds[a]);
    }
    return {shape, lengths, bases};
}

void transform_forward(RealTransform& self, py::handle field, py::handle out, int threads) {
    Inputs<float> read;
    const float* values = read(field, self.cells());
    auto* modes = writable<float>("out", out, self.size());
    const ReleaseGil unlocked;
    self.forward(values, modes, detail::Executor(threads, check_signals));
}

void transform_backward(RealTransform& self, const py::list& tables, const py::list& modes,
                        py::handle out, int threads) {
    Inputs<float> read;
    std::vector<RealTransform::Term> terms(tables.size());
    for (std::size_t k = 0; k < terms.size(); ++k) {
        terms[k] = {read(tables[k], self.size()), read(modes[k], self.size())};
    }
    auto* results = writable<float>("out", out, self.cells());
    const ReleaseGil unlocked;
    self.backward(terms, {results, 1, nullptr}, detail::Executor(threads, check_signals));
}

void transform_filter(RealTransform& self, py::handle field, py::handle table, double scale,
                      py::handle mask, py::handle out, int threads) {
    Inputs<float> read;
    Inputs<bool> read_mask;
    const float* values = read(field, self.cells());
    const float* gains = read(table, self.size());
    const RealTransform::Result result{writable<float>("out", out, self.cells()), scale,
                                       mask.is_none() ? nullptr : read_mask(mask, self.cells())};
    const ReleaseGil unlocked;
    self.filter(values, gains, result, detail::Executor(threads, check_signals));
}

struct AnySeries {
    std::variant<SparseSeries<double>, SparseSeries<float>> series;
};

AnySeries checked_series(bool is_single, const py::array& diagonal, std::vector<Index> rows,
                         Index length, std::vector<Index> ghosts, std::vector<Index> offsets,
                         const std::vector<double>& weights) {
    const Index size = diagonal.size();
    const auto is_beyond = [&](Index i) { return i < 0 || i >= size; };
    const auto sticks_out = [&](Index row) { return row < 0 || row + length > size; };
    if (length < 1 || std::any_of(rows.begin(), rows.end(), sticks_out) ||
        std::any_of(ghosts.begin(), ghosts.end(), is_beyond) || ghosts.size() % 2 != 0 ||
        weights.size() != offsets.size()) {
        throw py::value_error("the rows, the ghost cells or the weights do not fit the matrix");
    }
    PaddedLayout layout{size, std::move(rows), length, std::move(ghosts), std::move(offsets)};
    const auto* own = entries_of<double>("diagonal", diagonal, size);
    if (is_single) return {SparseSeries<float>(std::move(layout), own, weights)};
    return {SparseSeries<double>(std::move(layout), own, weights)};
}

// Each of `given` has the coefficients, the field for the sum, and whether to add to that.
template <class T>
void apply_series(SparseSeries<T>& series, py::handle v, double unit, const py::list& given) {
    std::vector<typename SparseSeries<T>::Sum> sums(given.size());
    for (std::size_t k = 0; k < sums.size(); ++k) {
        const py::tuple sum = given[k];
        const auto terms = static_cast<Index>(py::len(sum[0]));
        sums[k] = {entries_of<double>("a series", sum[0], terms), terms,
                   writable<T>("a sum", sum[1], series.cells()), sum[2].cast<bool>()};
    }
    Inputs<T> read;
    const T* values = read(v, series.cells());
    const ReleaseGil unlocked;
    series.apply(values, unit, sums, detail::Executor(1, check_signals));
}

void apply_any_series(AnySeries& self, py::handle v, double unit, const py::list& given) {
    std::visit([&](auto& series) { apply_series(series, v, unit, given); }, self.series);
}

}  // namespace

void bind_stiff(py::module_& module) {
    module.def("mix", &mix_fields);
    module.def("phi", &phi_functions);
    module.def("invert_cells", &invert_each_cell);
    module.def("multiply_cells", &multiply_each_cell);
    py::class_<RealTransform> transform(module, "RealTransform");
    transform.def(py::init(&checked_transform))
        .def("forward", &transform_forward)
        .def("backward", &transform_backward)
        .def("filter", &transform_filter);
    transform.attr("width") = RealTransform::width;
    transform.attr("largest_factor") = LaneFourier::largest_factor;
    py::class_<AnySeries>(module, "SparseSeries")
        .def(py::init(&checked_series))
        .def("apply", &apply_any_series);
}

}  // namespace nldiff::bindings
