// Bounds on the L1 error of a pair sum that rounds to single precision or drops small weights.
// They come from norms over all cells, so no rare value can escape them.
#pragma once

#include "nldiff/low_rank/limiter.hpp"

namespace nldiff::detail {

// For A = |s|^q with q > 1, norms are q-norms. Any other built-in A lies below a concave function
// of |s|, so 1-norms and Jensen's inequality serve.
//
// The difference of the field over an offset k is a sum of steps along the axes, so its norm is at
// most |k_z| step_z + |k_y| step_y + |k_x| step_x, with `step` the norm of the differences of
// adjacent cells. That is tight for a smooth field. For a rough one, twice the field's own norm is.
class FluxBounds {
  public:
    // `offset` is subtracted from the values before they are rounded.
    FluxBounds(const Problem& problem, const Field& field, double offset)
        : stencil_(&problem.stencil()),
          range_(&problem.range),
          power_(problem.range.is_degenerate() ? problem.range : RangeKernel::linear()),
          q_(power_.exponent()),
          cells_(static_cast<double>(volume(field.shape))),
          width_(field.range.width()) {
        if (field.has_absent) {
            measure(without_gaps(field).data(), field.shape, offset);
        } else {
            measure(field.values, field.shape, offset);
        }
    }

    // The relative error of a flux and of adding it to `terms` others.
    static double arithmetic_error(const RangeKernel& range, double terms) {
        // The polynomial of a general power loses q bits at its low end.
        const double of_flux = 4 + std::exp2(range.is_power() ? range.exponent() : 2);
        return (of_flux + summation_roundings(terms)) * single_round_off;
    }

    // The error of dropping the weights up to `negligible`.
    double of_dropping(double negligible) const { return gross_flux(moments(negligible)); }

    // The error of fluxes and sums in single precision, given exact differences.
    double of_arithmetic() const {
        // Each cell has two running sums, with half of its neighbours in each.
        const double terms = static_cast<double>(stencil_->size()) / 2;
        // Underflow may lose a whole weight, flux or product, or the last digits of a difference.
        constexpr double tiny = 8 * double{std::numeric_limits<float>::min()};
        const double underflow = 2 * terms * tiny * (1 + envelope(width_)) +
                                 2 * stencil_->total() * (tiny + envelope(tiny));
        return arithmetic_error(*range_, terms) * gross_flux(all_) + cells_ * underflow;
    }

    // The error of rounding the values. It holds for q >= 1, and for the Gaussian, whose slope is
    // at most 1. By Minkowski's inequality it is at most what the gross flux could gain.
    double of_rounded_values() const {
        const double shift = 2 * single_round_off * size_ * std::pow(all_.mass, 1 / q_);
        return std::pow(std::pow(all_.power, 1 / q_) + shift, q_) - all_.power;
    }

  private:
    // Sums over a set of offsets: of w, and of w times the bound on |differences|^q.
    struct Moments {
        double mass = 0;
        double power = 0;
    };

    // An increasing function that is at least |A|, and concave unless q > 1.
    double envelope(double s) const {
        return range_->is_power() ? std::pow(s, range_->exponent()) : std::min(s, range_->sigma());
    }

    // Bounds the sum of w |A(u_k - u_j)| over all cells and a set of offsets.
    double gross_flux(const Moments& sums) const {
        if (q_ > 1 || sums.mass == 0) return sums.power;
        const double weight = cells_ * sums.mass;
        return weight * envelope(sums.power / weight);
    }

    // A path of steps may cross absent cells. Any values would do there; those near the present
    // ones keep the bound tight. Cells that are still absent are out of everyone's reach.
    Buffer<double> without_gaps(const Field& field) const {
        const LocalRanges ranges(*stencil_, field);
        Buffer<double> filled(volume(field.shape));
        whole(field.shape).for_each_row([&](Index z, Index y) {
            ranges.for_each_part(z, y, 0, field.shape[2], [&](Index x, Index count, Interval near) {
                const Vec<double> middle(near.lo + near.width() / 2);
                map(
                    &filled[flat_index(field.shape, z, y, x)], count,
                    [&](auto u) { return xsimd::select(xsimd::isnan(u), middle, u); },
                    field.at(z, y, x));
            });
        });
        return filled;
    }

    void measure(const double* values, const Index3& shape, double offset) {
        const Index count = shape[2];
        const std::vector<double> offsets(count, offset);
        power_.visit<double>([&](const auto& power) {
            Vec<double> size(0);
            std::array<Vec<double>, 3> steps{0, 0, 0};
            const auto add = [&](Vec<double>& total, const double* a, const double* b, Index n) {
                Vec<double> sum(0);
                for (Index x = 0; x < n; x += lanes<double>) {
                    const Vec<double> s = load_first(a + x, n - x) - load_first(b + x, n - x);
                    sum += power(xsimd::abs(zero_if_absent(s)));
                }
                total += sum;
            };
            whole(shape).for_each_row([&](Index z, Index y) {
                const double* row = values + flat_index(shape, z, y, 0);
                add(size, row, offsets.data(), count);
                if (z > 0) add(steps[0], row, row - shape[1] * count, count);
                if (y > 0) add(steps[1], row, row - count, count);
                add(steps[2], row + 1, row, count - 1);
            });
            size_ = std::pow(xsimd::reduce_add(size), 1 / q_);
            for (int a = 0; a < 3; ++a) step_[a] = std::pow(xsimd::reduce_add(steps[a]), 1 / q_);
        });
        all_ = moments(infinity);
    }

    // The moments of the offsets whose weights are at most `largest`.
    Moments moments(double largest) const {
        const Index reach = stencil_->radius()[2];
        std::vector<double> norms(2 * reach + 1);
        const auto along = [&](int axis, Index k) {
            return step_[axis] * static_cast<double>(std::abs(k));
        };
        Moments sums;
        stencil_->offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -reach; dx <= reach; ++dx) {
                norms[reach + dx] = std::min(along(0, dz) + along(1, dy) + along(2, dx), 2 * size_);
            }
            power_.apply(norms.data(), ssize(norms));
            const Stencil::Row row = stencil_->row(dz, dy);
            for (Index dx = -reach; dx <= reach; ++dx) {
                const double weight = row.scale * row.centre[dx];
                if (weight > largest) continue;
                sums.mass += weight;
                sums.power += weight * norms[reach + dx];
            }
        });
        return sums;
    }

    const Stencil* stencil_;
    const RangeKernel* range_;
    RangeKernel power_;  // |s|^q
    double q_;
    double cells_;
    double width_;
    double size_ = 0;  // the norm of the values less the offset
    std::array<double, 3> step_{};
    Moments all_;
};

}  // namespace nldiff::detail
