// The heavy templates, compiled in loops.cpp alone so that a build uses two cores.
#pragma once

#include "nldiff/convolve/convolve.hpp"
#include "nldiff/pairs/flux.hpp"

#define NLDIFF_CONVOLVE(T)                                                                        \
    template void nldiff::detail::convolve<T>(const ConvolutionPlan&, const Stencil&,             \
                                              const Layout&, const Signal<T>&, ConvolutionCache&, \
                                              const Executor&)

#define NLDIFF_PAIR_SUM(T)                                                                         \
    template void nldiff::detail::vector_pair_sum<T>(const Stencil&, const Field&,                 \
                                                     const RangeKernel&, const Rounding&, double*, \
                                                     const Executor&)

extern NLDIFF_CONVOLVE(float);
extern NLDIFF_CONVOLVE(double);
extern NLDIFF_PAIR_SUM(float);
extern NLDIFF_PAIR_SUM(double);
