// The exact sum at single cells.
#pragma once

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
        const Region around =
            single_cell(cell).grown(stencil_->radius()).within(whole(field_->shape));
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
        range_->visit<double>([&](const auto& a) {
            Vec<double> sum(0);
            for_each_row([&](const double* values, const Stencil::Row& weights) {
                const Vec<double> own(value);
                Vec<double> row(0);
                Index x = 0;
                for (; !field_->has_absent && x + 2 * lanes<double> <= count;
                     x += 2 * lanes<double>) {
                    const Index next = x + lanes<double>;
                    row += xsimd::fma(load(weights.centre + x), a(load(values + x) - own),
                                      load(weights.centre + next) * a(load(values + next) - own));
                }
                for (; x + lanes<double> <= count; x += lanes<double>) {
                    row = xsimd::fma(load(weights.centre + x),
                                     a(zero_if_absent(load(values + x) - own)), row);
                }
                const Vec<double> rest =
                    zero_if_absent(load_first(values + x, count - x, value) - own);
                row = xsimd::fma(load_first(weights.centre + x, count - x), a(rest), row);
                sum = xsimd::fma(row, Vec<double>(weights.scale), sum);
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
