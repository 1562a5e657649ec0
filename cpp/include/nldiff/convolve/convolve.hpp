// The one interface to convolution: plan the cheapest method, then run it.
#pragma once

#include "nldiff/convolve/coarse.hpp"
#include "nldiff/convolve/direct.hpp"
#include "nldiff/convolve/fourier.hpp"
#include "nldiff/convolve/pyramid.hpp"
#include "nldiff/convolve/separable.hpp"
#include "nldiff/convolve/tails.hpp"

namespace nldiff::detail {

struct ConvolutionPlan {
    enum class Method : std::uint8_t { direct, separable, box, fourier, coarse, pyramid };

    Method method = Method::fourier;
    double cycles = 0;
    double error = 0;  // the sum of the errors of the weights, as a share of their sum
    Padding padding = Padding::fast;
    std::shared_ptr<const Pyramid> pyramid = nullptr;  // for that method alone

    std::size_t bytes() const { return sizeof(*this); }

    const char* name() const {
        constexpr std::array names{"direct sums",   "separable passes",
                                   "box sums",      "Fourier transforms",
                                   "a coarse grid", "a coarse grid in a pyramid"};
        return names[static_cast<std::size_t>(method)];
    }
};

// What the convolutions with one stencil keep from one evaluation to the next.
struct ConvolutionCache {
    // A layout and an error, in one array, which is quick to compare.
    using Key = std::array<double, 13>;
    static Key key(const Layout& layout, double error = 0) {
        Key entries{error};
        for (int a = 0; a < 3; ++a) {
            entries[1 + 4 * a] = static_cast<double>(layout.shape[a]);
            entries[2 + 4 * a] = static_cast<double>(layout.target.lo[a]);
            entries[3 + 4 * a] = static_cast<double>(layout.target.hi[a]);
            entries[4 + 4 * a] = layout.wraps[a] ? 1 : 0;
        }
        return entries;
    }

