#include <iostream>
#include <nldiff/nldiff.hpp>

int main() try {
    const nldiff::Grid grid({64, 64});  // the unit square
    const nldiff::Operator op(grid, nldiff::gaussian(grid, 0.05),
                              nldiff::RangeKernel::p_laplacian(3), {nldiff::RR{500}});
    std::vector<double> u(grid.size(), 0.0);
    u[32 * 64 + 32] = 1;
    nldiff::solve(op, u, 1.0, nldiff::Euler{0.05});

    const double mass = std::accumulate(u.begin(), u.end(), 0.0);
    std::cout << "peak " << u[32 * 64 + 32] << ", mass " << mass << '\n';
    return std::abs(mass - 1) < 1e-12 ? 0 : 1;
} catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
}
