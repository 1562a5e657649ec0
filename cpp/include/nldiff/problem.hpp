// What an operator keeps from one evaluation to the next: its kernels, and its caches.
#pragma once

#include <sstream>
#include <string_view>

#include "nldiff/convolve/mass.hpp"
#include "nldiff/pairs/cell.hpp"

namespace nldiff {

/// Which algorithm an evaluation ran, and why.
using Report = std::string;

namespace detail {

template <class... Parts>
Report report(const Parts&... parts) {
    if constexpr ((std::is_convertible_v<Parts, std::string_view> && ...)) {
        // To set up a stream would be a good part of a small evaluation.
        Report text;
        (text.append(parts), ...);
        return text;
    } else {
        std::ostringstream text;
        text.imbue(std::locale::classic());
        text.precision(2);
        (text << ... << parts);
        return text.str();
    }
}

struct Problem {
    Problem(std::optional<Stencil> fitted, std::vector<Link> pair_links, RangeKernel range_kernel,
            bool use_shortcuts, bool is_closed)
        : convolution_kernel(std::move(fitted)),
          links(std::move(pair_links)),
          range(std::move(range_kernel)),
          shortcuts(use_shortcuts),
          closed(is_closed) {}

    std::optional<Stencil> convolution_kernel;
    std::vector<Link> links;  // of a pairwise kernel, which has no stencil
    RangeKernel range;
    bool shortcuts;
    bool closed;  // nothing flows out of the target

    mutable ConvolutionCache spectra;
    // Masses are kept by the error of their convolution, and by their kind.
    enum class Masses : std::uint8_t { plain, reflected, of_pyramid };
    mutable Cache<std::pair<double, Masses>, NeighbourMass> masses;
    // Whether the mask has a strait that a coarse grid would cross.
    enum class Strait : std::uint8_t { unknown, none, some };
    mutable std::atomic<Strait> strait{Strait::unknown};
    // These hold the extended field, and the sums of a float32 field.
    mutable Scratch<double> field_scratch, sum_scratch;
    // These hold the sum of low rank's slices, and their coarse grid.
    mutable Scratch<double> slice_scratch;
    mutable std::tuple<Scratch<float>, Scratch<double>> node_scratch;

    bool is_convolution() const { return convolution_kernel.has_value(); }
    bool is_uneven() const { return convolution_kernel && !convolution_kernel->is_even(); }

    const Stencil& stencil() const {
        if (convolution_kernel) return *convolution_kernel;
        throw std::invalid_argument(
            "this needs a convolution kernel, and Pairwise is none; use Ptw, RR or Auto");
    }
};

}  // namespace detail

}  // namespace nldiff
