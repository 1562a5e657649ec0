// The filter with one weight for all channels.
#pragma once

#include "check.hpp"

namespace test {

// RGBA bytes without their alpha, by their own colours and by a guide in two planes, with a mask.
inline void joint_bilateral_equals_its_definition() {
    using nldiff::Channels;
    const nldiff::Grid grid({18, 45}, {1, 1});
    const Index cells = grid.size();
    constexpr Index colours = 3;
    constexpr Index stride = 4;
    constexpr double sigma_range = 30;
    Values levels = field(cells * stride, 0.25);
    for (double& level : levels) level = std::round(127 + 100 * level);
    const std::vector<std::uint8_t> bytes(levels.begin(), levels.end());
    Values planes = field(2 * cells, 0.5);
    for (double& level : planes) level *= 60;
    std::vector<std::uint8_t> mask(cells, 1);
    for (Index j = 0; j < cells; j += 7) mask[j] = 0;

    const Channels<double> own{levels.data(), colours, stride};
    for (const Channels<double>& guide : {own, Channels<double>{planes.data(), 2, 1, cells}}) {
        const auto weight = [&](Index j, Index k) {
            double squares = 0;
            for (Index c = 0; c < guide.count; ++c) {
                const double* channel = guide.data + c * guide.channel_stride;
                squares +=
                    std::pow(channel[j * guide.cell_stride] - channel[k * guide.cell_stride], 2);
            }
            return mask[k] * std::exp(-squares / (2 * sigma_range * sigma_range));
        };
        for (const double sigma : {1.0, 3.0}) {
            const nldiff::Stencil window = nldiff::gaussian(grid, sigma, 3);
            const Values norms = defining_sum(grid, window, false, weight);
            Values expected = levels;
            for (Index c = 0; c < colours; ++c) {
                const Values sums = defining_sum(grid, window, false, [&](Index j, Index k) {
                    return weight(j, k) * levels[k * stride + c];
                });
                for (Index j = 0; j < cells; ++j)
                    if (mask[j] != 0) expected[j * stride + c] = sums[j] / norms[j];
            }
            Values exact = levels;
            nldiff::joint_bilateral(grid, own, guide, sigma, sigma_range, exact.data(),
                                    {3, 0, 2, {}, mask.data()});
            require_close(exact, expected, 1e-12, "tol = 0");

            std::vector<std::uint8_t> fast = bytes;
            const Channels<std::uint8_t> image{bytes.data(), colours, stride};
            const nldiff::BilateralOptions options{3, 1e-3, 2, {}, mask.data()};
            if (guide.data == own.data) {
                nldiff::joint_bilateral(grid, image, image, sigma, sigma_range, fast.data(),
                                        options);
            } else {
                nldiff::joint_bilateral(grid, image, guide, sigma, sigma_range, fast.data(),
                                        options);
            }
            for (std::size_t j = 0; j < fast.size(); ++j)
                require(std::abs(fast[j] - expected[j]) <= 0.5 + 1e-3 * 255, "the default tol");
        }
    }
}

}  // namespace test
