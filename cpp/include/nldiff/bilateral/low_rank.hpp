// The bilateral filter through a few convolutions: K(a, b) is about the sum of f(a) f(b).
#pragma once

#include "nldiff/bilateral/sums.hpp"
#include "nldiff/convolve/convolve.hpp"
#include "nldiff/low_rank/pieces.hpp"
#include "nldiff/low_rank/residual.hpp"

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

    // False, with `out` undefined, if this would cost more than `budget` cycles.
    bool run(double budget, T* out, const Executor& executor) {
        const auto cells = static_cast<double>(size_);
        const double pass = plan_.cycles + cells * (16 + 8.0 * channels / lanes<T>);
        if (pass + 25 * cells > budget) return false;
        const Interval range = survey(image_.guide, size_).range;
        const double goal = tol_ / 40;
        const double width =
            image_.sigma_range * std::pow(std::min(goal, 1e-3) / 4 / cubic_error, 0.25);
        const double count = std::ceil(range.width() / width);
        if (!(count >= 1 && count < 60000 && range.width() > 1e-290)) return false;
        std::vector<double> cuts(static_cast<std::size_t>(count) - 1);
        for (std::size_t k = 0; k < cuts.size(); ++k)
            cuts[k] = range.lo + static_cast<double>(k + 1) * width;
        const Pieces pieces(image_.guide, size_, range, cuts);

        // The rank comes to about 1.4 for each sigma_range that the values cover.
        const double per_term = Residual::cycles(pieces.node_count()) + pass / terms;
        const double covered = static_cast<double>(pieces.count()) * width / image_.sigma_range;
        if (pieces.count() > 640 || per_term * (1.2 * covered + 2) > budget) return false;
        const std::vector<double> nodes = pieces.nodes();
        const BellOf<double> bell(image_.sigma_range);
        Residual residual(std::vector<double>(nodes.size(), 1), [&](Index i, double* row) {
            map(row, ssize(nodes), [&](auto node) { return bell(node - nodes[i]); }, nodes.data());
        });
        residual.normalise(1);
        std::vector<std::vector<double>> functions;
        double left = 1;
        while (left > goal) {
            if (per_term * static_cast<double>(ssize(functions) + terms) > 1.5 * budget)
                return false;
            for (Index k = 0; k < terms; ++k) {
                executor.checkpoint();
                std::vector<double>& f = functions.emplace_back();
                if (left < 1e-3 * goal || !residual.peel_symmetric(f)) f.assign(nodes.size(), 0);
                left = residual.largest();
            }
        }

        const Interval values = survey(image_.values, size_).range;
        centre_ = static_cast<T>(values.lo + values.width() / 2);
        std::fill_n(out, size_, T(0));
        Buffer<T> norms(size_, 0);
        for (Index first = 0; first < ssize(functions); first += terms) {
            add_pass(pieces, &functions[first], out, norms.data(), executor);
        }
        // Interpolation can raise what is left at the nodes by 5/3 in each argument.
        const double error = 3 * left + cubic_error * std::pow(width / image_.sigma_range, 4) +
                             20 * std::numeric_limits<T>::epsilon();
        return finish(error * stencil_->total(), budget, values, out, norms.data(), executor);
    }

  private:
    static constexpr Index channels = 64 / sizeof(T);
    static constexpr Index terms = channels / 2;  // each has a numerator and a denominator
    // Of cubics in both arguments of the bell, on pieces one sigma_range wide.
    static constexpr double cubic_error = 5.3e-3;

    void add_pass(const Pieces& pieces, const std::vector<double>* functions, T* sums, T* norms,
                  const Executor& executor) {
        using Table = PiecewiseTable<T>;
        Table table(pieces, channels);
        // Even channels carry f(guide) * value, and odd ones f(guide).
        alignas(64) std::array<T, lanes<T>> even{};
        for (Index c = 0; c < channels; ++c) table.set(c, functions[c / 2]);
        for (Index l = 0; l < lanes<T>; l += 2) even[l] = 1;
        const auto is_even = load(even.data()) == Vec<T>(1);
        const T* rows = table.row(0);
        const auto first_of = [&](const Segment& s) {
            return flat_index(image_.layout.shape, s.z, s.y, s.x);
        };
        Signal<T> signal;
        signal.channels = channels;
        signal.produce = [&](const Segment& cells, T* out) {
            const T* values = image_.values + first_of(cells);
            pieces.locate(
                image_.guide, first_of(cells), cells.count,
                [=](Index i) { std::fill_n(out + i * channels, channels, T(0)); },
                [=, centre = centre_](Index i, Index piece, double position) NLDIFF_INLINE {
                    const Vec<T> factor =
                        xsimd::select(is_even, Vec<T>(values[i] - centre), Vec<T>(1));
                    for (Index c = 0; c < channels; c += lanes<T>) {
                        const T* row = rows + piece * channels * Pieces::order;
                        store(out + i * channels + c,
                              factor * Table::evaluate(row, c, Vec<T>(static_cast<T>(position))));
                    }
                });
        };
        signal.consume = [&](const Segment& cells, const T* slices, T) {
            const Index first = first_of(cells);
            pieces.locate(
                image_.guide, first, cells.count, [](Index) {},
                [=](Index i, Index piece, double position) NLDIFF_INLINE {
                    Vec<T> both(0);
                    for (Index c = 0; c < channels; c += lanes<T>) {
                        const T* row = rows + piece * channels * Pieces::order;
                        both = xsimd::fma(Table::evaluate(row, c, Vec<T>(static_cast<T>(position))),
                                          load(slices + i * channels + c), both);
                    }
                    sums[first + i] += xsimd::reduce_add(xsimd::select(is_even, both, Vec<T>(0)));
                    norms[first + i] += xsimd::reduce_add(xsimd::select(is_even, Vec<T>(0), both));
                });
        };
        convolve(plan_, *stencil_, image_.layout, signal, spectra_, executor);
    }

    // Divides, and mends the pixels whose bound is too large. False if there are too many.
    bool finish(double error, double budget, const Interval& values, T* out, const T* norms,
                const Executor& executor) const {
        // A few pixels may be off by up to 8 tol, as long as the mean square stays within tol.
        auto least_norm = static_cast<T>(error / (8 * tol_));
        double squares = 0;
        double present = 0;
        for (Index i = 0; i < size_; ++i) {
            const double bound = norms[i] >= least_norm ? error / norms[i] : 0;
            squares += bound * bound;
            present += std::isnan(image_.values[i]) ? 0 : 1;
        }
        if (squares > tol_ * tol_ * present) least_norm *= 8;
        const auto is_doubtful = [&](Index i) {
            return !(norms[i] >= least_norm) && !std::isnan(image_.values[i]);
        };
        double doubtful = 0;
        for (Index i = 0; i < size_; ++i) doubtful += is_doubtful(i) ? 1 : 0;
        if (3 * doubtful > present) return false;

        const std::vector<T> along_x(stencil_->factor(2).begin(), stencil_->factor(2).end());
        const Executor threads = executor.for_cost(budget * 2 * doubtful / present + 4 * present);
        constexpr Index batch = 1 << 14;
        threads.for_each(ceil_div(size_, batch), [&](Index b) {
            for (Index i = b * batch; i < std::min((b + 1) * batch, size_); ++i) {
                if (is_doubtful(i)) {
                    threads.checkpoint();
                    out[i] = bilateral_at(*stencil_, along_x, image_, i);
                } else {
                    out[i] = std::clamp(centre_ + out[i] / norms[i], static_cast<T>(values.lo),
                                        static_cast<T>(values.hi));
                }
            }
        });
        return true;
    }

    const Stencil* stencil_;
    Image<T> image_;
    Index size_;
    double tol_;
    ConvolutionPlan plan_;
    T centre_ = 0;
    SpectrumCache spectra_;
};

}  // namespace nldiff::detail
