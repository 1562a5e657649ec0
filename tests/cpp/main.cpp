// The headers alone, in one file since each would compile all of them. Run it under sanitizers.
#include <future>

#include "check.hpp"
#include "colours.hpp"
#include "convolutions.hpp"
#include "kernels.hpp"
#include "nldiff/literal.hpp"
#include "planted_errors.hpp"
#include "processors.hpp"

namespace test {

namespace {

using namespace nldiff;

double square(double s) { return std::abs(s) * s; }

Grid unit_cells(const std::vector<Index>& shape) { return Grid(shape, Values(shape.size(), 1)); }

Options options(const Scheme& scheme, bool periodic = false, bool shortcuts = true,
                int threads = 3) {
    return {scheme, {periodic ? Boundary::periodic : Boundary::neumann}, 1, threads, shortcuts};
}

// Separable, box-like, and neither.
std::vector<Stencil> stencils(const Grid& grid, double width) {
    const std::vector<Index> shape(grid.shape().size(), 2 * static_cast<Index>(width) + 1);
    Values weights = field(Grid(shape).size());
    for (std::size_t k = 0; k <= weights.size() / 2; ++k) {
        weights[weights.size() - 1 - k] = weights[k] = std::abs(weights[k]);
    }
    return {gaussian(grid, width / 3, 3), box(grid, width + 0.3), Stencil(shape, weights)};
}

template <class Check>
void for_each_case(const Check& check) {
    const std::vector<std::pair<std::vector<Index>, double>> cases{
        {{1}, 2},     {{3}, 5},      {{201}, 30},    {{1, 9}, 2},
        {{17, 1}, 2}, {{13, 27}, 2}, {{12, 13}, 11}, {{3, 5, 11}, 1}};
    for (const auto& [shape, width] : cases) {
        const Grid grid = unit_cells(shape);
        for (const Stencil& stencil : stencils(grid, width))
            check(grid, stencil, field(grid.size()));
    }
}

void stencils_know_what_they_are() {
    const Stencil wind({5}, {1, 2, -4, 8, 16});
    require(!wind.is_even() && !wind.is_non_negative(), "an uneven, signed stencil");
    require(wind.total() == 23 && wind.absolute_total() == 31, "the totals");
    require(wind.reflected().at(0, 0, 1) == 2, "the reflection");
    const Stencil three = wind.fitted({1, 1, 3}, {}, {true, true, true});
    require(three.at(0, 0, -1) == 18 && three.at(0, 0, 1) == 9, "an odd period");
    const Stencil two = wind.fitted({1, 1, 2}, {}, {true, true, true});
    require(two.at(0, 0, 0) == 13 && two.at(0, 0, 1) == 5 && two.is_even(), "an even period");
    const Stencil product = Stencil::separable({{1, 2, 1}, {3, 0, 1}});
    require(!product.is_even() && product.is_non_negative(), "an uneven product");
    require(product.reflected().at(1, 0, 1) == 3, "a product's reflection");
}

void exact_schemes_equal_the_defining_sum() {
    for_each_case([](const Grid& grid, const Stencil& stencil, const Values& u) {
        for (const bool periodic : {false, true}) {
            const Values linear = defining_sum(grid, stencil, periodic,
                                               [&](Index j, Index k) { return u[k] - u[j]; });
            const Values power = defining_sum(grid, stencil, periodic, [&](Index j, Index k) {
                return std::copysign(std::pow(std::abs(u[k] - u[j]), 1.3), u[k] - u[j]);
            });
            for (const bool shortcuts : {false, true}) {
                for (const Scheme& scheme : {Scheme(Ptw{}), Scheme(FFT{4})}) {
                    const Operator op(grid, stencil, RangeKernel::linear(),
                                      options(scheme, periodic, shortcuts));
                    require_close(op(u), linear, 1e-12, "linear");
                }
            }
            const Operator op(grid, stencil, RangeKernel::p_laplacian(2.3),
                              options(Ptw{}, periodic));
            require_close(op(u), power, 1e-12, "p = 2.3");
            require_close(op(std::vector<float>(u.begin(), u.end())), power, 1e-5, "float32");
        }
    });
}

void tuned_schemes_equal_the_literal_ones() {
    for_each_case([](const Grid& grid, const Stencil& stencil, const Values& u) {
        for (const Scheme& scheme :
             {Scheme(Ptw{}), Scheme(RR{45}), Scheme(FFT{6, std::pair{-1.0, 1.0}}),
              Scheme(FFT{5, std::nullopt, false, Padding::minimal})}) {
            const Values literal = detail::LiteralOperator(grid, stencil, square, scheme)(u);
            for (const bool shortcuts : {false, true}) {
                const Operator op(grid, stencil, RangeKernel::p_laplacian(3),
                                  options(scheme, false, shortcuts));
                require_close(op(u), literal, 1e-11, detail::report("scheme ", scheme.index()));
            }
        }
    });
}

void masks_and_user_functions() {
    const RangeKernel user = RangeKernel::function(
        [](double* s, Index count) { std::transform(s, s + count, s, square); });
    for_each_case([&](const Grid& grid, const Stencil& stencil, Values u) {
        std::vector<std::uint8_t> mask(u.size(), 1);
        for (std::size_t j = 1; j < u.size(); j += 3) mask[j] = 0;
        const Values expected = defining_sum(grid, stencil, true, [&](Index j, Index k) {
            return mask[j] * mask[k] * square(u[k] - u[j]);
        });
        for (std::size_t j = 1; j < u.size(); j += 3) u[j] = std::nan("");
        const auto masked = [&](const RangeKernel& range, const Scheme& scheme) {
            return Operator(grid, stencil, range, options(scheme, true)).with_mask(mask)(u);
        };
        require_close(masked(user, Ptw{}), expected, 1e-12, "a user's function");
        require_close(masked(RangeKernel::p_laplacian(3), LowRank{1e-3}), expected, 1e-3,
                      "LowRank");
        require_close(masked(user, RR{2000}), expected, 1e-2, "RR");
    });
}

void dirichlet_slabs_and_pairwise_weights() {
    const Grid grid = unit_cells({4});
    const Values u{1, 2, 4, 8};
    Options held = options(Ptw{});
    held.boundary = {Boundary::dirichlet};
    const Values exterior(6, 10);
    const Stencil neighbours({3}, {1, 0, 1});
    require_close(Operator(grid, neighbours, RangeKernel::linear(), held)(u, {exterior.data()}),
                  {10, 1, 2, -2}, 1e-14, "Dirichlet");
    held.slab = {{2, 4}};
    const Operator slab(grid, neighbours, RangeKernel::linear(), held);
    require(slab.input_rows() == std::pair<Index, Index>{1, 4}, "the rows of a slab");
    require_close(slab(Values{2, 4, 8}, {exterior.data()}), {2, -2}, 1e-14, "a slab");
    const auto weights = std::make_shared<Values>(Values{1, 2, 3, 0});
    require_close(Operator(grid, Pairwise{{{1}}, {weights, weights->data()}})(u), {1, 3, 8, -12},
                  1e-14, "Pairwise");
}

void signed_and_uneven_stencils() {
    const Grid grid = unit_cells({4});
    const Values u{1, 2, 4, 8};
    const Stencil wind({3}, {1, 0, 3});
    const Stencil hat({5}, {-1, 2, 0, 2, -1});
    const RangeKernel nonlinear = RangeKernel::p_laplacian(3);
    const Values signed_sum =
        defining_sum(grid, hat, false, [&](Index j, Index k) { return square(u[k] - u[j]); });
    for (const bool shortcuts : {false, true}) {
        for (const Scheme& scheme :
             {Scheme(Ptw{}), Scheme(Auto{}), Scheme(RR{8}), Scheme(FFT{8})}) {
            const Options chosen = options(scheme, false, shortcuts);
            require_close(Operator(grid, wind, RangeKernel::linear(), chosen)(u), {-1, -1, -2, 4},
                          1e-14, "gains less losses");
            require_close(Operator(grid, hat, nonlinear, chosen)(u), signed_sum, 1e-13,
                          "a signed sum");
        }
    }
    require_throws<std::invalid_argument>([&] { Operator(grid, wind, nonlinear); },
                                          "wind with p = 3");
    require_throws<std::invalid_argument>(
        [&] { Operator(grid, hat, nonlinear, options(LowRank{})); },
        "LowRank with negative weights");
}

void a_constant_exterior_equals_a_stored_one() {
    for_each_case([](const Grid& grid, const Stencil& stencil, const Values& u) {
        for (const Scheme& scheme : {Scheme(Ptw{}), Scheme(RR{20}), Scheme(FFT{5})}) {
            Options held = options(scheme);
            held.boundary = {Boundary::dirichlet};
            const Operator stored(grid, stencil, RangeKernel::p_laplacian(3), held);
            const Values exterior(Grid(stored.extended_shape()).size(), 2.5);
            held.exterior = {2.5};
            const Operator constant(grid, stencil, RangeKernel::p_laplacian(3), held);
            require_close(constant(u), stored(u, {exterior.data()}), 1e-12, "the sums");
            require_close(Values{constant.largest_neighbour_mass()},
                          {stored.largest_neighbour_mass()}, 1e-12, "the neighbours' weight");
        }
    });
}

void approximations_meet_their_tolerance() {
    for (const auto& shape : {std::vector<Index>{40, 45}, std::vector<Index>{10, 11, 12}}) {
        const Grid grid = unit_cells(shape);
        const Values u = field(grid.size(), 0.3);
        for (const bool periodic : {false, true}) {
            for (const RangeKernel& range :
                 {RangeKernel::linear(), RangeKernel::p_laplacian(3), RangeKernel::gaussian(0.5)}) {
                const Stencil stencil = gaussian(grid, shape.size() == 2 ? 7 : 2);
                const Values exact = Operator(grid, stencil, range, options(Ptw{}, periodic))(u);
                for (const Scheme& scheme : {Scheme(LowRank{1e-3}), Scheme(Auto{1e-3})}) {
                    require_close(Operator(grid, stencil, range, options(scheme, periodic))(u),
                                  exact, 1e-3, "tol");
                }
            }
        }
    }
}

// Small sums would go pair by pair under Auto, so the multipole sum is called directly.
void local_histograms_meet_their_tolerance_on_any_threads() {
    for (const auto& shape : {std::vector<Index>{700}, std::vector<Index>{30, 35},
                              std::vector<Index>{130, 125}, std::vector<Index>{9, 10, 11}}) {
        const Grid grid = unit_cells(shape);
        const Values u = field(grid.size(), 0.3);
        const Stencil stencil = gaussian(grid, shape.size() == 1 ? 30 : 1.8);
        const Boundary boundary = shape.size() == 1 ? Boundary::periodic : Boundary::neumann;
        detail::Domain domain(grid, {boundary}, std::nullopt);
        const Stencil fitted = domain.set_stencil(stencil, false, false);
        detail::Buffer<double> storage;
        const detail::Field cells = domain.prepare(u.data(), nullptr, storage);
        for (const auto& [p, tol] : {std::pair{1.0, 1e-3}, {1.0, 1e-6}, {1.5, 1e-3}, {1.5, 1e-6}}) {
            // The large grid is there for the sweep, which cuts only many cells into tasks.
            if (grid.size() > 10000 && (p != 1 || tol < 1e-3)) continue;
            const detail::Problem problem(fitted, {}, RangeKernel::p_laplacian(p), true, true);
            const auto sum = [&, limit = tol](int threads) {
                Values result(u.size());
                const auto done = detail::MultipoleSum(limit, problem, cells)
                                      .run({problem.range, cells.range.width()}, detail::infinity,
                                           result.data(), detail::Executor(threads));
                require(done.has_value(), "the multipole sum gave up");
                return result;
            };
            const Values result = sum(3);
            const Operator exact(grid, stencil, problem.range, options(Ptw{}, shape.size() == 1));
            require_close(result, exact(u), tol, "tol");
            require(result == sum(1), "the bits differ");
        }
    }
}

// The width is one rounding below 1, at which a table of A would start its next piece.
void fits_stay_within_the_range() {
    using Fit = detail::multipole::Fit<3>;
    const detail::Interval range{0.15, 1.15};
    for (int k = 1; k < 100; ++k) {
        const double cut = range.lo + k / 101.0;
        Values s(Fit::points);
        Fit().differences({0, 1, {range.lo, cut}}, {1, 1, {cut, range.hi}}, s.data());
        require(*std::max_element(s.begin(), s.end()) <= range.width(), "beyond the range");
    }
}

// Halving the range would peel a tail off its plateau one octave at a time.
void a_plateau_gets_a_bin_at_once() {
    constexpr Index size = 1000;
    constexpr Index tail = 100;
    for (const double sign : {1.0, -1.0}) {
        Values u(size);
        for (int k = 0; k < tail; ++k) u[k] = std::ldexp(sign, -10 * k);
        detail::Field cells;
        cells.shape = {1, 1, size};
        cells.target = detail::whole(cells.shape);
        cells.values = u.data();
        detail::multipole::Bins bins(cells, cells.target);
        bins.split({0}, detail::Executor());
        require(bins[sign > 0 ? 2 : 1].count == tail, "the tail is still on its plateau");
    }
}

// The result of the coarse grid in the last of `channels` channels, which all hold the field.
Values coarse_convolution(const Stencil& stencil, const detail::Field& cells, Index channels,
                          double error) {
    Values result(cells.target.size());
    detail::Signal<double> signal;
    signal.channels = channels;
    signal.produce = [&](const detail::Segment& row, double* values) {
        for (Index i = 0; i < row.count * channels; ++i)
            values[i] = *cells.at(row.z, row.y, row.x + i / channels);
    };
    signal.consume = [&](const detail::Segment& row, const double* sums, double) {
        for (Index i = 0; i < row.count; ++i)
            result[cells.target.offset(row.z, row.y, row.x + i)] = sums[(i + 1) * channels - 1];
    };
    const detail::ConvolutionPlan plan{detail::ConvolutionPlan::Method::coarse, 1e9, error};
    detail::ConvolutionCache spectra;
    detail::convolve(plan, stencil, cells, signal, spectra, detail::Executor(3));
    return result;
}

// Compares a column of the coarse grid's matrix with the stencil's, at several accuracies.
void check_coarse_column(const Grid& grid, double sigma, bool periodic, Index source) {
    detail::Domain domain(grid, options(Ptw{}, periodic).boundary, std::nullopt);
    const Stencil stencil = domain.fit(gaussian(grid, sigma, 7));
    domain.set_reach(stencil.radius());
    Values impulse(grid.size());
    impulse[source] = 1;
    Values exact(impulse.size());
    Operator(grid, stencil, RangeKernel::linear(), options(Ptw{}, periodic))
        .convolve(impulse.data(), exact.data());
    detail::Buffer<double> extended;
    const detail::Field cells = domain.prepare(impulse.data(), nullptr, extended);
    for (const double error : {2e-3, 2e-5, 1e-6, 1e-8}) {
        for (const Index channels : {Index{1}, 3 * detail::lanes<double>}) {
            const Values column = coarse_convolution(stencil, cells, channels, error);
            require(*std::min_element(column.begin(), column.end()) >= 0, "a negative weight");
            // The bound is a share of the whole stencil, part of which may lie beyond the grid.
            require_close(column, exact, error / detail::sum(exact),
                          detail::report("sigma ", sigma, ", error ", error));
        }
    }
}

void the_coarse_grid_keeps_its_bound() {
    for (const Grid& grid : {unit_cells({37, 150}), Grid({9, 14, 21}, {3, 0.5, 1})}) {
        Index source = 0;
        for (const bool periodic : {false, true}) {
            for (const double sigma : {1.5, 4.0, 11.0, 90.0}) {
                check_coarse_column(grid, sigma, periodic, source);
                source = (source + 1234) % grid.size();
            }
        }
    }
}

void threads_share_an_operator_and_change_no_bit() {
    const Grid grid = unit_cells({40, 530});
    const Values u = field(grid.size());
    for (const Stencil& stencil : stencils(grid, 4)) {
        for (const Scheme& scheme :
             {Scheme(Ptw{}), Scheme(RR{40}), Scheme(FFT{4}), Scheme(LowRank{1e-2})}) {
            const auto make = [&](int threads) {
                return Operator(grid, stencil, RangeKernel::p_laplacian(3),
                                options(scheme, false, false, threads));
            };
            const Operator shared = make(3);
            auto other = std::async(std::launch::async, [&] { return shared(u); });
            const Values mine = shared(u);
            require(mine == other.get() && mine == make(1)(u), "the bits differ");
        }
    }
}

void errors_cross_threads() {
    const Grid grid = unit_cells({100, 100});
    std::atomic<int> calls{0};
    const RangeKernel failing = RangeKernel::function([&](double*, Index) {
        if (++calls == 20) throw std::domain_error("failed");
    });
    const Operator op(grid, box(grid, 8), failing, options(Ptw{}));
    require_throws<std::domain_error>([&] { op(field(grid.size())); }, "a failing function");
    require_throws<NonFiniteField>([&] { op(Values(grid.size(), std::nan(""))); }, "NaN");
    require_throws<std::invalid_argument>([&] { op(Values(3)); }, "a short field");
    require_throws<std::invalid_argument>([] { Stencil({3}, {1, 0, NAN}); }, "a NaN weight");
    require_throws<std::invalid_argument>([] { Grid({0, 3}); }, "an empty grid");
}

void euler_is_first_order() {
    const Grid grid = unit_cells({2});
    const Operator op(grid, Stencil({3}, {1, 0, 1}));
    const auto error = [&](double dt) {
        Values u{1, -1};
        solve(op, u, 1.0, {dt});
        return std::abs(u[0] - std::exp(-2.0));
    };
    require(std::abs(error(0.006) / error(0.003) - 2) < 0.02, "halving the step halves the error");
    Values u{1, -1};
    require_throws<std::overflow_error>([&] { solve(op, u, 1e4, {10}); }, "an unstable step");
}

void bilateral_equals_its_definition() {
    const Grid grid = unit_cells({25, 40});
    const Values u = field(grid.size());
    for (const double sigma : {1.0, 7.0}) {
        const auto sum = [&](const auto& value) {
            return defining_sum(grid, gaussian(grid, sigma, 3), false, [&](Index j, Index k) {
                return std::exp(-2 * (u[k] - u[j]) * (u[k] - u[j])) * value(k);
            });
        };
        Values expected = sum([&](Index k) { return u[k]; });
        const Values norms = sum([](Index) { return 1.0; });
        std::transform(expected.begin(), expected.end(), norms.begin(), expected.begin(),
                       std::divides<>());
        Values exact(u.size());
        bilateral(grid, u.data(), u.data(), sigma, 0.5, exact.data(), {3, 0, 2});
        require_close(exact, expected, 1e-12, "tol = 0");
        const std::vector<float> image(u.begin(), u.end());
        std::vector<float> fast(u.size());
        bilateral(grid, image.data(), image.data(), sigma, 0.5, fast.data(), {3, 1e-3, 2});
        require_close(fast, expected, 1e-3, "the default tol");
    }
}

}  // namespace

}  // namespace test

