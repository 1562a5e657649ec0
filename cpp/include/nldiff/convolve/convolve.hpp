// The one interface to convolution: plan the cheapest method, then run it.
#pragma once

#include "nldiff/convolve/coarse.hpp"
#include "nldiff/convolve/direct.hpp"
#include "nldiff/convolve/fourier.hpp"
#include "nldiff/convolve/separable.hpp"

namespace nldiff::detail {

// What the convolutions with one stencil keep from one evaluation to the next.
struct SpectrumCache {
    Spectra spectra;
    std::tuple<Cache<bool, Taps<float>>, Cache<bool, Taps<double>>> taps;
};

struct ConvolutionPlan {
    enum class Method : std::uint8_t { direct, separable, box, fourier, coarse };

    Method method = Method::fourier;
    double cycles = 0;
    double error = 0;  // the sum of the errors of the weights, as a share of their sum
    Padding padding = Padding::fast;

    const char* name() const {
        constexpr std::array names{"direct sums", "separable passes", "box sums",
                                   "Fourier transforms", "a coarse grid"};
        return names[static_cast<std::size_t>(method)];
    }
};

template <class T>
ConvolutionPlan plan_fourier(const Stencil& stencil, const Layout& layout, Index channels,
                             Padding padding) {
    return {ConvolutionPlan::Method::fourier,
            FourierConvolution<T>(stencil, PeriodicCopies(layout, stencil.radius()).layout(),
                                  channels, padding)
                .cycles(),
            0, padding};
}

// The cheapest method within `error`.
template <class T>
ConvolutionPlan plan_convolution(const Stencil& stencil, const Layout& stored, Index channels,
                                 double error = 0, Padding padding = Padding::fast) {
    using Method = ConvolutionPlan::Method;
    const Layout layout = PeriodicCopies(stored, stencil.radius()).layout();
    ConvolutionPlan best;
    if (stencil.is_separable()) {
        const SeparableConvolution<T> separable(stencil, layout, channels);
        best = {separable.has_box() ? Method::box : Method::separable, separable.cycles()};
    } else {
        best = {Method::direct, DirectConvolution<T>(stencil, layout, channels).cycles()};
    }
    const ConvolutionPlan fourier = plan_fourier<T>(stencil, layout, channels, padding);
    if (cost::fourier::handicap * fourier.cycles < best.cycles) best = fourier;
    const auto coarse = CoarseConvolution<T>::plan(stencil, layout, channels, error);
    if (coarse && coarse->cycles() < best.cycles) best = {Method::coarse, coarse->cycles(), error};
    return best;
}

// Sums stencil * signal over the layout's cells, at those of its target.
template <class T>
void convolve(const ConvolutionPlan& plan, const Stencil& stencil, const Layout& layout,
              const Signal<T>& signal, SpectrumCache& cache, const Executor& all_threads) {
    if (const PeriodicCopies copies(layout, stencil.radius()); copies.any()) {
        return convolve(plan, stencil, copies.layout(), copies.of(signal), cache, all_threads);
    }
    using Method = ConvolutionPlan::Method;
    const Executor executor = all_threads.for_cost(plan.cycles);
    const Index channels = signal.channels;
    switch (plan.method) {
        case Method::direct: {
            const auto taps = std::get<Cache<bool, Taps<T>>>(cache.taps).get(true, [&] {
                return Taps<T>(stencil);
            });
            return DirectConvolution<T>(stencil, layout, channels).run(signal, *taps, executor);
        }
        case Method::separable:
        case Method::box:
            return SeparableConvolution<T>(stencil, layout, channels).run(signal, executor);
        case Method::fourier:
            return FourierConvolution<T>(stencil, layout, channels, plan.padding)
                .run(signal, cache.spectra, executor);
        case Method::coarse:
            if (auto coarse = CoarseConvolution<T>::plan(stencil, layout, channels, plan.error)) {
                return coarse->run(signal, executor);
            }
            throw std::logic_error("the plan was made for another stencil");
    }
}

}  // namespace nldiff::detail
