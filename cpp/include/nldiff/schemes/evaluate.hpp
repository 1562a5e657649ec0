// Which scheme can run which kernel, and the one way into all of them.
//
//                   even, with negative weights    uneven, which needs a linear A
//     Ptw           any A                          gains less losses
//     RR, FFT       any A                          gains less losses, always by one convolution
//     Auto          as Ptw unless A is linear      gains less losses
//     LowRank       needs a linear A               gains less losses
#pragma once

#include <variant>

#include "nldiff/schemes/auto.hpp"
#include "nldiff/schemes/exterior.hpp"

namespace nldiff {

using Scheme = std::variant<Auto, Ptw, RR, FFT, LowRank>;

namespace detail {

// Whether a scheme approximates Ptw within its `tol`.
template <class Method>
inline constexpr bool has_tolerance =
    std::is_same_v<Method, Auto> || std::is_same_v<Method, LowRank>;

inline Index require_levels(Index levels) {
    if (levels >= 2) return levels;
    throw std::invalid_argument(report("levels must be at least 2, got ", levels));
}

inline void require_valid(const Scheme& scheme) {
    const auto check = [](const auto& method) {
        using Method = std::decay_t<decltype(method)>;
        if constexpr (has_tolerance<Method>) {
            require_positive("tol", method.tol);
        } else if constexpr (!std::is_same_v<Method, Ptw>) {
            require_levels(method.levels);
            if (method.span) {
                require_positive("the width of span", method.span->second - method.span->first);
            }
        }
    };
    std::visit(check, scheme);
}

// The weights that a scheme sums with: the stencil's own, unless RR rounds them.
inline Stencil weights_under(const Scheme& scheme, const Stencil& stencil) {
    const RR* rr = std::get_if<RR>(&scheme);
    if (rr == nullptr || !rr->kernel_levels) return stencil;
    return stencil.quantised(require_levels(*rr->kernel_levels));
}

inline void require_runnable(const Scheme& scheme, const Stencil& stencil,
                             const RangeKernel& range) {
    if (range.is_linear()) return;
    if (!stencil.is_even()) {
        throw std::invalid_argument(
            "the kernel is uneven (not symmetric through its centre), so the operator is gains "
            "less losses, which needs a linear A; use a linear A, or an even kernel");
    }
    if (std::holds_alternative<LowRank>(scheme) && !stencil.is_non_negative()) {
        throw std::invalid_argument(
            "the kernel has negative weights, and with a nonlinear A LowRank needs non-negative "
            "ones, since it clamps its results to the bounds that those give; use Ptw or Auto");
    }
}

// Why the approximations of Auto and LowRank cannot run, if they cannot.
inline const char* obstacle_to_approximation(const Problem& problem, const Field& field) {
    if (!problem.is_convolution()) return nullptr;
    const bool is_one_convolution = has_linear_shortcut(problem);
    if (problem.is_uneven() && !(is_one_convolution && field.range.width() > 0)) {
        return "; the kernel is uneven, so nothing is approximated";
    }
    if (!problem.stencil().is_non_negative() && !is_one_convolution) {
        return "; the kernel has negative weights, so nothing is approximated";
    }
    return nullptr;
}

// The sums over the cells that the field holds.
template <class Method>
Report sum_over_cells(const Method& method, const Problem& problem, const Field& field, double* out,
                      const Executor& executor) {
    if constexpr (has_tolerance<Method>) {
        if (const char* obstacle = obstacle_to_approximation(problem, field)) {
            return evaluate(Ptw{}, problem, field, out, executor) + obstacle;
        }
    }
    return evaluate(method, problem, field, out, executor);
}

// The L1 norm of the results that are wanted. It zeroes the others.
inline double wanted_norm(const Field& field, double* out) {
    const Index size = field.target.size();
    if (field.wanted != nullptr) {
        std::transform(out, out + size, field.wanted, out,
                       [](double sum, auto is_wanted) { return is_wanted != 0 ? sum : 0; });
    }
    Vec<double> norm(0);
    for (Index i = 0; i < size; i += lanes<double>)
        norm += xsimd::abs(load_first(out + i, size - i));
    return xsimd::reduce_add(norm);
}

// The sums over the field's cells, and the exchange with the exterior that `outflows` stand for.
template <class Method>
Report sum_with_exterior(const Method& method, const Problem& problem, const Field& field,
                         const std::vector<Outflow>& outflows, double* out,
                         const Executor& executor) {
    if constexpr (has_tolerance<Method>) {
        // `tol` is relative to the whole result, in which the two parts may cancel. Where u - g has
        // one sign, the sum over the cells is at most twice the whole, so half of `tol` will do.
        double share = 0.5;
        for (int attempt = 0; attempt < 2 && method.tol * share > epsilon; ++attempt) {
            Report done = sum_over_cells(Method{method.tol * share}, problem, field, out, executor);
            const double part = wanted_norm(field, out);
            add_exterior(Ptw{}, problem, field, outflows, out, executor);
            const double all = wanted_norm(field, out);
            if (!(share * part > all)) return done;
            share = all / part / 4;
        }
        return sum_with_exterior(Ptw{}, problem, field, outflows, out, executor) +
               "; nothing is approximated, since the result is far smaller than its parts";
    } else {
        Report done = sum_over_cells(method, problem, field, out, executor);
        add_exterior(method, problem, field, outflows, out, executor);
        return done;
    }
}

// Fills `out` with the operator's sums at the field's target, and says how.
inline Report run_scheme(const Scheme& scheme, const Problem& problem, const Field& field,
                         const std::vector<Outflow>& outflows, double* out,
                         const Executor& executor) {
    const bool has_cells = field.range.width() >= 0;
    if (!has_cells) return flat_field(field, out);
    const auto run = [&](const auto& method) -> Report {
        if (outflows.empty()) return sum_over_cells(method, problem, field, out, executor);
        return "the constant exterior is one weight for each cell; within the grid, " +
               sum_with_exterior(method, problem, field, outflows, out, executor);
    };
    return std::visit(run, scheme);
}

}  // namespace detail

}  // namespace nldiff
