#include "bindings.hpp"
#include "instances.hpp"
#include "nldiff/bilateral.hpp"

namespace nldiff::bindings {

namespace {

template <class T>
Array<T> filtered(const Grid& grid, const Array<T>& image, const Array<T>& guide,
                  double sigma_spatial, double sigma_range, double truncate, double tol,
                  int threads) {
    require_size("image", image, grid.size());
    require_size("guide", guide, grid.size());
    Array<T> out(grid.shape());
    T* results = out.mutable_data();
    {
        const ReleaseGil unlocked;
        bilateral(grid, image.data(), guide.data(), sigma_spatial, sigma_range, results,
                  {truncate, tol, threads, check_signals});
    }
    return out;
}

}  // namespace

void bind_filters(py::module_& module) {
    module.def("bilateral", &filtered<float>);
    module.def("bilateral", &filtered<double>);
}

}  // namespace nldiff::bindings
