// The bilateral filter through a few convolutions: K(a, b) is about the sum of f(a) f(b).
#pragma once

#include "nldiff/bilateral/sums.hpp"
#include "nldiff/convolve/convolve.hpp"
#include "nldiff/low_rank/residual.hpp"
#include "nldiff/low_rank/table.hpp"

namespace nldiff::detail {

// If K is off by at most e, a result is off by at most e * range / (its normalising sum). That is
// a bound for each pixel, and the few pixels where it is too large get the exact sum.
template <class T>
class LowRankBilateral {
  public:
    LowRankBilateral(const Stencil& stencil, const Image<T>& image, double tol)
        : stencil_(&stencil),
          image_(image),
          size_(volume(image.layout.shape)),
          tol_(tol),
          plan_(plan_convolution<T>(stencil, image.layout, channels)) {}

    // Returns false, with `out` undefined, if this would cost more than the `exact` filter's
    // cycles.
    bool run(double exact, T* out, const Executor& executor) {
        const auto cells = static_cast<double>(size_);
        const double pass = plan_.cycles + cells * cost::bilateral::pass_per_cell;
        if (pass + cost::bilateral::setup_per_cell * cells > exact) return false;
        const Interval range = survey(image_.guide, size_).range;

        const double width =
            image_.sigma_range *
            std::pow(cubic_share * std::min(tol_, loosest_tol) / cubic_error, 0.25);
        const double count = std::floor(range.width() / width) + 1;
        if (!(count >= 1 && count < most_cuts && width > narrowest_piece)) return false;
        std::vector<double> cuts(static_cast<std::size_t>(count) - 1);
        for (std::size_t k = 0; k < cuts.size(); ++k)
            cuts[k] = range.lo + static_cast<double>(k + 1) * width;
        const Pieces pieces(image_.guide, size_, range, cuts);

        const double per_term = Residual::cycles(pieces.node_count()) + pass / terms;
        const double covered = static_cast<double>(pieces.count()) * width / image_.sigma_range;
        const double least_rank =
            cost::bilateral::rank_per_sigma * covered + cost::bilateral::least_rank;
        if (pieces.count() > most_pieces || per_term * least_rank > exact) return false;
        const std::vector<double> nodes = pieces.nodes();
        const BellOf<double> bell(image_.sigma_range);
        // With equal weights the largest error would be at the ends of the range.
        std::vector<double> weights;
        for (const double node : nodes) {
            const double from_end = std::min(node - range.lo, range.hi - node) / image_.sigma_range;
            weights.push_back(1 + end_weight / (1 + end_weight * from_end));
        }
        Residual residual(std::move(weights), [&](Index i, double* row) {
            map(row, ssize(nodes), [&](auto node) { return bell(node - nodes[i]); }, nodes.data());
        });
        residual.normalise(1);
        const Interval values = survey(image_.values, size_).range;
        centre_ = static_cast<T>(values.lo + values.width() / 2);
        std::fill_n(out, size_, T(0));
        Buffer<T> norms(size_, 0);
        const Buffer<T> positions = pieces.positions<T>(image_.guide);
        const double unavoidable = cubic_error * std::pow(width / image_.sigma_range, 4) +
                                   round_off * std::numeric_limits<T>::epsilon();
        const double per_pixel = cost::bilateral::lone_pixel_factor * exact / cells;
        const double budget = cost::bilateral::give_up_factor * exact;
        for (Index rank = 0; per_term * static_cast<double>(rank) < budget; rank += terms) {
            std::array<std::vector<double>, terms> functions;
            double residual_error = 1;
            for (std::vector<double>& f : functions) {
                executor.checkpoint();
                if (residual_error < unavoidable / negligible_ratio ||
                    !residual.deflate_symmetric(f))
                    f.assign(nodes.size(), 0);
                residual_error = residual.largest();
            }
            add_pass(pieces, positions, functions.data(), out, norms.data(), executor);
            if (residual_error > 2 * tol_) continue;
            const Fallback fallback = plan_fallback(
                (between_nodes * residual_error + unavoidable) * stencil_->total(), norms.data());
            const bool is_last = residual_error < unavoidable;
            if (fallback.pixels * per_pixel < (is_last ? exact : pass)) {
                finish(fallback.least_norm, values, out, norms.data(),
                       executor.for_cost(fallback.pixels * per_pixel +
                                         cost::bilateral::finish_per_cell * cells));
                return true;
            }
            if (is_last) break;
        }
        return false;
    }

  private:
    static constexpr Index terms = lanes<T>;      // in a pass
    static constexpr Index channels = 2 * terms;  // f(guide) * value, then f(guide)
    // The error of cubics in both arguments of K on pieces one sigma_range wide. It falls with the
    // fourth power of the width, which is chosen so that it takes `cubic_share` of the tolerance.
    static constexpr double cubic_error = 5.3e-3;
    static constexpr double cubic_share = 1.0 / 64;
    static constexpr double loosest_tol = 1e-2;        // Wider pieces would not follow that law.
    static constexpr double narrowest_piece = 1e-280;  // Its reciprocal must not overflow.
    static constexpr double most_cuts = 60000;         // Pieces::Id must number them.
    static constexpr Index most_pieces = 640;  // The matrix at their nodes then takes 52 MB.
    static constexpr double end_weight = 8;    // the extra weight of a node at an end of the range
    static constexpr double round_off = 20;    // of K, in machine epsilons
    // No term is added once the residual is this many times below the unavoidable error.
    static constexpr double negligible_ratio = 100;
    // The residual varies slowly, so between the nodes it is at most this many times larger.
    static constexpr double between_nodes = 1.25;
    // One pixel may be off by this many times tol, as long as the mean square stays within tol.
    static constexpr double most_slack = 8;

