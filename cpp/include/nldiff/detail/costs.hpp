// The cost model by which Auto and the planner of convolutions choose a method.
//
// Costs are in processor cycles, fitted to one core with AVX-512 and one with AVX2. Only their
// ratios matter. A cost "per vector" is for as many values as one SIMD register holds. After tuning
// a loop, update its constants here and run bench/auto.py.
#pragma once

#include "nldiff/detail/platform.hpp"

namespace nldiff::detail::cost {

#if defined(NLDIFF_AVX512)
inline constexpr bool widest_vectors = true;
#else
inline constexpr bool widest_vectors = false;
#endif

// Handing work to a thread, with a margin: less work than this gets no thread of its own.
inline constexpr double thread = 4e4;

// One vector of pairs in the tiled pair sum, A included, for each form of A.
namespace range {
inline constexpr double identity = 2.5;
inline constexpr double sign = widest_vectors ? 4.5 : 4;
inline constexpr double signed_square = 3.5;
inline constexpr double cube = 3.5;
inline constexpr double sign_of_whole = 3.5;
inline constexpr double signed_fourth = 4.5;
inline constexpr double whole_power = 7;
// An A that costs more than this takes fewer rows of cells at once.
inline constexpr double most_for_many_rows = 4.5;
inline constexpr double root_double = widest_vectors ? 26 : 9;
inline constexpr double root_single = widest_vectors ? 16 : 7;
inline constexpr double short_power = 15;
inline constexpr double short_cusp = 19;
inline constexpr double rough_power = 5;
inline constexpr double cubic_table = widest_vectors ? 45 : 20;
inline constexpr double rough_table = widest_vectors ? 16 : 8;
inline constexpr double table_per_sample = 15;  // fitting that table, for each value of A
inline constexpr double power_double = widest_vectors ? 34 : 30;
inline constexpr double power_single = widest_vectors ? 22 : 20;
inline constexpr double split_difference = 5;  // added to a power for values in three parts
inline constexpr double gaussian_double = widest_vectors ? 19 : 26;
inline constexpr double gaussian_single = widest_vectors ? 13 : 19;
inline constexpr double table_per_pair = 2;      // a look-up, which is made lane by lane
inline constexpr double function_per_pair = 25;  // a guess at a user's function
}  // namespace range

// The pointwise sum over pairs of neighbours.
namespace pairs {
inline constexpr double per_cell = 6;          // copying a cell into its tile, and its sum out
inline constexpr double table_per_cell = 10;   // the same for a field of level numbers
inline constexpr double reduced_per_cell = 2;  // clearing the result, and restoring its mass
inline constexpr double norms_per_cell = 3;    // the norms that bound the rounding
inline constexpr double rank_per_cell = 70;    // sorting the values
inline constexpr double rank_setup = 5e4;      // the counters of that sort
inline constexpr double batched_per_pair = 1;  // storing a difference and adding its flux
inline constexpr double calls_per_pair = 2;    // a user's function is called for both cells
}  // namespace pairs

// The bounds by which a pair sum is pruned.
namespace pruning {
inline constexpr double setup = 3e4;           // allocating, and the report
inline constexpr double per_cell = 1.5;        // the range of its block, and the choice of a cut
inline constexpr double per_weight = 15;       // finding the blocks that it joins
inline constexpr double per_block_pair = 4;    // bounding their flux in each ring, on top of A
inline constexpr double ring_per_weight = 25;  // finding its ring
inline constexpr double ring_per_pair = 14;    // the error of a rough flux, on top of A
}  // namespace pruning

// A light pass over a field, such as a copy. This only decides how many threads it gets.
namespace pass {
inline constexpr double per_cell = 1.5;
inline constexpr double light_per_cell = 40;       // Work below this counts as light.
inline constexpr int most_cached_cells = 1 << 15;  // The second cache holds such a field.
}  // namespace pass

// The exact sum at one cell.
namespace cell_sum {
inline constexpr double setup = 200;     // finding the window, and adding up the lanes
inline constexpr double per_row = 20;    // starting a row of the window
inline constexpr double per_vector = 1;  // loading the weights, on top of A
}  // namespace cell_sum

// RR's sliding histograms. All are per cell of the result.
namespace histogram {
inline constexpr double per_cell = 20;          // finding its level, and storing its sum
inline constexpr double per_update = 8;         // adding one cell to a column's histogram
inline constexpr double updates_per_row = 4;    // for each row of the box: two edges, in and out
inline constexpr double per_chunk = 6;          // testing whether a chunk of levels is empty
inline constexpr double per_vector_single = 4;  // a vector of levels, with counts in float
inline constexpr double per_vector_double = 6;  // the same with counts in double
inline constexpr int narrow_radius = 16;        // A narrower box finds many chunks empty.
inline constexpr double narrow_share = 0.6;     // It visits this share of them.
}  // namespace histogram

// The FFT scheme. These only decide how many threads it gets.
namespace fft_scheme {
inline constexpr double per_cell = 30;    // the least that a cell of the result takes
inline constexpr double per_slice = 6e4;  // the least that a level takes
}  // namespace fft_scheme

// Convolution by the plain sum. All are per vector of results.
namespace direct {
inline constexpr double per_vector = 6;             // producing and consuming it
inline constexpr double per_tap_one_channel = 1.5;  // one weight, with unaligned loads
inline constexpr double per_tap = 0.9;              // one weight that shares its loads with others
}  // namespace direct

// Separable convolution. All are per vector of values.
namespace separable {
inline constexpr double per_source = 2;  // producing it
inline constexpr double per_pass = 6;    // loading and storing it in the pass along one axis
inline constexpr double per_tap = 0.75;  // one weight of that pass
inline constexpr double box_pass = 24;   // a whole pass of box sums, whatever their width
// Box sums wait on memory, and take this much longer once several channels overflow the cache.
inline constexpr double box_stall_factor = 1.5;
}  // namespace separable

// Convolution by Fourier transforms, for each channel.
namespace fourier {
inline constexpr double per_tile = 1e4;  // allocating, and finding the spectrum
inline constexpr double per_cell = 5;    // copying a padded cell in and out
inline constexpr double per_stage = 6;   // a vector through one of the log2(n) stages, both ways
inline constexpr double per_stage_one_row = 3;  // a value through a stage, on a grid of one axis
// Plain sums keep tiny values accurate, so a transform has to be faster by this factor.
inline constexpr double handicap = 1.2;
}  // namespace fourier

// Summing again the tails that a transform has lost.
namespace tails {
inline constexpr double per_box = 4e3;    // allocating for the transform of one box
inline constexpr double box_share = 1;    // of the model's cost of a transform there and back
inline constexpr double per_pair = 400;   // sorting a pair of boxes, and finding its window
inline constexpr double per_product = 8;  // a vector of the product of their spectra
// A field with long tails takes about this many times as long as its first transform.
inline constexpr double slowdown = 3;
// The coarse grid is chosen before the field is seen, so it allows for tails in half of all fields.
inline constexpr double expected_slowdown = (1 + slowdown) / 2;
}  // namespace tails

// Convolution on a coarse grid. All but the set-up are per vector of values.
namespace coarse {
// The pass between cells and nodes along one axis.
struct Pass {
    double per_cell;  // loading or storing a cell
    double per_tap;   // one spline weight of a cell
    double per_node;  // loading or storing a node
};
inline constexpr Pass plain{2, 0.9, 4};
inline constexpr Pass transposed{7, 1.2, 7};      // along x with one channel
inline constexpr double setup_per_weight = 25;    // computing one spline weight
inline constexpr double filter_per_node = 7.1;    // a node in the filter along one axis
inline constexpr double filter_per_tap = 0.9;     // one weight of that filter
inline constexpr double transpose_per_node = 14;  // transposing for that filter, with one channel
// The passes over the field that conserve mass and bound the error, per cell, with a linear A.
inline constexpr double linear_checks_per_cell = 10;
}  // namespace coarse

// Convolution by a pyramid, without the filter across its nodes.
namespace pyramid {
inline constexpr double per_level = 3e4;        // allocating and clearing the rows of one level
inline constexpr double per_vector = 26;        // a vector of a level's cells, down and up
inline constexpr double checks_per_cell = 1.5;  // the field's variation, and the norm of the result
}  // namespace pyramid

// LowRank.
namespace low_rank {
inline constexpr double setup = 2e5;                // choosing the cuts, and allocating
inline constexpr double setup_per_cell = 15;        // sorting a cell into its piece
inline constexpr double setup_per_entry = 2;        // an entry of the matrix of A, on top of A
inline constexpr double forecast_per_pair = 40;     // a sampled cell with one sampled neighbour
inline constexpr int fewest_forecast_cells = 100;   // coarse pieces have two such cells each
inline constexpr double deflation_per_vector = 11;  // a vector of the matrix, for one term
inline constexpr double deflation_per_vector_uncached = 19;  // the same if it overflows the cache,
inline constexpr int most_cached_nodes = 300;                // as it does with more nodes than this
inline constexpr double table_per_cell = 3;                  // finding a cell's cubics in a pass
inline constexpr double table_per_vector = 4;                // evaluating a vector of them
inline constexpr double finish_per_cell = 20;  // limiting, balancing and sampling the result
inline constexpr double limiter_per_cell = 4;  // the part of that which runs on threads
}  // namespace low_rank

// LowRank's slices by the moments of the pieces.
namespace moments {
inline constexpr double setup = 3e5;           // the weights, the tables, and clearing the nodes
inline constexpr double per_cell_single = 10;  // spreading a cell along x, or reading it back
inline constexpr double per_cell_double = 14;
inline constexpr double per_row_vector = 11;  // a vector of moments in the pass along z
inline constexpr double per_product = 1.5;    // a multiply-add between moments and slices
inline constexpr double patch_overlap = 1.2;  // patches share their outer nodes
// The share of the pieces that a node meets, at the least and before the field is surveyed.
inline constexpr double least_share = 0.07;
inline constexpr double usual_share = 0.4;
}  // namespace moments

// Local histograms, by the multipole method in the values.
namespace multipole {
inline constexpr double setup = 4e5;           // the pilot sample, and allocating
inline constexpr double finish_per_cell = 45;  // limiting, balancing and sampling the result
inline constexpr double gather_per_cell = 15;  // copying a cell into its patch, and its sum out
inline constexpr double split_per_cell = 6;    // moving a cell into one half of its bin
inline constexpr double test_per_point = 10;   // a point of the test of two bins, on top of A
inline constexpr double tabulated_flux = 7;    // a user's function from its table, in batches

// The tree of bins.
inline constexpr double per_strip = 50;        // finding a cell's windows in one strip of nodes
inline constexpr double per_moment = 3.7;      // a vector of one moment, spread and read back
inline constexpr double leaf_per_strip = 110;  // finding a leaf's cells and nodes in one strip
inline constexpr double leaf_per_product = 9;  // a vector of the patch's nodes, per squared order
inline constexpr double near_per_vector = 22;  // a vector of pairs of near values, on top of A
inline constexpr double near_power_per_vector = 32;  // the same with a power, in single precision
// A smoother A takes a share of the cost at a cusp.
inline constexpr double share_without_cusp = 0.36;
inline constexpr double share_of_square = 0.3;       // from p = 3 on
inline constexpr double share_of_high_power = 0.17;  // with the longer polynomials

// The sweep for A = sign.
inline constexpr double sweep_per_cell = 100;  // sorting it, and finding its windows
inline constexpr double sweep_per_vector = 5;  // a vector of nodes, read and changed
inline constexpr double cache_bytes = 2e6;     // nodes of this size take twice as long

// With a smaller stencil the pair sum wins so clearly that no plan is made.
inline constexpr int smallest_stencil = 300;
// The sum is given up if its bins turn out to cost this many times the best other way.
inline constexpr double give_up_factor = 1.5;
}  // namespace multipole

// How costs are weighed against each other.
namespace choice {
// Low rank's cost is the less certain, and an attempt that fails is lost. So Auto lets it spend
// only this share of the cheapest other method.
inline constexpr double low_rank_share = 0.9;
// Without AVX-512, the pair sum of a power overruns its model by this factor more than low rank
// and local histograms overrun theirs.
inline constexpr double power_handicap = widest_vectors ? 1 : 1.55;
// Where low rank is likely to fail, it gets only this share of that.
inline constexpr double long_shot_share = 0.3;
// If local histograms cost less than this share of a pair sum, its pruning is not worth studying.
inline constexpr double clear_win_share = 0.4;
// Single precision too may fail its check, so it must cost at most this share of an exact sum.
inline constexpr double single_share = 0.8;
// The pruned sum studies the field before the choice is made only if that costs no more than this
// many of its pairs for each cell.
inline constexpr double study_pairs_per_cell = 40;
// The study must also cost no more than this share of the sum without pruning.
inline constexpr double study_share = 0.25;
// An outer ring with a rough form of A is sought if it should cut the cost to this share.
inline constexpr double ring_share = 0.85;
// Whoever asks for LowRank gets it until it costs this many exact sums, plus the allowance.
inline constexpr double requested_low_rank_factor = 3;
inline constexpr double requested_low_rank_allowance = 1e7;
// The sampled check may cost this share of the sum that it checks.
inline constexpr double check_share = 0.1;
}  // namespace choice

// The bilateral filter, fitted with AVX2 alone.
namespace bilateral {
// A vector of pairs. A channel of the guide counts as one plane, and one of the image as two.
struct Pair {
    double bell;
    double per_plane;
};
inline constexpr Pair fixed_pair{7, 2.6};
inline constexpr Pair float_pair{6, 1.9};
inline constexpr Pair run_pair{6, 1.2};  // with the neighbours side by side, in a wide window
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

// Harmonics in 16-bit integers. These are per vector of words.
inline constexpr double per_word_tap = 3.3;   // the centre's weight in a pass, or two equal ones
inline constexpr double per_word_term = 22;   // making a harmonic, and using its blurs
inline constexpr double per_word_plane = 90;  // to words from floating point, and back

// The exact sum at one cell costs this many times its share of the pair sum.
inline constexpr double lone_cell_factor = 6;

// Landmarks take this much longer than their terms, with the exact sums that they leave.
inline constexpr double landmark_overrun = 1.2;

// A tile is expected to span this much of the range of a guide of one channel.
inline constexpr double share_of_range = 0.6;
}  // namespace bilateral

}  // namespace nldiff::detail::cost
