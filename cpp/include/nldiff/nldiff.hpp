// All of nldiff. What lies in nldiff::detail may change at any time.
#pragma once

#include "nldiff/bilateral.hpp"
#include "nldiff/euler.hpp"
#include "nldiff/kernels.hpp"
#include "nldiff/operator.hpp"
