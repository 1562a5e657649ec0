// The costs by which the bilateral filter chooses its method, in cycles as in detail/costs.hpp.
// They are fitted to one core with AVX2.
#pragma once

namespace nldiff::detail::cost::bilateral {

// A vector of pairs. A channel of the guide counts as one plane, and one of the image as two.
struct Pair {
    double bell;
    double per_plane;
};
inline constexpr Pair fixed_pair{10, 2.3};
inline constexpr Pair float_pair{6, 1.9};
inline constexpr Pair exact_pair{20, 2.1};
inline constexpr double per_value = 6;  // reading one number of a cell, and writing its result

// The expansions. These are per vector of cells.
inline constexpr double per_tap = 1.3;          // one weight of a direct pass
inline constexpr double per_sliding_pass = 48;  // one group of sliding cosines
inline constexpr double transposing = 12;       // there and back, for sliding along x
inline constexpr double per_plane = 12;         // making a plane, and using its blur
inline constexpr double per_tile_plane = 70;    // loading one of the image, and bounding its result
inline constexpr double per_feature = 40;       // a landmark's bell
inline constexpr double per_earlier_feature = 3.5;  // subtracting an earlier landmark's part

// The exact sum at one cell costs this many times its share of the pair sum.
inline constexpr double lone_cell_factor = 6;

// Landmarks take this much longer than their terms, with the exact sums that they leave.
inline constexpr double landmark_overrun = 1.2;

// A tile is expected to span this much of the range of a guide of one channel.
inline constexpr double share_of_range = 0.6;

}  // namespace nldiff::detail::cost::bilateral
