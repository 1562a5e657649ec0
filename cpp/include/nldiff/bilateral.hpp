// The normalised Gaussian bilateral filter, on the solver's pair sums and convolutions.
#pragma once

#include "nldiff/bilateral/low_rank.hpp"
#include "nldiff/kernels/separable.hpp"

namespace nldiff {

struct BilateralOptions {
    double truncate = 3;
    /// Bounds the root-mean-square error as a share of the image's range; 0 is the exact sum.
    double tol = 1e-3;
    int threads = 1;
    /// Called about every 50 ms on the calling thread; it may throw to stop the filter.
    std::function<void()> poll = {};
};

/// Filters `image` into `out`, with the window clipped at the border. `guide` may be the image.
/// Missing cells are NaN in both, and their results are undefined; all others must be finite.
template <class T>
void bilateral(const Grid& grid, const T* image, const T* guide, double sigma_spatial,
               double sigma_range, T* out, const BilateralOptions& options = {}) {
    using namespace detail;
    const FlushSubnormals mode;
    require_positive("truncate", options.truncate);
    // The filter normalises, so the window need not reach beyond the image.
    std::vector<std::vector<double>> factors;
    for (std::size_t a = 0; a < grid.shape().size(); ++a) {
        const double h = grid.spacing()[a];
        const double reach = std::nearbyint(options.truncate * sigma_spatial / h);
        factors.push_back(gaussian_weights(
            sigma_spatial / h, std::min(reach, static_cast<double>(grid.shape()[a] - 1))));
    }
    const Stencil stencil = Stencil::separable(factors);
    const Index3 shape = to_three_axes<Index>(grid.shape(), 1);
    const Image<T> input{{shape, whole(shape), {}},
                         image,
                         guide,
                         !survey(image, grid.size()).finite,
                         require_positive("sigma_range", sigma_range)};
    const Executor executor(options.threads, options.poll);
    const double budget = exact_bilateral_cycles<T>(stencil, input.layout);
    if (options.tol > 0 &&
        LowRankBilateral<T>(stencil, input, options.tol).run(budget, out, executor))
        return;
    exact_bilateral(stencil, input, out, executor);
}

}  // namespace nldiff
