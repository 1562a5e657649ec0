// What the schemes share. Each has the one interface
//
//     Report evaluate(const Scheme&, const Problem&, const Field&, double* out, const Executor&)
//
// which fills `out` with the sum of w A(u_k - u_j) at the cells of the field's target. evaluate.hpp
// says which kernels each of them takes.
#pragma once

#include "nldiff/problem.hpp"

namespace nldiff::detail {

inline Report flat_field(const Field& field, double* out) {
    std::fill_n(out, field.target.size(), 0.0);
    return "the field is constant, so the result is 0";
}

}  // namespace nldiff::detail
