// The passes over whole fields that would slow a stepper in NumPy.
#include "bindings.hpp"
#include "state_passes.hpp"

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
    // Several vectors at a time share each factor, and hide the latency of the multiply-adds.
    constexpr Index block = 4;
    Index i = 0;
    for (; i + block * lanes<T> <= size; i += block * lanes<T>) {
        std::array<Vec<T>, block> sums{0, 0, 0, 0};
        for (const auto& [factor, values] : parts) {
            NLDIFF_UNROLL
            for (Index k = 0; k < block; ++k) {
                const Vec<T> term = detail::load(values + i + k * lanes<T>);
                sums[k] = xsimd::fma(Vec<T>(factor), term, sums[k]);
            }
        }
        NLDIFF_UNROLL
        for (Index k = 0; k < block; ++k) detail::store(results + i + k * lanes<T>, sums[k]);
    }
    for (; i < size; i += lanes<T>) {
        Vec<T> sum(0);
        for (const auto& [factor, values] : parts) {
            sum = xsimd::fma(Vec<T>(factor), load_first(values + i, size - i), sum);
        }
        detail::store_first(results + i, size - i, sum);
    }
}

template <class T>
void bind_passes(py::module_& module) {
    module.def("combine", &combine<T>, py::arg("out").noconvert(), py::arg("start"),
               py::arg("factors"), py::arg("terms"));
    module.def(
        "lowest", [](const Array<T>& u) { return lowest(u.data(), u.size()); },
        py::arg("u").noconvert());
    module.def(
        "inner",
        [](const Array<T>& a, const Array<T>& b) {
            return inner(a.data(), values_of(b, a), a.size());
        },
        py::arg("a").noconvert(), py::arg("b"));
    module.def(
        "largest", [](const Array<T>& u) { return largest(u.data(), u.size()); },
        py::arg("u").noconvert());
    module.def(
        "survey_step",
        [](const Array<T>& u, const Array<T>& after, const Array<T>& error, double centre,
           const std::optional<Array<bool>>& mask) {
            if (mask) require_size("mask", *mask, u.size());
            return survey_step(u.data(), values_of(after, u), values_of(error, u), centre,
                               mask ? mask->data() : nullptr, u.size());
        },
        py::arg("u").noconvert(), py::arg("after"), py::arg("error"), py::arg("centre"),
        py::arg("mask"));
    module.def(
        "growth_in_step",
        [](const Array<T>& u, const std::array<Array<T>, 5>& others, double dt) {
            const auto& [rhs, reaction, u_new, rhs_new, reaction_new] = others;
            const detail::FlushSubnormals mode;
            return growth_in_step<T>(
                {u.data(), values_of(rhs, u), values_of(reaction, u)},
                {values_of(u_new, u), values_of(rhs_new, u), values_of(reaction_new, u)}, dt,
                u.size());
        },
        py::arg("u").noconvert(), py::arg("others"), py::arg("dt"));
}

}  // namespace

void bind_stepping(py::module_& module) {
    bind_passes<double>(module);
    bind_passes<float>(module);
}

}  // namespace nldiff::bindings
