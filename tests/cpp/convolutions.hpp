// Each method of convolution beside the defining sum, on random stencils and layouts.
#pragma once

#include "check.hpp"

namespace test {

using nldiff::Index3;
using nldiff::Stencil;
using Method = nldiff::detail::ConvolutionPlan::Method;

// A random field on one to three axes, each of which is closed, periodic, or holds a halo.
class RandomConvolution {
  public:
    RandomConvolution(unsigned seed, Index most_cells)
        : random_(seed), ndim_(1 + seed % 3), axes_(axes_of(ndim_)) {
        layout.shape = layout.target.hi = {1, 1, 1};
        for (const int a : axes_) {
            const Index cells = layout.shape[a] = layout.target.hi[a] = whole_number(1, most_cells);
            const Index kind = whole_number(0, 2);
            layout.wraps[a] = kind == 0;
            if (kind != 1) continue;
            layout.target.lo[a] = whole_number(0, cells / 3);
            layout.target.hi[a] -= whole_number(0, cells / 3);
        }
        values = signed_numbers(nldiff::detail::volume(layout.shape));
    }

    Index whole_number(Index least, Index most) {
        return std::uniform_int_distribution<Index>(least, most)(random_);
    }

    Values signed_numbers(Index count) {
        Values numbers(count);
        for (double& number : numbers) number = std::uniform_real_distribution<>(-1, 1)(random_);
        return numbers;
    }

    // Weights of both signs, with runs of zeros.
    Stencil dense(Index most_radius) {
        std::vector<Index> shape;
        shape.reserve(ndim_);
        for (const int a : axes_) shape.push_back(2 * radius(a, most_radius) + 1);
        Values weights = signed_numbers(nldiff::Grid(shape).size());
        const double sparsity = signed_numbers(1)[0];
        for (double& weight : weights) weight = std::abs(weight) < sparsity ? 0 : weight;
        return {shape, weights};
    }

    // Factors that are boxes or random, and are zero outside a random stretch.
    Stencil separable(Index most_radius) {
        std::vector<Values> factors;
        for (const int a : axes_) {
            Values& weights = factors.emplace_back(signed_numbers(2 * radius(a, most_radius) + 1));
            const Index size = nldiff::detail::ssize(weights);
            if (whole_number(0, 1) == 0) std::fill(weights.begin(), weights.end(), -0.25);
            const Index first = whole_number(0, 1) * whole_number(0, size - 1);
            const Index last = size - 1 - whole_number(0, 1) * whole_number(0, size - 1 - first);
            for (Index k = 0; k < size; ++k) weights[k] = k < first || k > last ? 0 : weights[k];
        }
        return Stencil::separable(factors);
    }

    Stencil shifted_gaussian(double sigma) {
        std::vector<Values> factors;
        const Values shifts = [&] {
            Values numbers = signed_numbers(static_cast<Index>(ndim_));
            for (double& number : numbers) number *= 4 * sigma;
            return numbers;
        }();
        for (const double shift : shifts) {
            const auto reach = static_cast<Index>(7 * sigma + std::abs(shift));
            Values& weights = factors.emplace_back();
            for (Index k = -reach; k <= reach; ++k) {
                const double t = (static_cast<double>(k) - shift) / sigma;
                weights.push_back(std::exp(-t * t / 2) / (2.5 * sigma));
            }
        }
        return Stencil::separable(factors, Values(ndim_, sigma), shifts)
            .fitted(layout.shape, {}, layout.wraps);
    }

    // The sum of w(x - y) u(y) at every `step`-th cell x of the target.
    Values defining_sum(const Stencil& stencil, Index step = 1) const {
        using namespace nldiff::detail;
        Values sums(layout.target.size());
        for (Index i = 0; i < ssize(sums); i += step) {
            const Index3 x = unflatten(layout.target.shape(), i);
            std::array<std::vector<std::pair<Index, Index>>, 3> seen;  // jumps, and their origins
            for (int a = 0; a < 3; ++a) {
                for (Index d = -stencil.radius()[a]; d <= stencil.radius()[a]; ++d) {
                    const Index y = layout.target.lo[a] + x[a] - d;
                    if (layout.wraps[a] || (y >= 0 && y < layout.shape[a])) {
                        seen[a].emplace_back(d, wrap(y, layout.shape[a]));
                    }
                }
            }
            for (const auto& [dz, z] : seen[0]) {
                for (const auto& [dy, y] : seen[1]) {
                    for (const auto& [dx, from] : seen[2]) {
                        sums[i] +=
                            stencil.at(dz, dy, dx) * values[flat_index(layout.shape, z, y, from)];
                    }
                }
            }
        }
        return sums;
    }

    // The field in every channel, with the sums of the last channel going to `sums`.
    nldiff::detail::Signal<double> signal(Index channels, Values& sums) const {
        using namespace nldiff::detail;
        sums.assign(layout.target.size(), std::nan(""));
        const auto produce = [this, channels](const Segment& row, double* to) {
            const Index first = flat_index(layout.shape, row.z, row.y, row.x);
            for (Index i = 0; i < row.count * channels; ++i)
                to[i] = values.at(first + i / channels);
        };
        const auto consume = [this, channels, &sums](const Segment& row, const double* from,
                                                     double) {
            for (Index i = 0; i < row.count; ++i) {
                sums.at(layout.target.offset(row.z, row.y, row.x + i)) =
                    from[(i + 1) * channels - 1];
            }
        };
        return {channels, produce, consume};
    }