    void add_pass(const Pieces& pieces, const Buffer<T>& positions,
                  const std::vector<double>* functions, T* sums, T* norms,
                  const Executor& executor) {
        PiecewiseTable<T> table(pieces, positions, terms);
        for (Index c = 0; c < terms; ++c) table.set(c, functions[c]);
        const auto first_of = [&](const Segment& s) {
            return flat_index(image_.layout.shape, s.z, s.y, s.x);
        };
        Signal<T> signal;
        signal.channels = channels;
        signal.produce = [&](const Segment cells, T* out) {
            const auto function = table.from_cell(first_of(cells));
            const T* values = image_.values + first_of(cells);
            const T centre = centre_;
            for (Index i = 0; i < cells.count; ++i, out += channels) {
                const Vec<T> f = function(i, 0);
                store(out, f * zero_if_absent(Vec<T>(values[i]) - centre));
                store(out + terms, f);
            }
        };
        signal.consume = [&](const Segment cells, const T* slices, T) {
            const Index first = first_of(cells);
            const auto function = table.from_cell(first);
            for (Index x = 0; x < cells.count; x += lanes<T>) {
                const Index live = std::min(lanes<T>, cells.count - x);
                std::array<Vec<T>, lanes<T>> numerators;
                std::array<Vec<T>, lanes<T>> denominators;
                for (Index i = 0; i < live; ++i, slices += channels) {
                    const Vec<T> f = function(x + i, 0);
                    numerators[i] = f * load(slices);
                    denominators[i] = f * load(slices + terms);
                }
                add_lane_sums(numerators, live, sums + first + x);
                add_lane_sums(denominators, live, norms + first + x);
            }
        };
        convolve(plan_, *stencil_, image_.layout, signal, spectra_, executor);
    }

    // The pixels whose normalising sum is below `least_norm` fall back on the exact sum.
    struct Fallback {
        T least_norm;
        double pixels;
    };

    // Finds the fewest such pixels that keep the mean square within tol, if K is off by `error`.
    Fallback plan_fallback(double error, const T* norms) const {
        constexpr Index block = 4096;  // Longer sums in float would lose count.
        for (double slack = most_slack;; slack /= 2) {
            const auto least = static_cast<T>(error / (slack * tol_));
            double squares = 0;
            double inexact = 0;
            double present = 0;
            for (Index start = 0; start < size_; start += block) {
                std::array<Vec<T>, 3> sums{0, 0, 0};
                for (Index i = start; i < std::min(start + block, size_); i += lanes<T>) {
                    const auto is_there =
                        !xsimd::isnan(load_first(image_.values + i, size_ - i, absent<T>));
                    const Vec<T> norm = load_first(norms + i, size_ - i);
                    const auto is_sure = norm >= Vec<T>(least);
                    const Vec<T> bound = xsimd::select(is_sure, least / norm, Vec<T>(0));
                    sums[0] += bound * bound;
                    sums[1] += xsimd::select(is_there && !is_sure, Vec<T>(1), Vec<T>(0));
                    sums[2] += xsimd::select(is_there, Vec<T>(1), Vec<T>(0));
                }
                squares += xsimd::reduce_add(sums[0]);
                inexact += xsimd::reduce_add(sums[1]);
                present += xsimd::reduce_add(sums[2]);
            }
            if (slack <= 1 || squares * slack * slack <= present) return {least, inexact};
        }
    }

    // Divides, or takes the exact sum where the norm is below `least_norm`.
    void finish(T least_norm, const Interval& values, T* out, const T* norms,
                const Executor& executor) const {
        const std::vector<T> along_x(stencil_->factor(2).begin(), stencil_->factor(2).end());
        const auto quotient = [lo = static_cast<T>(values.lo), hi = static_cast<T>(values.hi),
                               centre = centre_](auto sum, auto norm) {
            return xsimd::clip(centre + sum / norm, Vec<T>(lo), Vec<T>(hi));
        };
        constexpr Index batch = 1 << 14;
        executor.for_each(ceil_div(size_, batch), [&](Index b) {
            const Index first = b * batch;
            const Index count = std::min(batch, size_ - first);
            map(out + first, count, quotient, out + first, norms + first);
            for (Index i = first; i < first + count; ++i) {
                if (norms[i] >= least_norm || std::isnan(image_.values[i])) continue;
                executor.checkpoint();
                out[i] = bilateral_at(*stencil_, along_x, image_, i);
            }
        });
    }

    const Stencil* stencil_;
    Image<T> image_;
    Index size_;
    double tol_;
    ConvolutionPlan plan_;
    T centre_ = 0;
    ConvolutionCache spectra_;
};

}  // namespace nldiff::detail
