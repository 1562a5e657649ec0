// The choice of landmarks, and the rows of the Cholesky factor that belong to them.
#pragma once

#include "nldiff/bilateral/job.hpp"

namespace nldiff::detail {

// Cells that may become landmarks.
class Candidates {
  public:
    // Each has room for `most_rank` features.
    Candidates(std::vector<Index> places, Index guides, Index most_rank)
        : places_(std::move(places)),
          guides_(guides),
          pitch_(1 + guides + most_rank),
          numbers_(places_.size() * pitch_) {}

    Index size() const { return ssize(places_); }
    Index place(Index i) const { return places_[i]; }
    double& residual(Index i) { return numbers_[i * pitch_]; }
    double* colour(Index i) { return &numbers_[i * pitch_ + 1]; }
    double* features(Index i) { return colour(i) + guides_; }

  private:
    std::vector<Index> places_;
    Index guides_;
    Index pitch_;
    std::vector<double> numbers_;
};

class Pivots {
  public:
    Index rank() const { return ssize(places_); }
    Index place(Index k) const { return places_[k]; }
    // A landmark's earlier features, and then one over its pivot.
    const double* factors(Index k) const { return &factors_[k * (k + 1) / 2]; }

    // Adds a landmark with no factors, whose feature is 0.
    void add_blank() { add(0); }

    // Picks up to `count` candidates, each time the one that takes most off the sum of r^2. They
    // were drawn in proportion to r^2. `nugget` is added to the diagonal.
    NLDIFF_COLD void choose(const FilterJob& job, Candidates& drawn, Index count, double nugget) {
        const Index m = drawn.size();
        std::vector<double> work((m + 1) * m);
        double* const left = work.data();  // of K
        double* const scaled = left + m * m;
        for (Index i = 0; i < m; ++i) {
            for (Index j = 0; j <= i; ++j)
                left[i * m + j] = left[j * m + i] =
                    job.range_weight(drawn.colour(i), drawn.colour(j)) -
                    dot(drawn.features(i), drawn.features(j), rank());
        }
        for (Index k = 0; k < count; ++k) {
            Index best = -1;
            double most = 0;
            for (Index i = 0; i < m; ++i) {
                const double* row = left + i * m;
                if (!(row[i] > nugget)) continue;
                for (Index j = 0; j < m; ++j) scaled[j] = row[j] / drawn.residual(j);
                const double gain = dot(scaled, row, m) / row[i];
                if (gain > most) std::tie(best, most) = std::pair{i, gain};
            }
            if (best < 0) return;
            const double inverse = 1 / std::sqrt(left[best * m + best] + nugget);
            const Index earlier = rank();
            *std::copy_n(drawn.features(best), earlier, add(drawn.place(best))) = inverse;
            for (Index i = 0; i < m; ++i)
                drawn.features(i)[earlier] = scaled[i] = left[best * m + i] * inverse;
            for (Index i = 0; i < m; ++i) {
                for (Index j = 0; j < m; ++j) left[i * m + j] -= scaled[i] * scaled[j];
            }
        }
    }

  private:
    // Returns the new landmark's factors, which are 0.
    NLDIFF_COLD double* add(Index place) {
        places_.push_back(place);
        factors_.resize(factors_.size() + places_.size());
        return &factors_[factors_.size() - places_.size()];
    }

    std::vector<Index> places_;  // in the tile's source
    std::vector<double> factors_;
};

}  // namespace nldiff::detail
