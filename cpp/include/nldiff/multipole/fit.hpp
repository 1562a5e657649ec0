// A(b - a) between two bins, as a polynomial in the positions of a and b within them.
#pragma once

#include "nldiff/multipole/bins.hpp"

namespace nldiff::detail::multipole {

// `order` is the number of terms in each variable. The polynomial interpolates at Chebyshev's
// points, and is tested at the extremes of its error, which lie between and beyond them.
template <int order>
class Fit {
  public:
    static constexpr int tests = order + 1;
    static constexpr Index points = order * order + tests * tests;
    // Entry [k][l] goes with a's position to the power k, and b's to the power l.
    using Coefficients = std::array<std::array<double, order>, order>;

    Fit() {
        const double pi = std::acos(-1.0);
        for (int i = 0; i < order; ++i)
            nodes_[i] = std::sin(pi * (2 * i + 1 - order) / (2 * order));
        for (int i = 0; i < tests; ++i) tests_[i] = std::sin(pi * (2 * i - order) / (2 * order));
        // Lagrange's polynomial of each node is multiplied out, one factor at a time.
        for (int i = 0; i < order; ++i) {
            std::array<double, order> terms{1};
            for (int j = 0; j < order; ++j) {
                for (int k = order - 1; k >= 0 && j != i; --k) {
                    terms[k] = ((k > 0 ? terms[k - 1] : 0) - nodes_[j] * terms[k]) /
                               (nodes_[i] - nodes_[j]);
                }
            }
            for (int k = 0; k < order; ++k) to_terms_[k][i] = terms[k];
        }
        for (int i = 0; i < tests; ++i) {
            for (int k = 0; k < order; ++k) to_tests_[i][k] = std::pow(tests_[i], k);
        }
    }

    // Writes the `points` differences at which A is needed.
    void differences(const Bin& a, const Bin& b, double* out) const {
        const double apart = b.range.lo - a.range.lo;
        // Rounding must not carry a difference beyond the field's range, where a table of A ends.
        const double largest = b.range.hi - a.range.lo;
        const auto write = [&](const auto& positions) {
            for (const double s : positions) {
                for (const double t : positions) {
                    const double within = b.half_width() * (t + 1) - a.half_width() * (s + 1);
                    *out++ = std::min(apart + within, largest);
                }
            }
        };
        write(nodes_);
        write(tests_);
    }

    // Given A at those differences, sets the polynomial and returns its mean absolute error.
    double operator()(const double* fluxes, Coefficients& terms) const {
        Coefficients at_nodes;
        for (int i = 0; i < order * order; ++i) at_nodes[i / order][i % order] = *fluxes++;
        terms = on_both_sides(to_terms_, at_nodes);
        double error = 0;
        for (const auto& row : on_both_sides(to_tests_, terms)) {
            for (const double value : row) error += std::abs(value - *fluxes++);
        }
        return error / (tests * tests);
    }

  private:
    template <std::size_t rows, std::size_t columns>
    using Matrix = std::array<std::array<double, columns>, rows>;

    // Returns the product m x m^T.
    template <std::size_t rows>
    static Matrix<rows, rows> on_both_sides(const Matrix<rows, order>& m, const Coefficients& x) {
        Matrix<rows, rows> result{};
        for (std::size_t i = 0; i < rows; ++i) {
            std::array<double, order> row{};
            NLDIFF_UNROLL
            for (int k = 0; k < order * order; ++k)
                row[k % order] += m[i][k / order] * x[k / order][k % order];
            NLDIFF_UNROLL
            for (std::size_t k = 0; k < rows * order; ++k)
                result[i][k / order] += row[k % order] * m[k / order][k % order];
        }
        return result;
    }

    std::array<double, order> nodes_{};
    std::array<double, tests> tests_{};
    Matrix<order, order> to_terms_{};
    Matrix<tests, order> to_tests_{};
};

}  // namespace nldiff::detail::multipole
