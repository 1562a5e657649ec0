// w * 1: the sum of the weights with which each cell of the target sees its neighbours.
#pragma once

#include "nldiff/convolve/convolve.hpp"
#include "nldiff/detail/compensated_sum.hpp"

namespace nldiff::detail {

// The masses are found by the same method as the convolution, so that a flat field gives 0.
class NeighbourMass {
  public:
    NeighbourMass(const Stencil& stencil, const Field& field, const ConvolutionPlan& plan,
                  ConvolutionCache& cache, const Executor& executor)
        : target_(field.target) {
        const bool regular = !field.has_absent && (plan.error == 0 || plan.pyramid);
        if (regular && !plan.pyramid && stencil.is_separable()) {
            for (int a = 0; a < 3; ++a) factors_[a] = along_axis(stencil.factor(a), field, a);
            return;
        }
        const Index3& reach = plan.pyramid ? plan.pyramid->reach() : stencil.radius();
        for (int a = 0; a < 2; ++a) {
            // Without a mask, all the rows that see the whole stencil along an axis are alike.
            const Index radius = field.wraps[a] ? 0 : reach[a];
            for (Index i = target_.lo[a]; i < target_.hi[a]; ++i) {
                const bool repeats =
                    regular && i > std::max(target_.lo[a], radius) && i + radius < field.shape[a];
                places_[a].push_back(places_[a].empty() ? 0
                                                        : places_[a].back() + (repeats ? 0 : 1));
            }
        }
        rows_ =
            Buffer<double>((places_[0].back() + 1) * (places_[1].back() + 1) * target_.extent(2));
        Signal<double> signal;
        signal.produce = [&](const Segment& cells, double* row) {
            const auto one = [](const Vec<double>& u) { return zero_if_absent(u * 0.0 + 1.0); };
            map(row, cells.count, one, field.at(cells.z, cells.y, cells.x));
        };
        signal.consume = [&](const Segment& cells, const double* sums, double) {
            if (is_first_of_its_kind(0, cells.z) && is_first_of_its_kind(1, cells.y)) {
                std::copy_n(sums, cells.count, &rows_[place_of(cells)]);
            }
        };
        convolve(plan, stencil, field, signal, cache, executor);
    }

    // The masses of a segment are scale * values[0], scale * values[1], ...
    struct Row {
        double scale;
        const double* values;
    };

    Row operator()(const Segment& cells) const {
        if (rows_.size() > 0) return {1, &rows_[place_of(cells)]};
        return {factors_[0][cells.z - target_.lo[0]] * factors_[1][cells.y - target_.lo[1]],
                &factors_[2][cells.x - target_.lo[2]]};
    }

    std::size_t bytes() const { return (rows_.size() + factors_[2].size()) * sizeof(double); }

  private:
    static std::vector<double> along_axis(const std::vector<double>& weights, const Layout& layout,
                                          int axis) {
        std::vector<CompensatedSum> before(weights.size() + 1);
        for (std::size_t k = 0; k < weights.size(); ++k) {
            before[k + 1] = before[k];
            before[k + 1].add(weights[k]);
        }
        std::vector<double> mass(layout.target.extent(axis), before.back().value());
        for (Index i = 0; i < ssize(mass) && !layout.wraps[axis]; ++i) {
            // Weight k brings the cell `from - k` to this one.
            const Index from = layout.target.lo[axis] + i + ssize(weights) / 2;
            const Index first = std::max<Index>(from - layout.shape[axis] + 1, 0);
            const Index last = std::min(from + 1, ssize(weights));
            mass[i] = before[last].since(before[first]);
        }
        return mass;
    }

    bool is_first_of_its_kind(int axis, Index cell) const {
        const Index i = cell - target_.lo[axis];
        return i == 0 || places_[axis][i] != places_[axis][i - 1];
    }

    Index place_of(const Segment& cells) const {
        const Index row = places_[0][cells.z - target_.lo[0]] * (places_[1].back() + 1) +
                          places_[1][cells.y - target_.lo[1]];
        return row * target_.extent(2) + cells.x - target_.lo[2];
    }

    Region target_;
    std::array<std::vector<double>, 3> factors_;  // if the masses are an outer product
    Buffer<double> rows_;                         // otherwise, the rows that differ
    std::array<std::vector<Index>, 2> places_;    // which of those each z and each y has
};

}  // namespace nldiff::detail