#define CASE(name) {#name, test::name}

int main() {
    return test::run({
        CASE(stencils_know_what_they_are),
        CASE(exact_schemes_equal_the_defining_sum),
        CASE(tuned_schemes_equal_the_literal_ones),
        CASE(masks_and_user_functions),
        CASE(dirichlet_slabs_and_pairwise_weights),
        CASE(signed_and_uneven_stencils),
        CASE(a_constant_exterior_equals_a_stored_one),
        CASE(approximations_meet_their_tolerance),
        CASE(local_histograms_meet_their_tolerance_on_any_threads),
        CASE(fits_stay_within_the_range),
        CASE(a_plateau_gets_a_bin_at_once),
        CASE(the_sampled_check_finds_planted_errors),
        CASE(the_coarse_grid_keeps_its_bound),
        CASE(convolutions_take_any_weights),
        CASE(tails_keep_their_relative_accuracy),
        CASE(wide_gaussians_meet_their_tolerance),
        CASE(threads_share_an_operator_and_change_no_bit),
        CASE(errors_cross_threads),
        CASE(euler_is_first_order),
        CASE(bilateral_equals_its_definition),
        CASE(joint_bilateral_equals_its_definition),
        CASE(moments_are_those_of_the_kernels),
        CASE(fractional_has_its_symbol),
        CASE(poles_have_their_mass),
        CASE(a_displacement_gets_each_component),
        CASE(bad_kernels_throw),
        CASE(subnormals_are_zero_inside_loops_alone),
        CASE(powers_keep_their_digits),
        CASE(masses_keep_their_digits),
        CASE(cheaper_forms_meet_their_tolerance),
        CASE(bytes_are_filtered_within_the_tolerance),
    });
}
