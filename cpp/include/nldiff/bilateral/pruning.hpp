// How much of the window's weight the pair sum may leave out.
#pragma once

#include "nldiff/bilateral/job.hpp"

namespace nldiff::detail {

// How far the pair sum's arithmetic is off.
struct PairErrors {
    double relative = 0;  // Each weight is off by at most this share.
    // Independent roundings leave this root-mean-square error at a norm of 1, in units of the
    // allowed error.
    double rounding = 0;
};

// The total of the spatial weights that may be dropped, if a result may be off by `share` of the
// allowed error. It is negative if the arithmetic alone takes more.
//
// Let the neighbours add s to a norm of 1, out of spatial weights of total W. By Jensen's
// inequality their weighted mean square difference is at most 2 log(W / s) sigma_range^2, which
// bounds the change c. Relative errors grow with c, while a dropped weight w moves the result by at
// most w K(d) (d + c) / (1 + s). The two are largest at different s, so each s is tried.
NLDIFF_COLD inline double spare_weight(const FilterJob& job, const PairErrors& errors,
                                       double share) {
    if (!job.guides_itself() || !(job.allowed_error(0) > 0))
        return (share - errors.relative * job.deviation()) / job.pull();
    constexpr double least_s = 1e-3;
    constexpr double ratio = 0.85;     // of each s to the one before
    constexpr double between = 0.995;  // This allows for a worse s between two that are tried.
    const double sigma = job.sigma_range();
    const double allowed = job.allowed_error(0) / sigma;
    const double width = job.guide_range().width() / sigma;
    const double others = std::max(job.total_weight() - 1, least_s);
    double spare = infinity;
    for (int k = 0;; ++k) {
        const double s = others * std::pow(ratio, k);
        if (s < least_s) return spare;
        const double c = s / (1 + s) * std::sqrt(2 * std::log(others / s));
        const double d = (std::sqrt(c * c + 4) - c) / 2;
        const double rounding = errors.rounding / (1 + s);
        const double left = between * std::sqrt(std::max(share * share - rounding * rounding, 0.0));
        spare = std::min(spare, (left * allowed - errors.relative * std::min(c, width / 2)) *
                                    (1 + s) / (std::exp(-d * d / 2) * (d + c)));
    }
}

// The spatial weights below this one add up to no more than `spare`.
NLDIFF_COLD inline double least_weight(const FilterJob& job, double spare) {
    std::vector<double> weights(static_cast<std::size_t>(job.window()));
    auto end = weights.begin();
    for (const double wz : job.weights(0)) {
        for (const double wy : job.weights(1)) {
            for (const double wx : job.weights(2))
                if (wz * wy * wx <= spare) *end++ = wz * wy * wx;
        }
    }
    if (end == weights.begin()) return 0;
    std::sort(weights.begin(), end);
    for (auto weight = weights.begin(); weight != end; ++weight) {
        spare -= *weight;
        if (spare < 0) return *weight * (1 - 8 * epsilon);
    }
    return std::min(end[-1] * (1 + 8 * epsilon), 1.0);
}

}  // namespace nldiff::detail
