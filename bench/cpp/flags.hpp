// The command line of the bench binary.
#pragma once

#include <cmath>
#include <optional>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace bench {

inline constexpr const char* usage =
    R"(nldiff-bench: runs the schemes on the problems of Galiano's paper.

Flags marked LIST take values separated by commas, and every combination is run.

  --experiment N     1  box, linear A                2  as 1, with p = 2 as a general power
                     3  Gaussian, p-Laplacian        4  Gaussian, linear A (5 is the same)
                     Default 1.
  --scheme LIST      ptw, rr, fft, ffto, low-rank, auto. Default ptw,rr,fft.
  --n LIST           Cells along each side. Default 100.
  --radius LIST      The box's radius, or the Gaussian's sigma. Default 0.05.
  --dt LIST          Euler's step. Default 0.01.
  --t-end T          Default 1.
  --p P              The exponent of experiment 3. Default 3.
  --levels N         Default 500 for rr; 10 for fft and ffto, or 150 in experiment 3.
  --nearest          fft and ffto take the nearest slice, without interpolation.
  --tol X            Of low-rank and auto. Default 1e-4.
  --shortcuts        Allow cheaper identities; by default each scheme runs its general algorithm.
  --literal          Also run ptw, rr, fft and ffto as written in the paper, in scalar loops.
  --reference-dt X   Experiment 3 has no exact solution, so its error is the difference from
                     ptw at this step. Default 0.001.
  --threads N        Default 1.
  --csv              Print CSV instead of a table.
  --help

Times are CPU seconds by std::clock(). The error is sum |u - exact| / sum |exact| at the end.
)";

struct Flags {
    int experiment = 1;
    std::vector<std::string> schemes{"ptw", "rr", "fft"};
    std::vector<double> sizes{100};
    std::vector<double> radii{0.05};
    std::vector<double> steps{0.01};
    double t_end = 1;
    double p = 3;
    std::optional<double> levels;
    double tol = 1e-4;
    double reference_dt = 0.001;
    int threads = 1;
    bool nearest = false;
    bool shortcuts = false;
    bool literal = false;
    bool csv = false;
    bool help = false;
};

inline std::vector<std::string> split(const std::string& list) {
    std::vector<std::string> parts;
    std::istringstream stream(list + ",");
    for (std::string part; std::getline(stream, part, ',');) parts.push_back(part);
    return parts;
}

// A positive number; with `most`, a whole one up to that.
inline double number(const std::string& flag, const std::string& text, int most = 0) {
    char* end = nullptr;
    const double value = std::strtod(text.c_str(), &end);
    const bool fits = most == 0 || (value == std::floor(value) && value <= most);
    if (*end == '\0' && value > 0 && std::isfinite(value) && fits) return value;
    const std::string wanted =
        most == 0 ? "a positive number" : "a whole number from 1 to " + std::to_string(most);
    throw std::invalid_argument(flag + " takes " + wanted + ", got '" + text + "'");
}

inline std::vector<double> numbers(const std::string& flag, const std::string& list, int most = 0) {
    std::vector<double> values;
    for (const std::string& part : split(list)) values.push_back(number(flag, part, most));
    return values;
}

inline Flags parse(const std::vector<std::string>& words) {
    Flags flags;
    for (auto word = words.begin(); word != words.end(); ++word) {
        const std::string& flag = *word;
        const auto value = [&] {
            if (++word == words.end()) throw std::invalid_argument(flag + " needs a value");
            return *word;
        };
        // clang-format off
        if (flag == "--experiment") flags.experiment = static_cast<int>(number(flag, value(), 5));
        else if (flag == "--scheme") flags.schemes = split(value());
        else if (flag == "--n") flags.sizes = numbers(flag, value(), 16384);
        else if (flag == "--radius") flags.radii = numbers(flag, value());
        else if (flag == "--dt") flags.steps = numbers(flag, value());
        else if (flag == "--t-end") flags.t_end = number(flag, value());
        else if (flag == "--p") flags.p = number(flag, value());
        else if (flag == "--levels") flags.levels = number(flag, value(), 1000000);
        else if (flag == "--tol") flags.tol = number(flag, value());
        else if (flag == "--reference-dt") flags.reference_dt = number(flag, value());
        else if (flag == "--threads") flags.threads = static_cast<int>(number(flag, value(), 4096));
        else if (flag == "--nearest") flags.nearest = true;
        else if (flag == "--shortcuts") flags.shortcuts = true;
        else if (flag == "--literal") flags.literal = true;
        else if (flag == "--csv") flags.csv = true;
        else if (flag == "--help" || flag == "-h") flags.help = true;
        else throw std::invalid_argument("unknown flag '" + flag + "'; see --help");
        // clang-format on
    }
    for (const double radius : flags.radii) {
        if (radius > 10)
            throw std::invalid_argument("--radius is a share of the unit square; keep it under 10");
    }
    return flags;
}

}  // namespace bench
