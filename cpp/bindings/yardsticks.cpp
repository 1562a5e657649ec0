// The yardsticks: the paper's literal schemes, and the core's peak speed.
#include "bindings.hpp"
#include "nldiff/detail/peak.hpp"
#include "nldiff/literal.hpp"

namespace nldiff::bindings {

void bind_yardsticks(py::module_& module) {
    using detail::LiteralOperator;
    module.def("multiply_add_peak", &detail::multiply_add_peak);
    module.def("literal",
               [](const Grid& grid, const Stencil& stencil, std::optional<double> p,
                  std::optional<double> sigma, const Scheme& scheme, const Array<double>& u) {
                   require_size("u", u, grid.size());
                   LiteralOperator::Range range;
                   if (p) range = LiteralOperator::power(*p);
                   if (sigma) range = LiteralOperator::gaussian(*sigma);
                   std::vector<double> values(u.data(), u.data() + u.size());
                   {
                       const ReleaseGil unlocked;
                       values = LiteralOperator(grid, stencil, range, scheme)(
                           values, detail::Executor(1, check_signals));
                   }
                   return array_of(values.data(), u.size());
               });
}

}  // namespace nldiff::bindings
