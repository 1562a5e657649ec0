#include "instances.hpp"

NLDIFF_CONVOLVE(float);
NLDIFF_CONVOLVE(double);
NLDIFF_PAIR_SUM(float);
NLDIFF_PAIR_SUM(double);
