// Uses every C++ name that release 0.1.0 documented, through the header that its manual gave.
// This program is frozen: a change that breaks it breaks users' programs too.
#include <iostream>
#include <nldiff/bilateral.hpp>
#include <nldiff/euler.hpp>
#include <nldiff/grid.hpp>
#include <nldiff/kernels.hpp>
#include <nldiff/nldiff.hpp>
#include <nldiff/operator.hpp>
#include <nldiff/pairwise.hpp>
#include <nldiff/range.hpp>
#include <nldiff/stencil.hpp>

namespace {

using nldiff::Boundary;
using nldiff::Operator;
using nldiff::RangeKernel;
using Field = std::vector<double>;

void expect(const char* what, const Field& found, const Field& expected, double error = 1e-12) {
    const auto close = [=](double a, double b) { return std::abs(a - b) <= error; };
    if (!std::equal(found.begin(), found.end(), expected.begin(), expected.end(), close)) {
        throw std::runtime_error(std::string("wrong result: ") + what);
    }
}

template <class Error, class Action>
void expect_throw(const char* what, const Action& action) {
    try {
        action();
    } catch (const Error&) {
        return;
    }
    throw std::runtime_error(std::string("not refused: ") + what);
}

// Four cells, each of which exchanges with its two neighbours at the rate 1/4.
struct Chain {
    nldiff::Grid grid{{4}, {1.0}};
    nldiff::Stencil stencil{{3}, {0.25, 0.5, 0.25}};
    Field u{0, 1, 3, 4};
    Field linear{0.25, 0.25, -0.25, -0.25};
    Field cubic{0.25, 0.75, -0.75, -0.25};
};

void spatial_kernels(const Chain& chain) {
    const auto& [grid, stencil, u, linear, cubic] = chain;
    const nldiff::Index cells = grid.size();
    expect("Grid", {double(cells), double(grid.shape()[0]), grid.spacing()[0], grid.centre(0, 1)},
           {4, 4, 1, 1.5});
    expect("Stencil", Operator(grid, stencil)(u), linear);
    expect("separable", Operator(grid, nldiff::Stencil::separable({{0.25, 0.5, 0.25}}))(u), linear);
    expect("box", Operator(grid, nldiff::box(grid, 1.0))(u), linear);

    const double side = std::exp(-0.5) / (1 + 2 * std::exp(-0.5));
    expect("gaussian", Operator(grid, nldiff::gaussian(grid, 1.0, 1.0))(u),
           {side, side, -side, -side}, 1e-4);

    const auto weights = std::make_shared<const Field>(cells + 2, 0.25);
    const nldiff::Pairwise pairwise{{{1}}, {weights, weights->data()}};
    expect("Pairwise", Operator(grid, pairwise)(u), linear);
}

void range_kernels_and_schemes(const Chain& chain) {
    const auto& [grid, stencil, u, linear, cubic] = chain;
    const RangeKernel signed_square = RangeKernel::function([](double* s, nldiff::Index count) {
        for (nldiff::Index i = 0; i < count; ++i) s[i] *= std::abs(s[i]);
    });
    expect("function", Operator(grid, stencil, signed_square)(u), cubic, 1e-4);
    expect("A", {RangeKernel::linear()(2), RangeKernel::gaussian(2)(2)}, {2, 2 * std::exp(-0.5)});

    const std::pair span(0.0, 4.0);
    const std::vector<nldiff::Options> schemes{{nldiff::Auto{1e-8}},
                                               {nldiff::Ptw{}},
                                               {nldiff::RR{5, span, 3}},
                                               {nldiff::FFT{5, span, false, nldiff::Padding::pow2}},
                                               {nldiff::LowRank{1e-8}}};
    for (const auto& options : schemes) {
        const Operator op(grid, stencil, RangeKernel::p_laplacian(3), options);
        expect("a scheme", op(u), cubic, 1e-7);
    }
}

void operators(const Chain& chain) {
    const auto& [grid, stencil, u, linear, cubic] = chain;
    const Operator op(grid, stencil);
    Field out(op.size());
    const std::string explanation = op.apply(u.data(), out.data());
    expect("apply", out, linear);
    const std::vector<float> single = op(std::vector<float>(u.begin(), u.end()));
    expect("float", Field(single.begin(), single.end()), linear, 1e-6);
    op.convolve(u.data(), out.data());
    expect("convolve", out, {0.25, 1.25, 2.75, 2.75});
    expect("with_mask", op.with_mask({1, 1, 0, 1})(u), {0.25, -0.25, 0, 0});

    const nldiff::Options in_order{nldiff::Ptw{}, {Boundary::periodic}, 2.0, 2, false};
    expect("Options", Operator(grid, stencil, RangeKernel::linear(), in_order)(u),
           {2.5, 0.5, -0.5, -2.5});

    nldiff::Options by_name;
    by_name.scheme = nldiff::Auto{};
    by_name.boundary = {Boundary::dirichlet};
    by_name.rate = 1;
    by_name.threads = 1;
    by_name.shortcuts = true;
    const Operator open(grid, stencil, RangeKernel::linear(), by_name);
    const Field exterior(open.extended_shape()[0], 2.0);
    nldiff::Call call{exterior.data()};
    call.poll = [] {};
    expect("Call", open(u, call), {0.75, 0.25, -0.25, -0.75});

    expect_throw<nldiff::NonFiniteField>("NaN", [&] { op(Field(4, std::nan(""))); });
    expect_throw<std::invalid_argument>("p < 1", [] { RangeKernel::p_laplacian(0.5); });
}

void stepping(const Chain& chain) {
    const Operator op(chain.grid, chain.stencil);
    const nldiff::Reaction<double> source = [](double t, const Field&, Field& change) {
        for (double& value : change) value += t;
    };
    Field u = chain.u;
    const nldiff::Index steps =
        nldiff::solve(op, u, 1.0, nldiff::Euler{1.0, nldiff::ReactionTime::middle}, source);
    expect("solve", u, {0.75, 1.75, 3.25, 4.25});
    expect("the number of steps", {double(steps)}, {1});
}

void filter() {
    const Field image{0, 1};
    Field out(2);
    nldiff::bilateral(nldiff::Grid({2}, {1.0}), image.data(), image.data(), 1.0, 1.0, out.data(),
                      nldiff::BilateralOptions{3.0, 0.0, 1});
    const double share = 1 / (1 + std::exp(1.0));
    expect("bilateral", out, {share, 1 - share});
}

}  // namespace

int main() try {
    const Chain chain;
    spatial_kernels(chain);
    range_kernels_and_schemes(chain);
    operators(chain);
    stepping(chain);
    filter();
    return 0;
} catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
}
