// Sums over a sliding window at a cost that does not depend on its width.
#pragma once

#include <optional>

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Even weights that are constant but for the last one or two at each end, as those of a box.
struct BoxProfile {
    Index edges = 0;  // at each end
    Index width = 0;  // of the constant part

    static std::optional<BoxProfile> of(const std::vector<double>& weights) {
        if (weights.size() % 2 == 0 ||
            !std::equal(weights.begin(), weights.end(), weights.rbegin())) {
            return std::nullopt;
        }
        const Index radius = ssize(weights) / 2;
        Index edges = radius;
        while (edges > 0 && weights[edges - 1] == weights[radius]) --edges;
        if (edges > 2 || weights[radius] == 0) return std::nullopt;
        return BoxProfile{edges, 2 * (radius - edges) + 1};
    }
};

// output(i, input(i) + ... + input(i + width - 1)) for i < count. Each window is a suffix of one
// block plus a prefix of the next. Nothing is ever subtracted, so that, unlike in a running sum,
// large values leave no round-off behind. `suffixes` has room for `width` vectors.
template <class T, class Input, class Output>
NLDIFF_INLINE inline void window_sums(Index width, Index count, T* suffixes, const Input& input,
                                      const Output& output) {
    for (Index block = 0; block < count; block += width) {
        Vec<T> sum(0);
        for (Index i = width - 1; i >= 0; --i) {
            sum += input(block + i);
            store(suffixes + i * lanes<T>, sum);
        }
        output(block, sum);
        sum = Vec<T>(0);
        for (Index i = 1; i < std::min(width, count - block); ++i) {
            sum += input(block + width + i - 1);
            output(block + i, load(suffixes + i * lanes<T>) + sum);
        }
    }
}

}  // namespace nldiff::detail
