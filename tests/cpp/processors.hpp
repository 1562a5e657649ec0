// What is done in another way on each processor or system, through the public interface.
#pragma once

#include "check.hpp"

namespace test {

inline void subnormals_are_zero_inside_loops_alone() {
    const auto flushes = [] {
        // These are volatile, or the compiler would do the arithmetic.
        volatile double least_normal = std::numeric_limits<double>::min();
        volatile double subnormal = 0x1p-1030;
        volatile double half = least_normal / 2;
        const double result = half;
        std::uint64_t bits = 0;
        std::memcpy(&bits, &result, sizeof bits);
        return int{bits == 0} + int{subnormal * 0x1p100 == 0};  // for results and for operands
    };
    for (const int threads : {1, 3}) {
        std::vector<int> found(8);
        nldiff::detail::Executor(threads).for_each(8, [&](Index i) { found[i] = flushes(); });
        require(found == std::vector<int>(8, 2), "a loop has kept a subnormal number");
        require(flushes() == 0, "the caller's mode has changed");
    }
    const nldiff::Operator op(nldiff::Grid({2}), nldiff::Stencil({3}, {1, 0, 1}),
                              nldiff::RangeKernel::p_laplacian(3), {nldiff::Ptw{}});
    require(op(Values{0, 1e-160}) == Values{0, 0}, "a subnormal flux");
}

// A cell of value -s between two zeros gains 2 A(s).
template <class T>
void check_power(double p, double tol) {
    constexpr Index samples = 1500;
    const double octaves = 0.9 * std::numeric_limits<T>::max_exponent / std::max(p - 1, 1.0);
    std::vector<T> u(2 * samples + 1);
    for (Index k = 0; k < samples; ++k) {
        const double share = 2 * static_cast<double>(k) / samples - 1;
        u[2 * k + 1] = static_cast<T>(-std::exp2(octaves * share));
    }
    const nldiff::Operator op(nldiff::Grid({2 * samples + 1}), nldiff::Stencil({3}, {1, 0, 1}),
                              nldiff::RangeKernel::p_laplacian(p), {nldiff::Ptw{}});
    const std::vector<T> result = op(u);
    for (Index j = 1; j < 2 * samples; j += 2) {
        require_close(Values{result[j]}, {2 * std::pow(-double{u[j]}, p - 1)}, tol,
                      nldiff::detail::report("p = ", p, " at ", u[j]));
    }
}

inline void powers_keep_their_digits() {
    for (const double p : {1.01, 1.3, 2.7, 4.2, 6.9, 7.0}) {
        check_power<double>(p, p < 3 ? 2e-15 : 2e-14);
        check_power<float>(p, 1e-5);
    }
}

// Next to the large weights, a plain running sum would lose all the small ones.
inline void masses_keep_their_digits() {
    nldiff::detail::CompensatedSum sum;
    sum.add(1);
    const nldiff::detail::CompensatedSum first = sum;
    for (int k = 0; k < 1 << 10; ++k) sum.add(0x1p-60);
    require(sum.value() == 1 + 0x1p-50 && sum.since(first) == 0x1p-50, "small terms are lost");
}

// The forms of A in single precision, from tables and from ranks have code for each instruction
// set.
inline void cheaper_forms_meet_their_tolerance() {
    const nldiff::Grid grid({45, 70}, {1, 1});
    const Values u = field(grid.size());
    for (const nldiff::Stencil& stencil : {nldiff::ball(grid, 6), nldiff::box(grid, 9)}) {
        for (const double p : {1.0, 1.3, 1.5, 2.6}) {
            const auto range = nldiff::RangeKernel::p_laplacian(p);
            const Values exact = nldiff::Operator(grid, stencil, range, {nldiff::Ptw{}})(u);
            for (const double tol : {1e-3, 1e-6}) {
                require_close(nldiff::Operator(grid, stencil, range, {nldiff::Auto{tol}})(u), exact,
                              tol, nldiff::detail::report("p = ", p, ", tol = ", tol));
            }
        }
    }
}

// Small windows on bytes are summed in 16-bit integers where the processor can. Elsewhere a
// weight comes from a conversion to an integer, which overflows next to a cell outside the mask.
inline void bytes_are_filtered_within_the_tolerance() {
    const nldiff::Grid grid({20, 75}, {1, 1});
    constexpr double sigma_range = 25;
    std::vector<std::uint8_t> mask(grid.size(), 1);
    for (std::size_t j = 0; j < mask.size(); j += 7) mask[j] = 0;
    for (const Index channels : {1, 3}) {
        const Values u = field(grid.size() * channels, 0.2);
        std::vector<std::uint8_t> image(u.size());
        for (std::size_t j = 0; j < u.size(); ++j)
            image[j] = static_cast<std::uint8_t>(128 + 100 * u[j]);
        const Values levels(image.begin(), image.end());
        const auto [least, most] = std::minmax_element(levels.begin(), levels.end());
        for (const auto& [sigma, masked] :
             {std::pair{0.7, false}, {1.0, true}, {2.0, false}, {8.0, false}, {8.0, true}}) {
            nldiff::BilateralOptions options{3, 0};
            if (masked) options.mask = mask.data();
            Values exact(u.size());
            const nldiff::Channels<double> reals{levels.data(), channels};
            nldiff::joint_bilateral(grid, reals, reals, sigma, sigma_range, exact.data(), options);
            options.tol = 1e-3;
            std::vector<std::uint8_t> fast(u.size());
            const nldiff::Channels<std::uint8_t> bytes{image.data(), channels};
            nldiff::joint_bilateral(grid, bytes, bytes, sigma, sigma_range, fast.data(), options);
            // What lies beyond the rounding to whole levels.
            double squares = 0;
            for (std::size_t j = 0; j < u.size(); ++j)
                squares += std::pow(std::max(std::abs(fast[j] - exact[j]) - 0.5, 0.0), 2);
            require(std::sqrt(squares / static_cast<double>(u.size())) <=
                        options.tol * (*most - *least),
                    nldiff::detail::report(channels, " channels, sigma = ", sigma));
        }
    }
}

}  // namespace test
