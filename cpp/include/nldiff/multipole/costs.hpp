// The cost model of the multipole sum, in the cycles of detail/costs.hpp.
#pragma once

namespace nldiff::detail::cost::multipole {

inline constexpr double setup = 4e5;           // the pilot sample, and allocating
inline constexpr double finish_per_cell = 45;  // limiting, balancing and sampling the result
inline constexpr double gather_per_cell = 15;  // copying a cell into its patch, and its sum out
inline constexpr double split_per_cell = 6;    // moving a cell into one half of its bin
inline constexpr double test_per_point = 10;   // a point of the test of two bins, on top of A
inline constexpr double tabulated_flux = 7;    // a user's function from its table, in batches

// The tree of bins.
inline constexpr double per_strip = 70;         // finding a cell's windows in one strip of nodes
inline constexpr double per_moment = 5;         // a vector of one moment, spread and read back
inline constexpr double leaf_per_strip = 150;   // finding a leaf's cells and nodes in one strip
inline constexpr double leaf_per_product = 13;  // a vector of the patch's nodes, per squared order
inline constexpr double near_per_vector = 28;   // a vector of pairs of near values, on top of A
inline constexpr double share_without_cusp = 0.45;  // of the cost with one

// The sweep for A = sign.
inline constexpr double sweep_per_cell = 100;  // sorting it, and finding its windows
inline constexpr double sweep_per_vector = 5;  // a vector of nodes, read and changed
inline constexpr double cache_bytes = 2e6;     // nodes of this size take twice as long

// With a smaller stencil the pair sum wins so clearly that no plan is made.
inline constexpr int smallest_stencil = 300;
// Below this share of the exact sum, the cost of a pruned pair sum is not worth finding.
inline constexpr double clear_win_share = 0.12;
// The sum is given up if its bins turn out to cost this many times the best other way.
inline constexpr double give_up_factor = 1.5;

}  // namespace nldiff::detail::cost::multipole
