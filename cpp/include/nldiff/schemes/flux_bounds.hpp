// Bounds on the L1 error of a pair sum that rounds to single precision.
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
    FluxBounds(const Problem& problem, const Field& field, double offset, const Executor& executor)
        : stencil_(&problem.stencil()),
          range_(&problem.range),
          power_(problem.range.is_degenerate() ? problem.range : RangeKernel::linear()),
          q_(power_.exponent()),
          cells_(static_cast<double>(volume(field.shape))) {
        if (field.has_absent) {
            measure(without_gaps(field).data(), field, offset, executor);
        } else {
            measure(field.values, field, offset, executor);
        }
    }

    // The error of the fluxes and of their sums in single precision, given exact differences, as a
    // share of the gross flux.
    static double arithmetic_error(const RangeKernel& range, const Stencil& stencil) {
        // The difference, the weight and the products are rounded. A power q multiplies the
        // difference's error by q.
        double of_flux = 4 + 2 * (range.is_power() ? range.exponent() : 2);
        // A general power's polynomial and tables add theirs, and it loses q - 1 bits at its low
        // end.
        constexpr double of_general_power = 8;
        if (range.is_general_power()) of_flux += of_general_power + std::exp2(range.exponent() - 1);
        // Each cell has two running sums, with half of its neighbours in each.
        const double terms = static_cast<double>(stencil.size()) / 2;
        return (of_flux + summation_roundings(terms)) * single_round_off;
    }

    // The error at one cell from weights, fluxes and products that are too small to be held.
    static double underflow(const RangeKernel& range, const Stencil& stencil, double width) {
        constexpr double tiny = 8 * double{std::numeric_limits<float>::min()};
        // Values may have been scaled down, but by less than twice the width.
        const double unit = 1 + envelope(range, 2 * width);
        const double least_flux =
            range.is_general_power() && range.exponent() >= 1
                ? ShortPowerOf<false>::least_resolved * envelope(range, 2 * width)
                : tiny;
        return static_cast<double>(stencil.size()) * tiny * unit + 2 * stencil.total() * least_flux;
    }

    // Bounds the sum of w |A(u_k - u_j)| over all cells and their neighbours.
    double gross_flux() const {
        if (q_ > 1 || all_.mass == 0) return all_.power;
        const double weight = cells_ * all_.mass;
        return weight * envelope(*range_, all_.power / weight);
    }

    // The error of rounding the values. It holds for q >= 1, and for the Gaussian, whose slope is
    // at most 1. By Minkowski's inequality it is at most what each offset's gross flux could gain.
    double of_rounded_values() const { return q_ * shift() * all_.slope; }

  private:
    // Sums over the offsets, with n the bound on the norm of the differences.
    struct Moments {
        double mass = 0;   // of w
        double power = 0;  // of w n^q
        double slope = 0;  // of w n^(q - 1)
    };

    // The most that rounding the values changes the norm of their differences.
    double shift() const { return 2 * single_round_off * size_; }

    // An increasing function that is at least |A|, and concave unless q > 1.
    static double envelope(const RangeKernel& range, double s) {
        return range.is_power() ? std::pow(s, range.exponent()) : std::min(s, range.sigma());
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

    // Bounds the sum of |s|^q over the differences that it is given. To spare most of the powers,
    // each lane takes a few differences together: their sum, times the largest to the power q - 1.
    class PowerSum {
      public:
        PowerSum(const RangeKernel& power, bool has_gaps)
            : power_(&power), is_plain_square_(power.exponent() == 2 && !has_gaps) {}

        // Adds a[i] - b[i * step] for i < count, where `step` is 0 or 1.
        template <Index step>
        void add(const double* a, const double* b, Index count) {
            constexpr Index group = 8 * lanes<double>;
            const auto other = [&](Index i) { return step == 0 ? Vec<double>(*b) : load(b + i); };
            Index x = 0;
            if (is_plain_square_) {
                constexpr int chains = 4;
                std::array<Vec<double>, chains> sums{0, 0, 0, 0};
                for (; x + chains * lanes<double> <= count; x += chains * lanes<double>) {
                    NLDIFF_UNROLL
                    for (int k = 0; k < chains; ++k) {
                        const Index i = x + k * lanes<double>;
                        const Vec<double> s = load(a + i) - other(i);
                        sums[k] = xsimd::fma(s, s, sums[k]);
                    }
                }
                total_ += xsimd::reduce_add((sums[0] + sums[1]) + (sums[2] + sums[3]));
            }
            for (; x < count; x += group) {
                Vec<double> sum(0);
                Vec<double> largest(0);
                const auto include = [&](const Vec<double>& difference) NLDIFF_INLINE {
                    const Vec<double> size = xsimd::abs(zero_if_absent(difference));
                    sum += size;
                    largest = xsimd::max(largest, size);
                };
                const Index end = std::min(x + group, count);
                Index i = x;
                for (; i + lanes<double> <= end; i += lanes<double>)
                    include(load(a + i) - other(i));
                if (i < end) {
                    include(load_first(a + i, end - i, absent<double>) -
                            (step == 0 ? Vec<double>(*b) : load_first(b + i, end - i)));
                }
                store(&largest_[used_], largest);
                store(&counts_[used_], zero_if_absent(sum / largest));
                used_ += lanes<double>;
                if (used_ == capacity) total();
            }
        }

        double total() {
            power_->apply(largest_.data(), used_);
            total_ += dot(largest_.data(), counts_.data(), used_);
            used_ = 0;
            return total_;
        }

      private:
        static constexpr Index capacity = 128;

        const RangeKernel* power_;
        bool is_plain_square_;  // A sum of squares is cheaper still, and exact.
        std::array<double, capacity> largest_{}, counts_{};
        Index used_ = 0;
        double total_ = 0;
    };

    void measure(const double* values, const Field& field, double offset,
                 const Executor& executor) {
        const Index3& shape = field.shape;
        const Tiling parts(
            whole(shape), {ceil_div(Executor::part_size, shape[1] * shape[2]), shape[1], shape[2]});
        std::vector<std::array<double, 4>> totals(parts.size());  // the steps, and then the size
        executor.for_each(parts.size(), [&](Index i) {
            const PowerSum empty(power_, field.has_absent);
            std::array sums{empty, empty, empty, empty};
            const Index count = shape[2];
            parts[i].for_each_row([&](Index z, Index y) {
                const double* row = values + flat_index(shape, z, y, 0);
                if (z > 0) sums[0].add<1>(row, row - shape[1] * count, count);
                if (y > 0) sums[1].add<1>(row, row - count, count);
                sums[2].add<1>(row + 1, row, count - 1);
                sums[3].add<0>(row, &offset, count);
            });
            for (int k = 0; k < 4; ++k) totals[i][k] = sums[k].total();
        });
        for (int k = 0; k < 4; ++k) {
            double total = 0;
            for (const auto& part : totals) total += part[k];
            (k < 3 ? step_[k] : size_) = std::pow(total, 1 / q_);
        }
        all_ = moments();
    }

    Moments moments() const {
        const Index reach = stencil_->radius()[2];
        std::vector<double> norms(2 * reach + 1);
        std::vector<double> powers(norms.size());
        const auto along = [&](int axis, Index k) {
            return step_[axis] * static_cast<double>(std::abs(k));
        };
        Moments sums;
        stencil_->offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -reach; dx <= reach; ++dx) {
                norms[reach + dx] =
                    std::min(along(0, dz) + along(1, dy) + along(2, dx), 2 * size_) + shift();
            }
            powers = norms;
            power_.apply(powers.data(), ssize(powers));
            const Stencil::Row row = stencil_->row(dz, dy);
            for (Index dx = -reach; dx <= reach; ++dx) {
                if (dz == 0 && dy == 0 && dx == 0) continue;
                const double weight = row.scale * row.centre[dx];
                sums.mass += weight;
                sums.power += weight * powers[reach + dx];
                sums.slope += weight * powers[reach + dx] / norms[reach + dx];
            }
        });
        return sums;
    }

    const Stencil* stencil_;
    const RangeKernel* range_;
    RangeKernel power_;  // |s|^q
    double q_;
    double cells_;
    double size_ = 0;  // the norm of the values less the offset
    std::array<double, 3> step_{};
    Moments all_;
};

}  // namespace nldiff::detail