    void check(const Stencil& stencil, Method method, double error, const std::string& what) const {
        using namespace nldiff::detail;
        const Values expected = defining_sum(stencil);
        for (const Index channels : {Index{1}, lanes<double>}) {
            std::array<Values, 2> sums;
            ConvolutionCache cache;
            for (const int run : {0, 1}) {
                convolve({method, 1e9, error}, stencil, layout, signal(channels, sums[run]), cache,
                         Executor(1 + 2 * run));
            }
            for (std::size_t i = 0; i < expected.size(); ++i) {
                require(std::abs(sums[0][i] - expected[i]) <=
                            (1e-14 + error) * stencil.absolute_total(),
                        report(what, ": ", sums[0][i], " for ", expected[i]));
            }
            require(sums[0] == sums[1], what + ": threads changed a bit");
        }
    }

    nldiff::detail::Layout layout;
    Values values;

  private:
    static std::vector<int> axes_of(std::size_t ndim) {
        return ndim == 1 ? std::vector{2} : ndim == 2 ? std::vector{0, 2} : std::vector{0, 1, 2};
    }

    Index radius(int axis, Index most) {
        const Index cells = layout.shape[axis];
        return whole_number(0, std::min(most, layout.wraps[axis] ? cells / 2 : cells + 2));
    }

    std::mt19937 random_;
    std::size_t ndim_;
    std::vector<int> axes_;
};

inline void convolutions_take_any_weights() {
    for (unsigned seed = 0; seed < 45; ++seed) {
        const std::string what = "seed " + std::to_string(seed);
        RandomConvolution example(seed, std::array<Index, 3>{300, 48, 14}[seed % 3]);
        const Stencil dense = example.dense(20);
        example.check(dense, Method::direct, 0, what + ", direct");
        example.check(dense, Method::fourier, 0, what + ", Fourier");
        example.check(example.separable(40), Method::separable, 0, what + ", separable");
        if (example.layout.shape[0] == 1 || example.layout.shape[2] == 1) continue;
        const Stencil gaussian =
            example.shifted_gaussian(1.5 * static_cast<double>(example.whole_number(1, 5)));
        example.check(gaussian, Method::coarse, seed % 2 == 0 ? 1e-4 : 2e-8, what + ", coarse");
    }
}

// Weights and values that fall by 20 to 100 decades from a random place, with random signs.
inline void tails_keep_their_relative_accuracy() {
    using namespace nldiff::detail;
    int refined = 0;
    for (unsigned seed = 0; seed < 24; ++seed) {
        RandomConvolution example(seed, std::array<Index, 3>{3000, 130, 24}[seed % 3]);
        const Layout& layout = example.layout;
        const double power = seed % 2 == 0 ? 0.5 : 1;
        const auto fall_off = [&](Values& numbers, const Index3& shape, const Index3& peak) {
            const auto longest = static_cast<double>(*std::max_element(shape.begin(), shape.end()));
            const auto decades = static_cast<double>(example.whole_number(20, 100));
            for (Index i = 0; i < ssize(numbers); ++i) {
                const Index3 d = difference(unflatten(shape, i), peak);
                const double distance = std::sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]);
                numbers[i] *= std::pow(10.0, -decades * std::pow(distance / longest, power));
            }
        };
        fall_off(example.values, layout.shape,
                 unflatten(layout.shape, example.whole_number(0, volume(layout.shape) - 1)));
        std::vector<Index> shape;
        Index3 radius{};
        for (int a = 0; a < 3; ++a) {
            radius[a] = layout.shape[a] / example.whole_number(2, 3);
            shape.push_back(2 * radius[a] + 1);
        }
        Values weights = example.signed_numbers(nldiff::Grid(shape).size());
        fall_off(weights, {shape[0], shape[1], shape[2]}, radius);
        if (seed % 4 < 2) std::copy_n(weights.begin(), weights.size() / 2, weights.rbegin());
        const Stencil stencil(shape, weights);

        std::array<Values, 2> sums;
        ConvolutionCache cache;
        for (Values& result : sums) {
            // The plan is made to look cheap, so that plain sums do not stand in for it.
            const std::string how =
                convolve_with_tails({Method::fourier, 0}, stencil, layout,
                                    example.signal(1, result), {}, cache, Executor());
            refined += how.find("tails") != std::string::npos ? 1 : 0;
        }
        require(sums[0] == sums[1], "kept spectra changed a bit");
        constexpr Index step = 23;  // All the defining sums would take a minute under a sanitizer.
        const Values expected = example.defining_sum(stencil, step);
        for (double& value : example.values) value = std::abs(value);
        const Values terms = example.defining_sum(stencil.magnitudes(), step);
        for (std::size_t i = 0; i < terms.size(); i += step) {
            require(std::abs(sums[0][i] - expected[i]) <= tail_accuracy * terms[i] + 1e-299,
                    report("seed ", seed, ": ", sums[0][i], " for ", expected[i]));
        }
    }
    require(refined >= 40, "too few of the examples had tails");
}

// Smaller grids take neither the pyramid nor the moments of LowRank's pieces.
inline void wide_gaussians_meet_their_tolerance() {
    using namespace nldiff;
    const Grid grid({100, 120}, {1, 1});
    const Values u = field(grid.size(), 0.001);
    for (const Boundary boundary : {Boundary::neumann, Boundary::periodic}) {
        const auto check = [&](double sigma, const RangeKernel& range, const Scheme& scheme) {
            const auto make = [&](const Scheme& chosen) {
                return Operator(grid, gaussian(grid, sigma), range, {chosen, {boundary}, 1, 3});
            };
            Values result(u.size());
            const std::string explanation = make(scheme).apply(u.data(), result.data());
            require_close(result, make(Ptw{})(u), 1e-3, explanation);
        };
        check(6, RangeKernel::linear(), Auto{1e-3});
        check(20, RangeKernel::p_laplacian(3), LowRank{1e-3});
    }
}

}  // namespace test
