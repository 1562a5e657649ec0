// The exact sum at single cells.
#pragma once

#include <numeric>

#include "nldiff/pairs/batched.hpp"

namespace nldiff::detail {

// The sum of w A(u_k - value) around one cell after another.
class CellSum {
  public:
    CellSum(const Stencil& stencil, const Field& field, const RangeKernel& range)
        : stencil_(&stencil), field_(&field), range_(&range), function_(batch_of(range)) {
        if (!range.is_vectorised()) batch_.emplace(function_, false, stencil.shape()[2]);
    }
    CellSum(const CellSum&) = delete;
    CellSum& operator=(const CellSum&) = delete;

    static double cycles(const Stencil& stencil, const Layout& layout, const RangeKernel& range) {
        double rows = 1;
        double cells = 1;
        for (int a = 0; a < 3; ++a) {
            const auto n = static_cast<double>(layout.shape[a]);
            const double r = std::min(static_cast<double>(stencil.radius()[a]), n - 1);
            rows *= cells;
            cells = 2 * r + 1 - r * (r + 1) / n;
        }
        const double per_pair = range.cycles<double>() + cost::cell_sum::per_vector / lanes<double>;
        return cost::cell_sum::setup + rows * (cost::cell_sum::per_row + cells * per_pair);
    }

    double operator()(const Index3& cell, double value) {
        return (*this)(cell, value, whole(field_->shape));
    }

    // The part of that sum from the neighbours in a region of the field.
    double operator()(const Index3& cell, double value, const Region& among) {
        const Region around = single_cell(cell).grown(stencil_->radius()).within(among);
        if (around.empty()) return 0;
        const Index count = around.extent(2);
        // visit(values, weights) for each row of neighbours.
        const auto for_each_row = [&](const auto& visit) {
            around.for_each_row([&](Index z, Index y) {
                Stencil::Row weights = stencil_->row(z - cell[0], y - cell[1]);
                weights.centre += around.lo[2] - cell[2];
                visit(field_->at(z, y, around.lo[2]), weights);
            });
        };
        double total = 0;
        if (batch_) {
            const auto use = [&](const Stencil::Row& weights, const double* fluxes, Index) {
                total += weights.scale * dot(weights.centre, fluxes, count);
            };
            for_each_row([&](const double* values, const Stencil::Row& weights) {
                batch_->add(
                    values, count, [=](Index, Index) { return Vec<double>(value); }, weights, use);
            });
            batch_->flush(use);
            return total;
        }
        // A row ends with the vector of its last cells, less those that are summed already.
        constexpr Index width = lanes<double>;
        const Index covered = count / width * width;
        const Index last = std::max<Index>(count - width, 0);
        std::array<double, width> places{};
        std::iota(places.begin(), places.end(), static_cast<double>(last));
        const auto is_new = load(places.data()) >= Vec<double>(static_cast<double>(covered));
        range_->visit<double>([&](const auto& a) {
            const Vec<double> own(value);
            const Index unmasked = field_->has_absent ? 0 : count;
            Vec<double> sum(0);
            for_each_row([&](const double* values, const Stencil::Row& weights) NLDIFF_INLINE {
                const Vec<double> rest =
                    xsimd::select(is_new, load_first(values + last, count, value), own);
                Vec<double> even =
                    load_first(weights.centre + last, count) * a(zero_if_absent(rest - own));
                Vec<double> odd(0);
                Index x = 0;
                for (; x + 2 * width <= unmasked; x += 2 * width) {
                    even = xsimd::fma(load(weights.centre + x), a(load(values + x) - own), even);
                    odd = xsimd::fma(load(weights.centre + x + width),
                                     a(load(values + x + width) - own), odd);
                }
                for (; x < covered; x += width) {
                    odd = xsimd::fma(load(weights.centre + x),
                                     a(zero_if_absent(load(values + x) - own)), odd);
                }
                sum = xsimd::fma(even + odd, Vec<double>(weights.scale), sum);
            });
            total = xsimd::reduce_add(sum);
        });
        return total;
    }

  private:
    const Stencil* stencil_;
    const Field* field_;
    const RangeKernel* range_;
    RangeKernel::Batch function_;
    std::optional<DifferenceBatch<Stencil::Row>> batch_;
};

}  // namespace nldiff::detail
