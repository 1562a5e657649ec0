#include "bindings.hpp"
#include "nldiff/bilateral.hpp"

namespace nldiff::bindings {

namespace {

// Beyond this size, or below its reciprocal, sums might overflow or differences underflow.
constexpr double largest_safe_pixel = 1e30;

// The array has the shape (cells, channels) and any strides. `out` has the same, or is null.
template <class P, class... Others>
std::unique_ptr<detail::Pixels> pixels_of(const py::array& array, const std::uint8_t* mask,
                                          void* out) {
    if (py::isinstance<py::array_t<P>>(array)) {
        constexpr Index size = sizeof(P);
        const Channels<P> channels{static_cast<const P*>(array.data()), array.shape(1),
                                   array.shape(0) > 1 ? array.strides(0) / size : 1,
                                   array.strides(1) / size};
        return std::make_unique<detail::PixelsOf<P>>(channels, mask, static_cast<P*>(out));
    }
    if constexpr (sizeof...(Others) > 0) {
        return pixels_of<Others...>(array, mask, out);
    } else {
        throw py::type_error("the filter has no loop for this dtype");
    }
}

// Returns false, with nothing done, if a value is not finite or a channel needs scaling first.
bool filter_pixels(const Grid& grid, const py::array& image, const std::optional<py::array>& guide,
                   const std::optional<Array<bool>>& mask, py::array out, double sigma_spatial,
                   double sigma_range, double truncate, double tol, int threads) {
    if (mask) require_size("mask", *mask, grid.size());
    const auto* inside = mask ? reinterpret_cast<const std::uint8_t*>(mask->data()) : nullptr;
    const auto pixels = [&](const char* name, const py::array& array, void* results) {
        require_size(name, array, grid.size() * array.shape(1));
        return pixels_of<std::uint8_t, std::uint16_t, std::int16_t, float, double>(array, inside,
                                                                                   results);
    };
    require_size("out", out, image.size());
    for (int a = 0; a < 2; ++a) {
        if (out.itemsize() != image.itemsize() || out.shape(a) != image.shape(a) ||
            (out.shape(a) > 1 && out.strides(a) != image.strides(a)))
            throw py::value_error("out must have the layout of the image");
    }
    const auto values = pixels("image", image, out.mutable_data());
    const auto guides = guide ? pixels("guide", *guide, nullptr) : nullptr;

    const ReleaseGil unlocked;
    const detail::FilterJob job(grid, *values, guides.get(), sigma_spatial, sigma_range, truncate,
                                tol);
    for (Index p = 0; p < job.planes(); ++p) {
        // The channels of a guide share their units, and so their scale.
        const detail::Interval& range = p < job.guides() ? job.guide_range() : job.range(p);
        const double size = std::max(-range.lo, range.hi);
        if (!job.is_finite(p) || size > largest_safe_pixel ||
            (size > 0 && size * largest_safe_pixel < 1))
            return false;
    }
    detail::run_bilateral(job, detail::Executor(threads, check_signals));
    return true;
}

}  // namespace

void bind_filters(py::module_& module) { module.def("bilateral", &filter_pixels); }

}  // namespace nldiff::bindings
