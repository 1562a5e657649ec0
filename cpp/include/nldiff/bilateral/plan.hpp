// How the image is cut into tiles, and what each method is expected to cost on one.
#pragma once

#include "nldiff/bilateral/forecast.hpp"
#include "nldiff/bilateral/landmarks.hpp"
#include "nldiff/bilateral/pair_sum.hpp"
#include "nldiff/bilateral/word_harmonics.hpp"

namespace nldiff::detail {

class TilePlan {
  public:
    // The tiles hold numbers of `number_bytes`.
    NLDIFF_COLD TilePlan(const FilterJob& job, const BilateralPairSum& pairs, Index number_bytes)
        : job_(&job),
          pairs_(&pairs),
          number_bytes_(number_bytes),
          blur_(job, blur_share / job.pull()),
          word_blur_(job),
          tiles_(whole(job.shape()), tile_shape()),
          pair_cycles_(pairs.cycles(whole(job.shape())) /
                       static_cast<double>(volume(job.shape()))) {}

    const FilterJob& job() const { return *job_; }
    const BilateralPairSum& pairs() const { return *pairs_; }
    const BlurPlan& blur() const { return blur_; }
    const WordBlur& word_blur() const { return word_blur_; }
    Index tiles() const { return tiles_.size(); }
    NLDIFF_COLD TileShape shape(Index tile) const { return {*job_, tiles_[tile], lane_count()}; }

    // The threads that the tiles repay and have room for, or 0 if the pair sum is the cheaper.
    NLDIFF_COLD Index threads(const Executor& executor) const {
        const TileShape middle = shape(tiles() / 2);
        const double pairs = pair_cycles_ * static_cast<double>(middle.target.size());
        const double width = cost::bilateral::share_of_range * job_->range(0).width();
        const double budget = pairs - setup_cycles(middle);
        Outlook outlook;
        if (word_terms(middle, width, 2 * pairs) > 0) outlook = word_outlook();
        if (outlook.share >= 1) {
            const auto series = series_within(middle, width, 1, budget);
            outlook = series ? Outlook{series_cycles(middle, series->terms()) / pairs}
                             : landmark_outlook(executor);
        }
        if (outlook.share >= 1) return 0;

        // Each thread holds a tile, so memory may limit their number.
        const double planes = outlook.rank + static_cast<double>(fixed_planes + 3 * job_->planes());
        const double room = most_bytes() / (planes * plane_bytes(middle));
        const double cycles = outlook.share * pairs * static_cast<double>(tiles());
        return std::min<Index>(executor.for_cost(std::min(cycles, room * cost::thread)).threads(),
                               tiles());
    }

    // What the exact sums at this many cells take.
    double exact_cycles(double cells) const {
        return cells * cost::bilateral::lone_cell_factor * pair_cycles_;
    }

    // The terms of the harmonics in words for a guide that spans `width`. It is 0 if they do not
    // suit the job, or take more than `cycles`, or more than harmonics in floating point.
    NLDIFF_COLD Index word_terms(const TileShape& shape, double width, double cycles) const {
        if (!has_word_loops || lane_count() != lanes<float> || job_->planes() > 1) return 0;
        const double allowed = job_->allowed_error(0) / (job_->sigma_range() * margin());
        const double rounding = word_term_error(word_blur_, mean_harmonic) + word_blur_.error();
        if (!(rounding < most_rounding * allowed)) return 0;
        for (Index terms = 1; terms <= FittedSeries::most_terms; ++terms) {
            if (word_cycles(shape, terms) > cycles) return 0;
            if (FittedSeries::expected_slope_error(width / job_->sigma_range(), terms) + rounding >
                allowed)
                continue;
            return word_cycles(shape, terms) < series_cycles(shape, terms + 1) ? terms : 0;
        }
        return 0;
    }

    NLDIFF_COLD double word_cycles(const TileShape& shape, Index terms) const {
        const WordLayout layout(*job_, shape.target);
        const auto rows = static_cast<double>(shape.target.extent(0) * layout.plane);
        const auto size = static_cast<double>(layout.size);
        const double term = cost::bilateral::per_word_term * size +
                            2 * cost::bilateral::per_word_tap * word_blur_.taps() * rows;
        return (cost::bilateral::per_word_plane * size + static_cast<double>(terms) * term) /
               lanes<Word>;
    }

    // The shortest series for a guide that spans `width`, with `factor` times the usual margin, if
    // it takes no more than `cycles`.
    NLDIFF_COLD std::optional<CosineSeries> series_within(const TileShape& shape, double width,
                                                          double factor, double cycles) const {
        if (job_->guides() > 1) return std::nullopt;
        const double most = std::min<double>(cycles / series_cycles(shape, 1), most_harmonics);
        return shortest_series(*job_, width, factor * margin(), most);
    }

    double series_cycles(const TileShape& shape, Index terms) const {
        const Index blurs = job_->guides_itself() ? 2 : 2 * (1 + job_->values());
        return static_cast<double>(blurs * terms) * blur_.cycles(shape);
    }

    // What this many landmarks take, without their bounds.
    NLDIFF_COLD double feature_cycles(const TileShape& shape, double rank) const {
        const double feature =
            cost::bilateral::per_feature + cost::bilateral::per_earlier_feature * rank / 2;
        return rank * (static_cast<double>(1 + job_->values()) * blur_.cycles(shape) +
                       feature * shape.source_vectors());
    }

    // The bounds cost about as much as another block of landmarks.
    double landmark_cycles(const TileShape& shape, double rank) const {
        return cost::bilateral::landmark_overrun * feature_cycles(shape, rank + landmark_block);
    }