    FourierCache fourier;
    // Taps are kept by the axis of their runs.
    std::tuple<Cache<int, Taps<float>>, Cache<int, Taps<double>>> taps;
    Cache<Index3, Windows> windows;  // by the shape of the target
    // These serve one channel of doubles. On a small grid, their set-up outweighs the sums.
    Cache<Key, ConvolutionPlan> plans, pyramids;
    Cache<Key, SeparableConvolution<double>> passes;
    Scratch<double> nodes;  // of a pyramid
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

// Exact sums that take no transform.
template <class T>
ConvolutionPlan plan_plain_sums(const Stencil& stencil, const Layout& stored, Index channels) {
    using Method = ConvolutionPlan::Method;
    const Layout layout = PeriodicCopies(stored, stencil.radius()).layout();
    if (!stencil.is_separable()) {
        return {Method::direct, DirectConvolution<T>(stencil, layout, channels).cycles()};
    }
    const SeparableConvolution<T> separable(stencil, layout, channels);
    return {separable.has_box() ? Method::box : Method::separable, separable.cycles()};
}

// What an exact convolution of one channel is expected to cost, with its tails.
template <class T>
double exact_cycles(const Stencil& stencil, const Layout& layout) {
    return std::min(
        plan_plain_sums<T>(stencil, layout, 1).cycles,
        cost::tails::expected_slowdown * plan_fourier<T>(stencil, layout, 1, Padding::fast).cycles);
}

// The cheapest method within `error`.
template <class T>
ConvolutionPlan plan_convolution(const Stencil& stencil, const Layout& stored, Index channels,
                                 double error = 0, Padding padding = Padding::fast) {
    using Method = ConvolutionPlan::Method;
    const Layout layout = PeriodicCopies(stored, stencil.radius()).layout();
    ConvolutionPlan best = plan_plain_sums<T>(stencil, layout, channels);
    const ConvolutionPlan fourier = plan_fourier<T>(stencil, layout, channels, padding);
    if (cost::fourier::handicap * fourier.cycles < best.cycles) best = fourier;
    const auto coarse = CoarseConvolution<T>::plan(stencil, layout, channels, error);
    if (!coarse) return best;
    const double rival = channels == 1 ? exact_cycles<T>(stencil, layout) : best.cycles;
    if (coarse->cycles() < rival) best = {Method::coarse, coarse->cycles(), error};
    return best;
}

// The same for one channel of doubles, remembered.
inline ConvolutionPlan kept_plan(const Stencil& stencil, const Layout& layout,
                                 ConvolutionCache& cache, double error = 0) {
    return *cache.plans.get(ConvolutionCache::key(layout, error),
                            [&] { return plan_convolution<double>(stencil, layout, 1, error); });
}

// The plan of a pyramid for one channel of doubles. Its error is 0 if there is none.
inline ConvolutionPlan kept_pyramid(const Stencil& stencil, const Layout& layout,
                                    ConvolutionCache& cache, double error) {
    // A tolerance may change with each evaluation, so few errors are told apart.
    if (error > 0) error = std::ldexp(1.0, std::ilogb(error));
    return *cache.pyramids.get(ConvolutionCache::key(layout, error), [&]() -> ConvolutionPlan {
        auto pyramid = Pyramid::plan(stencil, layout, error);
        if (!pyramid) return {};
        return {ConvolutionPlan::Method::pyramid, pyramid->cycles(), error, Padding::fast,
                std::make_shared<const Pyramid>(std::move(*pyramid))};
    });
}

// Sums stencil * signal over the layout's cells, at those of its target.
template <class T>
void convolve(const ConvolutionPlan& plan, const Stencil& stencil, const Layout& layout,
              const Signal<T>& signal, ConvolutionCache& cache, const Executor& all_threads) {
    if constexpr (std::is_same_v<T, double>) {
        if (plan.pyramid) return plan.pyramid->run(signal, cache.nodes, all_threads);
    }
    if (const PeriodicCopies copies(layout, stencil.radius()); copies.any()) {
        return convolve(plan, stencil, copies.layout(), copies.of(signal), cache, all_threads);
    }
    using Method = ConvolutionPlan::Method;
    const Executor executor = all_threads.for_field(plan.cycles, layout.target.size());
    const Index channels = signal.channels;
    switch (plan.method) {
        case Method::direct: {
            const DirectConvolution<T> direct(stencil, layout, channels);
            const int axis = direct.run_axis();
            auto& kept = std::get<Cache<int, Taps<T>>>(cache.taps);
            return direct.run(signal, *kept.get(axis, [&] { return Taps<T>(stencil, axis); }),
                              executor);
        }
        case Method::separable:
        case Method::box:
            if constexpr (std::is_same_v<T, double>) {
                const auto make = [&] { return SeparableConvolution<T>(stencil, layout, 1); };
                if (channels == 1)
                    return cache.passes.get(ConvolutionCache::key(layout), make)
                        ->run(signal, executor);
            }
            return SeparableConvolution<T>(stencil, layout, channels).run(signal, executor);
        case Method::fourier:
            return FourierConvolution<T>(stencil, layout, channels, plan.padding)
                .run(signal, cache.fourier, executor);
        case Method::coarse:
            if (auto coarse = CoarseConvolution<T>::plan(stencil, layout, channels, plan.error)) {
                return coarse->run(signal, executor);
            }
            break;
        case Method::pyramid: break;
    }
    throw std::logic_error("the plan was made for another stencil");
}

// The share of a sample of the values that are too small for a transform, though not zero.
inline double share_of_tails(const Signal<double>& signal, const Region& cells) {
    constexpr Index samples = 32;
    constexpr Index stride = 7;  // spreads the samples over the rows as a lattice
    std::array<double, samples> values{};
    double largest = 0;
    for (Index k = 0; k < samples; ++k) {
        const Index row = (2 * k + 1) * cells.extent(0) * cells.extent(1) / (2 * samples);
        const Index x = (2 * (k * stride % samples) + 1) * cells.extent(2) / (2 * samples);
        signal.produce(row_of(cells, row, x, 1), &values[k]);
        largest = std::max(largest, std::abs(values[k]));
    }
    const auto is_small = [&](double value) {
        return value != 0 && std::abs(value) * tail_accuracy < transform_round_off * largest;
    };
    return static_cast<double>(std::count_if(values.begin(), values.end(), is_small)) / samples;
}

// As `convolve` for one channel, but small results keep their relative accuracy under a transform
// too. A cell may be consumed twice, and then the second time holds. Returns how it was done.
inline std::string convolve_with_tails(const ConvolutionPlan& plan, const Stencil& stencil,
                                       const Layout& stored, const Signal<double>& signal,
                                       const TailRequest& request, ConvolutionCache& cache,
                                       const Executor& executor) {
    // With this share of tails, plain sums are worth a look.
    constexpr double some_tails = 0.125;
    // With this share, a transform of the whole field would be wasted.
    constexpr double mostly_tails = 0.5;
    const auto without_transforms = [&](const ConvolutionPlan& other) {
        convolve(other, stencil, stored, signal, cache, executor);
        return other.name();
    };
    if (plan.method != ConvolutionPlan::Method::fourier) return without_transforms(plan);
    const double share = share_of_tails(signal, stored.target);
    if (share >= some_tails) {
        const ConvolutionPlan plain = plan_plain_sums<double>(stencil, stored, 1);
        if (plain.cycles < cost::tails::slowdown * plan.cycles) return without_transforms(plain);
    }

    const PeriodicCopies copies(stored, stencil.radius());
    const Layout& layout = copies.layout();
    const Signal<double> extended = copies.any() ? copies.of(signal) : signal;
    const auto sum_tails = [&](const DoubtfulLeaves* doubtful) {
        const Executor threads = executor.for_cost(plan.cycles);
        const auto windows = cache.windows.get(layout.target.shape(),
                                               [&] { return Windows(stencil, layout, threads); });
        const bool any =
            TailSum(stencil, *windows, layout, extended, request).run(doubtful, threads);
        return std::string(plan.name()) + (any ? ", with the tails summed box by box" : "");
    };
    if (share >= mostly_tails) return sum_tails(nullptr);
    DoubtfulLeaves doubtful(layout, request);
    Signal<double> inspected = extended;
    inspected.consume = [&](const Segment& cells, const double* sums, double noise) {
        doubtful.inspect(cells, sums, noise);
        extended.consume(cells, sums, noise);
    };
    convolve(plan, stencil, layout, inspected, cache, executor);
    return doubtful.noise() > 0 ? sum_tails(&doubtful) : plan.name();
}

}  // namespace nldiff::detail
