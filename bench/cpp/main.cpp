// nldiff-bench: times the schemes on the paper's problems. See flags.hpp for its use.
#include <ctime>
#include <iomanip>
#include <iostream>

#include "flags.hpp"
#include "nldiff/literal.hpp"
#include "problems.hpp"

namespace bench {

namespace {

// As in the paper, RR takes its levels anew at each step, and FFT keeps those of the datum.
nldiff::Scheme make_scheme(const std::string& name, const Flags& flags, const Values& initial) {
    const auto levels = [&](double usual) {
        return static_cast<Index>(flags.levels.value_or(usual));
    };
    if (name == "ptw") return nldiff::Ptw{};
    if (name == "rr") return nldiff::RR{levels(500)};
    if (name == "low-rank") return nldiff::LowRank{flags.tol};
    if (name == "auto") return nldiff::Auto{flags.tol};
    if (name != "fft" && name != "ffto") {
        throw std::invalid_argument("unknown scheme '" + name +
                                    "'; use ptw, rr, fft, ffto, low-rank or auto");
    }
    const auto [lo, hi] = std::minmax_element(initial.begin(), initial.end());
    return nldiff::FFT{levels(flags.experiment == 3 ? 150 : 10), std::pair{*lo, *hi},
                       !flags.nearest,
                       name == "fft" ? nldiff::Padding::minimal : nldiff::Padding::pow2};
}

template <class... Cells>
void print_row(bool csv, const Cells&... cells) {
    const char* separator = "";
    ((std::cout << separator << std::setw(csv ? 0 : 12) << cells, separator = csv ? "," : " "),
     ...);
    std::cout << '\n' << std::flush;
}

void run_problem(const Flags& flags, Index n, double radius) {
    const Problem problem(flags.experiment, n, radius, flags.p);
    const Values reference = problem.reference(flags.t_end, flags.reference_dt);
    for (const double dt : flags.steps) {
        for (const std::string& name : flags.schemes) {
            const auto time = [&](const char* code, const auto& op) {
                const std::clock_t start = std::clock();
                double error = std::numeric_limits<double>::infinity();
                try {
                    error = relative_error(problem.solve(op, flags.t_end, dt), reference);
                } catch (const std::overflow_error& diverged) {
                    std::cerr << name << ": " << diverged.what() << '\n';
                }
                const double seconds = static_cast<double>(std::clock() - start) / CLOCKS_PER_SEC;
                print_row(flags.csv, flags.experiment, name, code, n, radius, dt, seconds, error);
            };
            nldiff::Options options{make_scheme(name, flags, problem.initial)};
            options.threads = flags.threads;
            options.shortcuts = flags.shortcuts;
            time("tuned",
                 nldiff::Operator(problem.grid, problem.stencil, problem.range(), options));
            if (flags.literal && name != "low-rank" && name != "auto") {
                using Literal = nldiff::detail::LiteralOperator;
                const Literal::Range range =
                    problem.is_power ? Literal::power(problem.power) : nullptr;
                time("literal", Literal(problem.grid, problem.stencil, range, options.scheme));
            }
        }
    }
}

void run(const Flags& flags) {
    if (flags.help) {
        std::cout << usage;
        return;
    }
    // A misspelt name should not wait for the runs before it.
    for (const std::string& name : flags.schemes) make_scheme(name, flags, {0, 1});
    std::cout.precision(4);
    print_row(flags.csv, "experiment", "scheme", "code", "n", "radius", "dt", "cpu_seconds",
              "error");
    for (const double n : flags.sizes) {
        for (const double radius : flags.radii) run_problem(flags, static_cast<Index>(n), radius);
    }
}

}  // namespace

}  // namespace bench

int main(int argc, char** argv) {
    try {
        bench::run(bench::parse({argv + 1, argv + argc}));
        return 0;
    } catch (const std::bad_alloc&) {
        std::cerr << "nldiff-bench: out of memory; lower --n or --radius\n";
    } catch (const std::exception& error) {
        std::cerr << "nldiff-bench: " << error.what() << '\n';
    }
    return 2;
}
