// The paper's baseline: the three schemes as they are defined, in plain scalar loops, with a
// Neumann boundary. Nothing here is tuned; it exists to be timed and compared against.
#pragma once

#include <pocketfft_hdronly.h>

#include <complex>

#include "nldiff/operator.hpp"

namespace nldiff::detail {

class LiteralOperator {
  public:
    using Range = std::function<double(double)>;
    using Values = std::vector<double>;

    // An empty `range` is the identity, written in place as the paper does.
    LiteralOperator(const Grid& grid, const Stencil& stencil, Range range, const Scheme& scheme)
        : cells_(to_three_axes<Index>(grid.shape(), 1)),
          stencil_(weights_under(scheme, stencil).fitted(cells_, {true, true, true}, {})),
          range_(std::move(range)),
          scheme_(scheme) {
        if (std::holds_alternative<Auto>(scheme) || std::holds_alternative<LowRank>(scheme)) {
            throw std::invalid_argument("only Ptw, RR and FFT have a literal form");
        }
        if (!stencil.is_even()) {
            throw std::invalid_argument(
                "the kernel is uneven, and the literal schemes are defined for even ones; use an "
                "Operator with a linear A");
        }
    }

    Index size() const { return volume(cells_); }

    static Range power(double p) {
        return [p](double s) { return s == 0 ? 0 : std::pow(std::abs(s), p - 2) * s; };
    }

    static Range gaussian(double sigma) {
        return [sigma](double s) { return s * std::exp(-s * s / (2 * sigma * sigma)); };
    }

    Values operator()(const Values& u, const Executor& executor = Executor()) const {
        if (const RR* scheme = std::get_if<RR>(&scheme_)) return rearranged(*scheme, u, executor);
        if (const FFT* scheme = std::get_if<FFT>(&scheme_)) return sliced(*scheme, u, executor);
        return pointwise(u, executor);
    }

  private:
    double a(double s) const { return range_ ? range_(s) : s; }

    // Calls visit(k, weight) for each neighbour of cell j.
    template <class Visit>
    void for_each_neighbour(Index j, Pacer& pacer, const Visit& visit) const {
        const Index3 cell = unflatten(cells_, j);
        const Region around = single_cell(cell).grown(stencil_.radius()).within(whole(cells_));
        around.for_each_row([&](Index z, Index y) {
            const Stencil::Row row = stencil_.row(z - cell[0], y - cell[1]);
            for (Index x = around.lo[2]; x < around.hi[2]; ++x) {
                visit(flat_index(cells_, z, y, x), row.scale * row.centre[x - cell[2]]);
            }
        });
        pacer.add(around.size());
    }

    template <class Quantising>
    static Ladder ladder_for(const Quantising& scheme, const Values& u) {
        Field field;
        field.range = field.agreed_range = survey(u.data(), ssize(u)).range;
        return Ladder::over(scheme.span, field, scheme.levels).value_or(Ladder{u[0], 1});
    }

    // The numbers of the lowest and the highest level that can be in use.
    static std::pair<Index, Index> levels_around(const Ladder& ladder, const Values& u) {
        const Interval range = survey(u.data(), ssize(u)).range;
        const Interval numbers{std::floor(ladder.position(range.lo)),
                               std::ceil(ladder.position(range.hi))};
        if (!(std::max(-numbers.lo, numbers.hi) < 1e7)) {
            throw std::overflow_error("the literal schemes take at most 1e7 levels; use fewer");
        }
        return {static_cast<Index>(numbers.lo), static_cast<Index>(numbers.hi)};
    }

    Values pointwise(const Values& u, const Executor& executor) const {
        Values out(u.size());
        Pacer pacer(executor);
        for (Index j = 0; j < ssize(u); ++j) {
            double total = 0;
            for_each_neighbour(j, pacer, [&](Index k, double w) { total += w * a(u[k] - u[j]); });
            out[j] = total;
        }
        return out;
    }

    Values rearranged(const RR& scheme, const Values& u, const Executor& executor) const {
        const Ladder ladder = ladder_for(scheme, u);
        const auto [lowest, highest] = levels_around(ladder, u);
        const Index count = highest - lowest + 1;
        std::vector<Index> level(u.size());
        for (Index j = 0; j < ssize(u); ++j)
            level[j] = static_cast<Index>(ladder.nearest(u[j])) - lowest;
        Values table(2 * count);
        for (Index i = 0; i < 2 * count; ++i)
            table[i] = a(ladder.step * static_cast<double>(i - count));
        Values out(u.size());
        Values measure(count);
        Pacer pacer(executor);
        for (Index j = 0; j < ssize(u); ++j) {
            std::fill(measure.begin(), measure.end(), 0.0);
            for_each_neighbour(j, pacer, [&](Index k, double w) { measure[level[k]] += w; });
            double total = 0;
            for (Index i = 0; i < count; ++i) total += table[count + i - level[j]] * measure[i];
            out[j] = total;
            pacer.add(count);
        }
        return out;
    }

    using Complex = std::complex<double>;

    static void transform(std::vector<Complex>& values, const Index3& n, bool forward) {
        constexpr Index size = sizeof(Complex);
        const pocketfft::stride_t strides{n[1] * n[2] * size, n[2] * size, size};
        pocketfft::shape_t axes{2};
        for (const int axis : {1, 0}) {
            if (n[axis] > 1) axes.push_back(axis);
        }
        const double scale = forward ? 1 : 1 / static_cast<double>(volume(n));
        pocketfft::c2c(pocketfft::shape_t(n.begin(), n.end()), strides, strides, axes, forward,
                       values.data(), values.data(), scale);
    }

    Values sliced(const FFT& scheme, const Values& u, const Executor& executor) const {
        const Index3& r = stencil_.radius();
        Index3 n{};
        for (int axis = 0; axis < 3; ++axis)
            n[axis] = padded_length(cells_[axis] + r[axis], scheme.padding);
        std::vector<Complex> kernel(volume(n));
        stencil_.offsets().for_each_row([&](Index dz, Index dy) {
            for (Index dx = -r[2]; dx <= r[2]; ++dx) {
                kernel[flat_index(n, wrap(dz, n[0]), wrap(dy, n[1]), wrap(dx, n[2]))] =
                    stencil_.at(dz, dy, dx);
            }
        });
        transform(kernel, n, true);
        const auto for_each_cell = [&](const auto& visit) {
            whole(cells_).for_each_row([&](Index z, Index y) {
                for (Index x = 0; x < cells_[2]; ++x)
                    visit(flat_index(cells_, z, y, x), flat_index(n, z, y, x));
            });
        };
        const Ladder ladder = ladder_for(scheme, u);
        const auto [lowest, highest] = levels_around(ladder, u);
        Values out(u.size());
        for (Index i = lowest; i <= highest; ++i) {
            executor.checkpoint();
            const auto number = static_cast<double>(i);
            std::vector<Complex> slice(volume(n));
            for_each_cell(
                [&](Index j, Index padded) { slice[padded] = a(u[j] - ladder.level(number)); });
            transform(slice, n, true);
            for (Index k = 0; k < ssize(slice); ++k) slice[k] *= kernel[k].real();
            transform(slice, n, false);
            for_each_cell([&](Index j, Index padded) {
                const double position =
                    scheme.interpolate ? ladder.position(u[j]) : ladder.nearest(u[j]);
                out[j] += std::max(1 - std::abs(position - number), 0.0) * slice[padded].real();
            });
        }
        return out;
    }

    Index3 cells_;
    Stencil stencil_;
    Range range_;
    Scheme scheme_;
};

}  // namespace nldiff::detail
