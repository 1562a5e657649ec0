#include "instances.hpp"

NLDIFF_CONVOLVE(float);
NLDIFF_CONVOLVE(double);
