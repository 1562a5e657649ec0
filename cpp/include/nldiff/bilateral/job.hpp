// One run of the bilateral filter, as every method sees it.
#pragma once

#include <numeric>

#include "nldiff/bilateral/pixels.hpp"
#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// The largest value of d exp(-d^2 / 2).
inline constexpr double bell_peak = 0.6065306597126334;

// One cell may be off by this many allowed errors, as long as the mean square stays within one.
inline constexpr double most_slack = 8;

// A cell has `planes()` numbers: those of the guide first, and the image's values last. Where the
// image guides itself, these are the same numbers.
class FilterJob {
  public:
    // `guide` is null if the image guides itself.
    NLDIFF_COLD FilterJob(const Grid& grid, const Pixels& image, const Pixels* guide,
                          double sigma_spatial, double sigma_range, double truncate, double tol)
        : image_(&image),
          guide_(guide),
          shape_(to_three_axes<Index>(grid.shape(), 1)),
          sigma_range_(require_positive("sigma_range", sigma_range)),
          tol_(std::min(tol, loosest_tol)),
          surveys_(image.channels() + (guide == nullptr ? 0 : guide->channels())) {
        require_positive("truncate", truncate);
        const std::array<double, 3> spacing = to_three_axes(grid.spacing(), 1.0);
        for (int a = 0; a < 3; ++a) {
            sigma_[a] = require_positive("sigma_spatial", sigma_spatial) / spacing[a];
            // The filter normalises, so the window need not reach beyond the image.
            radius_[a] =
                static_cast<Index>(std::min(std::nearbyint(truncate * sigma_spatial / spacing[a]),
                                            static_cast<double>(shape_[a] - 1)));
            for (Index k = -radius_[a]; k <= radius_[a]; ++k) {
                const double distance = k == 0 ? 0 : static_cast<double>(k) / sigma_[a];
                log_weights_[a].push_back(-distance * distance / 2);
                weights_[a].push_back(std::exp(log_weights_[a].back()));
            }
            total_weight_ *= std::accumulate(weights_[a].begin(), weights_[a].end(), 0.0);
        }
        if (guide != nullptr) guide->survey(grid.size(), surveys_.data());
        image.survey(grid.size(), &surveys_[first_value()]);
        for (Survey& channel : surveys_)
            if (!(channel.range.width() >= 0)) channel.range = {0, 0};
        for (Index p = 0; p < guides(); ++p) guide_range_.include(range(p));
        const double widest = guide_range_.width();
        sigma_range_ = widest > 0 ? std::min(sigma_range_, flat_sigma * widest) : 1;
    }

    const Index3& shape() const { return shape_; }
    const Index3& radius() const { return radius_; }
    double sigma(int axis) const { return sigma_[axis]; }  // in cells
    double sigma_range() const { return sigma_range_; }
    double tol() const { return tol_; }

    // The spatial weights along an axis, from -radius to radius. The centre's is 1.
    const std::vector<double>& weights(int axis) const { return weights_[axis]; }
    double log_weight(int axis, Index offset) const {
        return log_weights_[axis][radius_[axis] + offset];
    }
    double total_weight() const { return total_weight_; }
    double window() const {  // in cells
        return static_cast<double>(volume(single_cell({}).grown(radius_).shape()));
    }

    // K between two cells, from their planes.
    NLDIFF_NOINLINE double range_weight(const double* a, const double* b) const {
        double squares = 0;
        for (Index p = 0; p < guides(); ++p) squares += std::pow((a[p] - b[p]) / sigma_range_, 2);
        return std::exp(-squares / 2);
    }

    bool guides_itself() const { return guide_ == nullptr; }
    bool is_bytes() const { return image_->is_bytes(); }
    bool has_doubles() const { return !image_->fits_float(); }
    Index values() const { return image_->channels(); }
    Index guides() const { return guides_itself() ? values() : guide_->channels(); }
    Index planes() const { return ssize(surveys_); }
    Index first_value() const { return planes() - values(); }
    bool is_finite(Index plane) const { return surveys_[plane].finite; }
    const Interval& guide_range() const { return guide_range_; }  // over all its channels
    const Interval& range(Index plane) const { return surveys_[plane].range; }

    // The root-mean-square error that a channel of the image may have, in its own units. Channels
    // that guide themselves share one range, as they share their units.
    double allowed_error(Index value) const {
        if (!guides_itself()) return tol_ * range(first_value() + value).width();
        return tol_ * std::min(guide_range_.width(), widest_range * sigma_range_);
    }

