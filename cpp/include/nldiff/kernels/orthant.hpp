// The weights at offsets that have no negative component. They determine a kernel that is even
// along every axis.
#pragma once

#include <sstream>

#include "nldiff/stencil.hpp"

namespace nldiff::detail::kernels {

inline constexpr double pi = 3.141592653589793;

using Point = std::array<double, 3>;

inline double squared_norm(const Point& z) { return z[0] * z[0] + z[1] * z[1] + z[2] * z[2]; }
inline double norm(const Point& z) { return std::sqrt(squared_norm(z)); }

inline double least(const std::vector<double>& values) {
    return *std::min_element(values.begin(), values.end());
}

// Which of the three internal axes a grid with `ndim` axes uses.
inline std::vector<int> used_axes(std::size_t ndim) {
    if (ndim == 1) return {2};
    return ndim == 2 ? std::vector<int>{0, 2} : std::vector<int>{0, 1, 2};
}

template <class... Parts>
std::invalid_argument bad_kernel(const Parts&... parts) {
    std::ostringstream text;
    (text << ... << parts);
    return std::invalid_argument(text.str());
}

// One value for each of `ndim` axes, from one for all or one for each.
template <class Value>
std::vector<Value> per_axis(const char* name, std::vector<Value> values, std::size_t ndim) {
    if (values.size() == 1) values.resize(ndim, Value{values.front()});
    if (values.size() == ndim) return values;
    throw bad_kernel(name, " has ", values.size(), " entries for ", ndim,
                     " axes; give one value, or one per axis");
}

// A number of cells as an integer. The limit keeps the conversion and later products in range.
inline Index whole_cells(double cells) {
    if (!(cells < 0x1p40)) throw std::length_error("the kernel spans over 2^40 cells; narrow it");
    return static_cast<Index>(cells);
}

struct Orthant {
    Orthant(std::size_t dimensions, const Index3& cells) : ndim(dimensions), shape(cells) {
        weights.resize(whole_cells(1.0 * shape[0] * shape[1] * shape[2]));
    }

    double& operator[](const Index3& k) { return weights[flat_index(shape, k[0], k[1], k[2])]; }

    // Calls visit(offset, weight) for every offset.
    template <class Visit>
    void for_each(const Visit& visit) {
        double* weight = weights.data();
        whole(shape).for_each_row([&](Index z, Index y) {
            for (Index x = 0; x < shape[2]; ++x) visit(Index3{z, y, x}, *weight++);
        });
    }

    // The offsets of the whole stencil.
    Region offsets() const {
        return whole({1, 1, 1}).grown({shape[0] - 1, shape[1] - 1, shape[2] - 1});
    }

    // The weights of the whole stencil, by reflection along every axis.
    std::vector<double> mirrored() const {
        std::vector<double> all;
        all.reserve(offsets().size());
        offsets().for_each_row([&](Index dz, Index dy) {
            const double* row = &weights[flat_index(shape, std::abs(dz), std::abs(dy), 0)];
            all.insert(all.end(), std::make_reverse_iterator(row + shape[2]),
                       std::make_reverse_iterator(row + 1));
            all.insert(all.end(), row, row + shape[2]);
        });
        return all;
    }

    // The stencil of `all`, which has a weight for each of offsets().
    Stencil stencil(std::vector<double> all) const {
        std::vector<Index> sizes;
        for (const int a : used_axes(ndim)) sizes.push_back(offsets().extent(a));
        return {sizes, std::move(all)};
    }

    Stencil stencil() const { return stencil(mirrored()); }

    std::size_t ndim;
    Index3 shape;
    std::vector<double> weights;
};

// How many offsets of the whole stencil are reflections of `k`, itself included.
inline double reflections(const Index3& k) {
    return (k[0] > 0 ? 2 : 1) * (k[1] > 0 ? 2 : 1) * (k[2] > 0 ? 2 : 1);
}

// A rectangular part of the orthant. It has no extent along unused axes.
struct Block {
    Point lo{};
    Point hi{};
};

// The cells of the orthant that a ball about the centre touches. Cells on an axis count by their
// half that lies in the orthant. Lengths are multiples of `unit`, which keeps powers in range.
struct BallCells {
    BallCells(const Grid& grid, double ball_radius) : axes(used_axes(grid.shape().size())) {
        constexpr double round_off = 1e-9;
        require_positive("radius", ball_radius);
        unit = std::min(least(grid.spacing()), 2 * ball_radius);
        radius = ball_radius / unit;
        for (std::size_t i = 0; i < axes.size(); ++i) {
            const double h = grid.spacing()[i];
            shape[axes[i]] = whole_cells(std::ceil(ball_radius / h + 0.5 - round_off));
            // Along an axis where the ball lies within one cell, only its own extent counts.
            width[axes[i]] = std::min(h, 2 * ball_radius) / unit;
        }
    }

    Orthant zeros() const { return {axes.size(), shape}; }
    double widest() const { return *std::max_element(width.begin(), width.end()); }

    Block block(const Index3& k) const {
        Block cell;
        for (int a = 0; a < 3; ++a) {
            cell.lo[a] = std::max(k[a] - 0.5, 0.0) * width[a];
            cell.hi[a] = (k[a] + 0.5) * width[a];
        }
        return cell;
    }

    // Turns integrals over the parts of cells in the orthant into integrals over whole cells.
    void complete(Orthant& parts) const {
        const double orthants = 1 << axes.size();
        parts.for_each([&](const Index3& k, double& part) { part *= orthants / reflections(k); });
    }

    // The ball of this radius lies within the central cell, whose narrowest width is 1.
    static constexpr double core_radius = 0.5;

    std::vector<int> axes;
    double unit = 1;
    double radius = 0;
    Index3 shape{1, 1, 1};
    Point width{};
};

}  // namespace nldiff::detail::kernels
