// The cheapest cuts of the kernel within a bound on the flux that all blocks lose together.
#pragma once

#include <cstring>

#include "nldiff/pairs/block_bounds.hpp"

namespace nldiff::detail {

struct CutChoice {
    Pruning pruning;
    double lost = 0;  // bounds the L1 error of the sums
    double kept = 0;  // the share of the stencil's box that the average block keeps
    double busy = 0;  // the share of the blocks that keep any weight
    // The cells of all the pairs that are kept lie in these planes.
    Index first_plane = 0;
    Index end_plane = 0;
};

// The most that each block may lose, if all of them together may lose `budget`. It comes from a
// histogram of what each further cut adds, by the loss at that cut.
inline double limit_for_blocks(const BlockBounds& bounds, double budget, Index deepest) {
    const Pruning& frame = bounds.frame();
    const double even_share = budget / static_cast<double>(volume(frame.blocks));
    if (!(even_share > 0 && budget < infinity)) return 0;
    // The bits of a positive number are nearly its logarithm. Four bins make an octave.
    constexpr unsigned bin_shift = mantissa_bits<double> - 2;
    const auto bits = [](double value) {
        std::uint64_t pattern = 0;
        std::memcpy(&pattern, &value, sizeof pattern);
        return pattern;
    };
    const auto bin_of = [&](double loss) { return (bits(loss) - bits(even_share)) >> bin_shift; };
    struct Bin {
        double added = 0;
        double largest = 0;
    };
    std::vector<Bin> bins(bin_of(budget) + 1);
    double total = 0;
    for (Index row = 0; row < bounds.rows(); ++row) {
        for (Index x = 0; x < frame.blocks[2]; ++x) {
            const BlockBounds::Losses lost = bounds.losses(row, x);
            Index cut = deepest;
            for (; cut > 0 && !(lost[cut] <= even_share); --cut) {
                const double loss = lost[cut];
                if (!(loss <= budget)) continue;
                Bin& bin = bins[bin_of(loss)];
                bin.added += loss - lost[cut - 1];
                bin.largest = std::max(bin.largest, loss);
            }
            total += lost[cut];
        }
    }
    double limit = even_share;
    for (const Bin& bin : bins) {
        total += bin.added;
        if (total > budget) break;
        limit = std::max(limit, bin.largest);
    }
    return limit;
}

// The fewest pairs that lose at most `budget`. Weights above `largest_dropped` go only where
// they carry no flux at all.
//
// Each further cut saves about as many pairs as the last, and loses several times as much. So
// it is best for all blocks to lose about the same.
inline CutChoice cheapest_cuts(const BlockBounds& bounds, double budget, double largest_dropped) {
    const Pruning& frame = bounds.frame();
    const Index last = bounds.cuts() - 1;
    const Index reach = bounds.weights().reach()[0];
    const std::vector<double>& sizes = frame.negligible;
    const Index deepest =
        std::upper_bound(sizes.begin(), sizes.end(), largest_dropped) - sizes.begin() - 1;
    const double limit = limit_for_blocks(bounds, budget, deepest);
    const auto blocks = static_cast<double>(volume(frame.blocks));
    CutChoice choice;
    choice.pruning = frame;
    choice.pruning.cuts.reserve(volume(frame.blocks));
    Index first_busy = bounds.rows();
    Index last_busy = 0;
    for (Index row = 0; row < bounds.rows(); ++row) {
        for (Index x = 0; x < frame.blocks[2]; ++x) {
            const BlockBounds::Losses lost = bounds.losses(row, x);
            Index cut = lost[last] == 0 ? last : deepest;
            while (cut > 0 && !(lost[cut] <= limit)) --cut;
            choice.pruning.cuts.push_back(static_cast<std::uint8_t>(cut));
            choice.lost += lost[cut];
            if (bounds.weights().kept(cut) == 0) continue;
            choice.kept += bounds.weights().kept(cut);
            ++choice.busy;
            first_busy = std::min(first_busy, row);
            last_busy = row;
        }
    }
    choice.first_plane = (first_busy / frame.blocks[1] - reach) * frame.block[0];
    choice.end_plane = (last_busy / frame.blocks[1] + 1 + reach) * frame.block[0];
    choice.kept /= blocks;
    choice.busy /= blocks;
    return choice;
}

}  // namespace nldiff::detail
