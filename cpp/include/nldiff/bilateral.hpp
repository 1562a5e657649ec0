// The normalised Gaussian bilateral filter.
#pragma once

#include "nldiff/bilateral/expansions.hpp"
#include "nldiff/kernels/separable.hpp"

namespace nldiff {

struct BilateralOptions {
    double truncate = 3;
    /// Bounds the root-mean-square error as a share of the image's range; 0 is the exact sum.
    double tol = 1e-3;
    int threads = 1;
    /// Called about every 50 ms on the calling thread; it may throw to stop the filter.
    std::function<void()> poll = {};
    /// Not zero at the cells that hold data. The others take no part, and are copied to the result.
    const std::uint8_t* mask = nullptr;
};

/// Filters all the channels of `image` with one weight for each pair of cells, from the Euclidean
/// distance between them in `guide`, which may be the image. The window is clipped at the border.
///
/// Values are floating-point numbers, or integers of 8 or 16 bits, which are rounded to nearest.
/// `out` has the layout of the image, and must not overlap it. A cell with a NaN is missing, and
/// its result is undefined; all other values must be finite.
template <class P, class G>
void joint_bilateral(const Grid& grid, const Channels<P>& image, const Channels<G>& guide,
                     double sigma_spatial, double sigma_range, P* out,
                     const BilateralOptions& options = {}) {
    using namespace detail;
    const PixelsOf<P> values(image, options.mask, out);
    const PixelsOf<G> guides(guide, options.mask, nullptr);
    bool is_own = false;
    if constexpr (std::is_same_v<P, G>) {
        is_own = guide.data == image.data && guide.count == image.count &&
                 guide.cell_stride == image.cell_stride &&
                 guide.channel_stride == image.channel_stride;
    }
    run_bilateral(FilterJob(grid, values, is_own ? nullptr : &guides, sigma_spatial, sigma_range,
                            options.truncate, options.tol),
                  Executor(options.threads, options.poll));
}

/// The same for an image and a guide of one channel.
template <class T>
void bilateral(const Grid& grid, const T* image, const T* guide, double sigma_spatial,
               double sigma_range, T* out, const BilateralOptions& options = {}) {
    joint_bilateral(grid, Channels<T>{image}, Channels<T>{guide}, sigma_spatial, sigma_range, out,
                    options);
}

}  // namespace nldiff
