// The yardsticks: the paper's literal schemes, and the core's peak speed.
#include "bindings.hpp"
#include "nldiff/detail/peak.hpp"
#include "nldiff/literal.hpp"

namespace nldiff::bindings {

void bind_yardsticks(py::module_& module) {
    using detail::LiteralOperator;
    module.def("multiply_add_peak", &detail::multiply_add_peak);
    py::class_<LiteralOperator>(module, "LiteralOperator")
        .def(py::init([](const Grid& grid, const Stencil& stencil, std::optional<double> p,
                         std::optional<double> sigma, const Scheme& scheme) {
            LiteralOperator::Range range;
            if (p) range = LiteralOperator::power(*p);
            if (sigma) range = LiteralOperator::gaussian(*sigma);
            return LiteralOperator(grid, stencil, range, scheme);
        }))
        .def("__call__", [](const LiteralOperator& op, const Array<double>& u) {
            require_size("u", u, op.size());
            std::vector<double> values(u.data(), u.data() + u.size());
            {
                const ReleaseGil unlocked;
                values = op(values, detail::Executor(1, check_signals));
            }
            return array_of(values.data(), u.size());
        });
}

}  // namespace nldiff::bindings
