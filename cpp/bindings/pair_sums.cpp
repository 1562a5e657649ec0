#include "instances.hpp"

NLDIFF_PAIR_SUM(float);
NLDIFF_PAIR_SUM(double);