    // The most landmarks that the cycles and the memory allow.
    NLDIFF_COLD double affordable_rank(const TileShape& shape, double cycles) const {
        const double most = std::min(most_rank, most_bytes() / plane_bytes(shape));
        double rank = 0;
        while (rank < most && landmark_cycles(shape, rank + 1) < cycles) ++rank;
        return rank;
    }

    // The rank is infinite if landmarks would take more than `cycles`.
    double expected_rank(const TileShape& shape, double cycles) const {
        const double most = affordable_rank(shape, cycles);
        if (most < least_rank) return infinity;
        return forecast_rank(*job_, shape.source, passing_residual * job_->tol(), most);
    }

  private:
    // A cell whose norm is the total weight may owe this share of its allowed error to each axis.
    static constexpr double blur_share = 1.0 / 16;
    // Words may spend this share of the allowed error on rounding.
    static constexpr double most_rounding = 0.7;
    // Weighted by their coefficients, the harmonics of a series have about this mean number.
    static constexpr double mean_harmonic = 2;
    static constexpr Index most_harmonics = 2000;
    static constexpr Index fixed_planes = 10;
    // Scratch space may take this many copies of the image in single precision.
    static constexpr double most_copies = 2.5;
    // An image in double precision and its result are four such copies already.
    static constexpr double most_copies_beside_doubles = 0.75;
    // However small the image, scratch space may take the room that it would for this many values.
    static constexpr double least_values = 70e6;
    static constexpr Index least_side = 64;
    static constexpr Index least_cells = 8192;
    static constexpr Index radii_per_side = 6;
    static constexpr Index most_landmark_cells = 600000;
    // The bounds are expected to pass once the mean of r^2 is this many times tol.
    static constexpr double passing_residual = 1.2;
    static constexpr double least_rank = 8;
    static constexpr double most_rank = 256;
    static constexpr Index sampled_tiles = 29;

    struct Outlook {
        double share = 1;  // of the pair sum's cycles
        double rank = 0;   // the highest that is expected
    };

    Index lane_count() const { return vector_bytes / number_bytes_; }
    double plane_bytes(const TileShape& shape) const {
        return static_cast<double>(number_bytes_ * shape.source_size);
    }

    // Halos are a modest share of a tile, unless its landmarks' planes would take too much room.
    Index3 tile_shape() const {
        const FilterJob& job = *job_;
        // A single row is cut again, into a stretch for each lane.
        const Index stretches = job.shape()[0] * job.shape()[1] == 1 ? lane_count() / 2 : 1;
        Index3 tile{};
        for (Index radii = radii_per_side; radii >= 2; --radii) {
            for (int a = 0; a < 3; ++a) {
                const Index least =
                    a < 2 ? least_side : std::max(least_side, least_cells / (tile[0] * tile[1]));
                tile[a] =
                    even_part(job.shape()[a], std::max(least, stretches * radii * job.radius()[a]),
                              a == 2 ? 4 * lane_count() : 1);
            }
            const Region source = whole(tile).grown(job.radius()).within(whole(job.shape()));
            if (job.guides() == 1 || source.size() <= most_landmark_cells) break;
        }
        return tile;
    }

    double most_bytes() const {
        const auto values = static_cast<double>(volume(job_->shape()) * job_->values());
        return std::max(values, least_values) * sizeof(float) *
               (job_->has_doubles() ? most_copies_beside_doubles : most_copies);
    }

    // The total weight over the norm that a series allows for. Exact sums are dearer in a wide
    // window, so fewer cells may be left to them.
    double margin() const {
        constexpr double least = 1.4;  // as in a photograph, under a small window
        const double root = std::sqrt(job_->total_weight());
        return std::max(least, std::min(root / 4, std::sqrt(root)));
    }

    double setup_cycles(const TileShape& shape) const {
        return cost::bilateral::per_tile_plane * static_cast<double>(job_->planes()) *
               shape.source_vectors();
    }

    // A few tiles, evenly spread, stand for all.
    Index samples() const { return std::min(tiles(), sampled_tiles); }
    TileShape sample(Index i) const { return shape((2 * i + 1) * tiles() / (2 * samples())); }

    // The cycles of the sampled tiles, with expansion(shape, pairs) for each where that is less
    // than its pairs take, as a share of the pair sum's. A tile that falls back on the pair sum
    // pays for its halo, so a busy image is better off whole.
    template <class Expansion>
    double sampled_share(const Expansion& expansion) const {
        double tiled = 0;
        double untiled = 0;
        for (Index i = 0; i < samples(); ++i) {
            const TileShape tile = sample(i);
            const double pairs = pairs_->cycles(tile.target);
            tiled += setup_cycles(tile) + std::min(expansion(tile, pairs), pairs);
            untiled += pair_cycles_ * static_cast<double>(tile.target.size());
        }
        return tiled / untiled;
    }

    NLDIFF_COLD Outlook word_outlook() const {
        return {sampled_share([&](const TileShape& tile, double pairs) {
            const Index terms = word_terms(tile, forecast_width(*job_, tile.source), pairs);
            return terms > 0 ? word_cycles(tile, terms) : infinity;
        })};
    }

    NLDIFF_COLD Outlook landmark_outlook(const Executor& executor) const {
        double highest = 0;
        const double share = sampled_share([&](const TileShape& tile, double pairs) {
            executor.checkpoint();
            const double rank = expected_rank(tile, pairs);
            if (rank < infinity) highest = std::max(highest, rank);
            return landmark_cycles(tile, rank);
        });
        return {share, highest};
    }

    const FilterJob* job_;
    const BilateralPairSum* pairs_;
    Index number_bytes_;
    BlurPlan blur_;
    WordBlur word_blur_;
    Tiling tiles_;
    double pair_cycles_;  // for one cell
};

}  // namespace nldiff::detail
