// The stencils of the named kernels.
#pragma once

#include "nldiff/kernels/displacement.hpp"
#include "nldiff/kernels/exponential.hpp"
#include "nldiff/kernels/fractional.hpp"
#include "nldiff/kernels/peridynamic.hpp"
#include "nldiff/kernels/radial.hpp"
#include "nldiff/kernels/separable.hpp"