    // If each weight is off by the share e, a result is off by at most about e times this, in units
    // of the allowed error. It bounds the weighted mean distance of the neighbours from the result.
    NLDIFF_COLD double deviation() const {
        if (!guides_itself() || !(allowed_error(0) > 0)) return 1 / (2 * tol_);
        // Beside a centre of weight 1, others of total weight W have a weighted mean square
        // difference of at most 2 w sigma_range^2, where w exp(w) = W / e. Newton's step from the
        // logarithm stays above that w.
        const double others = (total_weight_ - 1) / std::exp(1.0);
        const double log = std::log1p(others);
        const double lambert = (log * log + others / (1 + others)) / (1 + log);
        return std::min(guide_range_.width() / 2, sigma_range_ * std::sqrt(2 * lambert)) /
               allowed_error(0);
    }

    // A bound on K(d) |v - result| over a cell's neighbours, in units of the allowed error.
    double pull() const {
        if (!guides_itself() || !(allowed_error(0) > 0)) return 1 / tol_;
        return bell_peak * sigma_range_ / allowed_error(0) + deviation();
    }

    // Whether single precision holds the data, and its round-off is small beside `tol`.
    NLDIFF_COLD bool suits_float() const {
        if (!(tol_ >= least_float_tol)) return false;
        for (Index p = 0; p < planes(); ++p) {
            const double size = std::max(-range(p).lo, range(p).hi);
            if (size > largest_float || (size > 0 && size < 1 / largest_float)) return false;
            if (rounding_error(p, size) > conversion_share) return false;
        }
        const double most_sigmas = guides_itself() ? most_float_sigmas : tol_ / guide_round_off;
        return guide_range_.width() <= most_sigmas * sigma_range_;
    }

    // The planes of some cells of a row, side by side. A missing cell has some NaN among them.
    template <class T>
    void read(const Segment& cells, T* to) const {
        const Index first = flat_index(shape_, cells.z, cells.y, cells.x);
        if (!guides_itself()) guide_->read(first, cells.count, to, planes());
        image_->read(first, cells.count, to + first_value(), planes());
    }

    // Takes the result less the image at some cells of a row.
    template <class T>
    void write(const Segment& cells, const T* changes) const {
        image_->write(flat_index(shape_, cells.z, cells.y, cells.x), cells.count, changes);
    }

  private:
    // With sigma_range this many times the guide's range, every range weight rounds to 1.
    static constexpr double flat_sigma = 1e9;
    // A range counts as at most this many sigma_range, or one hot pixel would loosen all the rest.
    static constexpr double widest_range = 10;
    static constexpr double loosest_tol = 1e-2;  // The bounds are of first order in the errors.
    static constexpr double least_float_tol = 1e-4;
    static constexpr double most_float_sigmas = 1e9;  // in the range, or the scaling would overflow
    // Larger values are no-data markers, beside which ordinary data would be lost.
    static constexpr double largest_float = 1e15;
    // Scaling rounds a guide. This many times its range in sigma_range must stay within `tol`.
    static constexpr double guide_round_off = 100 * single_round_off;

    // Rounding a plane of doubles to single precision may take this share of the allowed error.
    static constexpr double conversion_share = 0.005;

    // What that rounding does to a result, in units of the allowed error.
    double rounding_error(Index plane, double size) const {
        const Pixels* owner = plane < first_value() ? guide_ : image_;
        if (owner->fits_float() || range(plane).width() == 0) return 0;
        const double difference = 2 * single_round_off * size;
        // The neighbours that count are within about this many sigma_range.
        constexpr double reach = 3;
        double error = plane < guides() ? reach * difference / sigma_range_ * deviation() : 0;
        if (plane >= first_value()) error += difference / allowed_error(plane - first_value());
        return error;
    }

    const Pixels* image_;
    const Pixels* guide_;
    Index3 shape_;
    Index3 radius_{};
    std::array<double, 3> sigma_{};
    std::array<std::vector<double>, 3> weights_;
    std::array<std::vector<double>, 3> log_weights_;
    double total_weight_ = 1;
    double sigma_range_;
    double tol_;
    std::vector<Survey> surveys_;
    Interval guide_range_;
};

}  // namespace nldiff::detail
