// A small test runner, and the defining sum that the headers are tested against.
#pragma once

#include <iostream>
#include <random>

#include "nldiff/nldiff.hpp"

namespace test {

using nldiff::Index;
using Values = std::vector<double>;

inline void require(bool holds, const std::string& what) {
    if (!holds) throw std::runtime_error(what);
}

template <class T>
void require_close(const std::vector<T>& result, const Values& expected, double tol,
                   const std::string& what) {
    double difference = 0;
    double norm = 0;
    for (std::size_t j = 0; j < expected.size(); ++j) {
        difference += std::abs(result.at(j) - expected[j]);
        norm += std::abs(expected[j]);
    }
    require(difference <= tol * norm, nldiff::detail::report(what, ": off by ", difference / norm));
}

template <class Error, class Action>
void require_throws(const Action& action, const std::string& what) {
    try {
        action();
    } catch (const Error&) {
        return;
    }
    throw std::runtime_error(what + " did not throw");
}

// A smooth field with some noise.
inline Values field(Index size, double noise = 1) {
    std::mt19937 random(7);  // NOLINT(bugprone-random-generator-seed): tests must repeat
    std::uniform_real_distribution<double> uniform(-noise, noise);
    Values u(size);
    for (Index j = 0; j < size; ++j) {
        u[j] = std::sin(5.0 * static_cast<double>(j) / static_cast<double>(size)) + uniform(random);
    }
    return u;
}

// The sum of w flux(j, k) over the neighbours k of each cell j.
template <class Flux>
Values defining_sum(const nldiff::Grid& grid, const nldiff::Stencil& stencil, bool periodic,
                    const Flux& flux) {
    using namespace nldiff::detail;
    const nldiff::Index3 n = to_three_axes<Index>(grid.shape(), 1);
    Values out(grid.size());
    for (Index j = 0; j < grid.size(); ++j) {
        for (Index o = 0; o < stencil.size(); ++o) {
            nldiff::Index3 d = unflatten(stencil.shape(), o);
            nldiff::Index3 k = unflatten(n, j);
            bool inside = true;
            for (int a = 0; a < 3; ++a) {
                d[a] -= stencil.radius()[a];
                k[a] = periodic ? wrap(k[a] + d[a], n[a]) : k[a] + d[a];
                inside = inside && k[a] >= 0 && k[a] < n[a];
            }
            if (inside)
                out[j] += stencil.at(d[0], d[1], d[2]) * flux(j, flat_index(n, k[0], k[1], k[2]));
        }
    }
    return out;
}

inline int run(const std::vector<std::pair<const char*, void (*)()>>& tests) {
    std::size_t failed = 0;
    for (const auto& [name, body] : tests) {
        std::cout << name << std::flush;  // so that a crash shows where it was
        try {
            body();
            std::cout << '\n';
        } catch (const std::exception& error) {
            std::cout << " FAILED: " << error.what() << '\n';
            ++failed;
        }
    }
    std::cout << tests.size() - failed << " passed, " << failed << " failed\n";
    return failed == 0 ? 0 : 1;
}

}  // namespace test
