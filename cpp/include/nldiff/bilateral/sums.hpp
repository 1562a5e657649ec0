// What the two ways of computing the bilateral filter share, and the exact way.
#pragma once

#include "nldiff/detail/range_functors.hpp"
#include "nldiff/pairs/tiled.hpp"

namespace nldiff::detail {

template <class T>
struct Image {
    Layout layout;
    const T* values;  // `absent` where masked, as is the guide
    const T* guide;
    bool has_absent;
    double sigma_range;
};

// Sums w K (v_k - v_j) and w K, with K the bell of the guide's difference.
template <class T>
struct BilateralPair {
    static constexpr int arrays = 2;
    static constexpr int rows = many_registers ? 4 : 2;
    static constexpr double cycles = GaussianOf<T>::cycles + cost::bilateral::pair_extra;
    using Values = std::array<Vec<T>, 2>;  // guide and value

    BellOf<T> bell;

    template <bool gaps>
    NLDIFF_INLINE void add(const Vec<T>& weight, const Values& cell, const Values& neighbour,
                           Values& ours, Values& theirs) const {
        Vec<T> share = weight * bell(neighbour[0] - cell[0]);
        Vec<T> difference = neighbour[1] - cell[1];
        if constexpr (gaps) {
            share = xsimd::select(xsimd::isnan(difference), Vec<T>(0), share);
            difference = zero_if_absent(difference);
        }
        ours[0] = xsimd::fma(share, difference, ours[0]);
        theirs[0] = xsimd::fnma(share, difference, theirs[0]);
        ours[1] += share;
        theirs[1] += share;
    }
};

template <class T>
double exact_bilateral_cycles(const Stencil& stencil, const Layout& layout) {
    return pair_count(stencil, layout) * BilateralPair<T>::cycles / lanes<T> +
           cost::bilateral::exact_per_cell * static_cast<double>(volume(layout.shape));
}

template <class T>
void exact_bilateral(const Stencil& stencil, const Image<T>& image, T* out,
                     const Executor& executor) {
    const Index3& n = image.layout.shape;
    std::fill_n(out, volume(n), T(0));
    Buffer<T> norms(volume(n), static_cast<T>(stencil.at(0, 0, 0)));
    PairRows<T> rows;
    rows.read = [&](const Segment& cells, T* row, Index pitch) {
        const Index at = flat_index(n, cells.z, cells.y, cells.x);
        std::copy_n(image.guide + at, cells.count, row);
        std::copy_n(image.values + at, cells.count, row + pitch);
    };
    rows.add = [&](const Segment& cells, const T* row, Index pitch) {
        const Index at = flat_index(n, cells.z, cells.y, cells.x);
        add_scaled(out + at, T(1), row, cells.count);
        add_scaled(&norms[at], T(1), row + pitch, cells.count);
    };
    const BilateralPair<T> pair{BellOf<T>(image.sigma_range)};
    TiledPairSum<T, BilateralPair<T>>(stencil, image.layout, image.has_absent, pair)
        .run(rows, executor.for_cost(exact_bilateral_cycles<T>(stencil, image.layout)));
    map(
        out, volume(n), [](auto value, auto sum, auto norm) { return value + sum / norm; },
        image.values, out, norms.data());
}

// The filter at one cell.
template <class T>
T bilateral_at(const Stencil& stencil, const std::vector<T>& along_x, const Image<T>& image,
               Index i) {
    const Index3& n = image.layout.shape;
    const Index3 cell = unflatten(n, i);
    const Region around = single_cell(cell).grown(stencil.radius()).within(whole(n));
    const T* weights = &along_x[stencil.radius()[2] + around.lo[2] - cell[2]];
    const BilateralPair<T> pair{BellOf<T>(image.sigma_range)};
    using Values = typename BilateralPair<T>::Values;
    const Values own{Vec<T>(image.guide[i]), Vec<T>(image.values[i])};
    Values sums{Vec<T>(0), Vec<T>(0)};
    Values unused = sums;
    around.for_each_row([&](Index z, Index y) {
        const auto scale = static_cast<T>(stencil.row(z - cell[0], y - cell[1]).scale);
        const Index row = flat_index(n, z, y, around.lo[2]);
        for (Index x = 0, left = around.extent(2); left > 0; x += lanes<T>, left -= lanes<T>) {
            const Values neighbour{load_first(image.guide + row + x, left),
                                   load_first(image.values + row + x, left, absent<T>)};
            pair.template add<true>(scale * load_first(weights + x, left), own, neighbour, sums,
                                    unused);
        }
    });
    return image.values[i] + xsimd::reduce_add(sums[0]) / xsimd::reduce_add(sums[1]);
}

}  // namespace nldiff::detail
