// A(b - a) as a short sum of terms f(a) g(b) - g(a) f(b), fitted to the values of one field.
// Each term costs two convolutions, and is antisymmetric, so it conserves mass.
#pragma once

#include <queue>

#include "nldiff/low_rank/forecast.hpp"
#include "nldiff/low_rank/limiter.hpp"
#include "nldiff/low_rank/residual.hpp"

namespace nldiff::detail {

// Halves the piece that is widest for the number of values in it, until `count` hold values.
inline std::vector<double> choose_cuts(const Field& field, const LocalRanges& ranges, Index count) {
    const Index size = volume(field.shape);
    std::vector<double> sample{field.range.lo, field.range.hi};
    for (Index k = 0; k < 12 * count; ++k) {
        const double u = field.values[static_cast<Index>(golden(k) * static_cast<double>(size))];
        if (!std::isnan(u)) sample.push_back(u);
    }
    // A sample misses the tails; the most extreme blocks do not.
    for (const double sign : {-1.0, 1.0}) {
        std::vector<double> ends;
        for (const Interval& block : ranges.blocks()) {
            if (block.width() >= 0) ends.push_back(sign < 0 ? block.lo : -block.hi);
        }
        const auto last = ends.begin() + std::min(ssize(ends), count / 2);
        std::partial_sort(ends.begin(), last, ends.end());
        for (auto end = ends.begin(); end != last; ++end) sample.push_back(-sign * *end);
    }
    std::sort(sample.begin(), sample.end());

    struct Part {
        double need;
        Interval range;
        const double* first;
        const double* last;
        bool operator<(const Part& other) const { return need < other.need; }
    };
    std::priority_queue<Part> parts;
    Index occupied = 0;
    const auto add = [&](const Interval& range, const double* first, const double* last) {
        if (first == last) return;
        ++occupied;
        const double values = *first == *(last - 1) ? 0.01 : static_cast<double>(last - first);
        parts.push({std::sqrt(values) * range.width(), range, first, last});
    };
    add(field.range, sample.data(), sample.data() + sample.size());
    std::vector<double> cuts;
    while (occupied < count && ssize(cuts) < 4 * count) {
        const Part part = parts.top();
        parts.pop();
        --occupied;
        const double cut = part.range.lo + part.range.width() / 2;
        const double* middle = std::lower_bound(part.first, part.last, cut);
        cuts.push_back(cut);
        add({part.range.lo, cut}, part.first, middle);
        add({cut, part.range.hi}, middle, part.last);
    }
    std::sort(cuts.begin(), cuts.end());
    return cuts;
}

class Expansion {
  public:
    // Slices come in groups of this many, whatever the vectors' width.
    static constexpr Index group = 8;
    static constexpr Index widest_pass = 32;

    Expansion(const Problem& problem, const Field& field, const LocalRanges& ranges, Index pieces,
              Index neighbours)
        : problem_(&problem),
          field_(&field),
          pieces_(field.values, volume(field.shape), field.range,
                  choose_cuts(field, ranges, pieces)),
          forecast_(problem, field, pieces_, neighbours),
          residual_(node_weights(), [nodes = pieces_.nodes()](Index i, double* row) {
              for (const double node : nodes) *row++ = node - nodes[i];
          }) {
        problem.range.apply(residual_.data(), pieces_.node_count() * pieces_.node_count());
        scale_ = residual_.largest();
        exhausted_ = !(scale_ > 0 && scale_ < infinity);
        if (!exhausted_) residual_.normalise(scale_);
    }

    const Pieces& pieces() const { return pieces_; }
    const Forecast& forecast() const { return forecast_; }
    Index slices() const { return ssize(functions_); }
    bool is_exhausted() const { return exhausted_; }
    // The round-off of a sum.
    double noise() const { return 8 * epsilon * scale_ * problem_->stencil().total(); }

    // Adds a group of slices.
    void grow(const Executor& executor) {
        for (Index k = 0; k < group; k += 2) {
            executor.checkpoint();
            std::vector<double> f;
            std::vector<double> g;
            exhausted_ = exhausted_ || !residual_.peel_antisymmetric(f, g);
            if (exhausted_) f = g = std::vector<double>(pieces_.node_count());
            forecast_.add_term(f, g, scale_);
            functions_.push_back(std::move(f));
            functions_.push_back(std::move(g));
        }
    }

    // The cost of `add_slices` for this many.
    static double cycles(const Problem& problem, const Field& field, Index slices, double error) {
        const Index passes = ceil_div(slices, widest_pass);
        const Index channels = even_part(slices, widest_pass, group);
        const auto cells = static_cast<double>(volume(field.shape) + field.target.size());
        return static_cast<double>(passes) *
               (plan_convolution<double>(problem.stencil(), field, channels, error).cycles +
                cells * (6 + 3 * static_cast<double>(channels) / lanes<double>));
    }

    // Adds the slices from `first` on to `sums`. Returns how they were convolved.
    ConvolutionPlan add_slices(Index first, double error, double* sums,
                               const Executor& executor) const {
        const Index most = even_part(slices() - first, widest_pass, group);
        ConvolutionPlan plan;
        for (Index start = first; start < slices(); start += most) {
            const Index channels = std::min(most, slices() - start);
            plan = plan_convolution<double>(problem_->stencil(), *field_, channels, error);
            add_pass(start, channels, plan, sums, executor);
        }
        return plan;
    }

  private:
    using Table = PiecewiseTable<double>;

    std::vector<double> node_weights() const {
        std::vector<double> weights;
        for (Index p = 0; p < pieces_.count(); ++p) {
            const auto cells = static_cast<double>(pieces_.cells_in(p));
            weights.insert(weights.end(), {cells, 2 * cells, 2 * cells, cells});
        }
        return weights;
    }

    void add_pass(Index start, Index channels, const ConvolutionPlan& plan, double* sums,
                  const Executor& executor) const {
        Table of_neighbour(pieces_, channels);
        Table of_cell(pieces_, channels);
        for (Index c = 0; c < channels; c += 2) {
            of_cell.set(c, functions_[start + c], scale_);
            of_neighbour.set(c, functions_[start + c + 1]);
            of_cell.set(c + 1, functions_[start + c + 1], -scale_);
            of_neighbour.set(c + 1, functions_[start + c]);
        }
        // visit(i, row, position) for each cell of a segment, or skip(i) if it is absent.
        const auto for_each_cell = [&](const Segment& cells, const Table& table, const auto& visit,
                                       const auto& skip) NLDIFF_INLINE {
            const Index first = flat_index(field_->shape, cells.z, cells.y, cells.x);
            pieces_.locate(
                field_->values, first, cells.count, skip,
                [&, rows = table.row(0)](Index i, Index piece, double position) NLDIFF_INLINE {
                    visit(i, rows + piece * channels * Pieces::order, Vec<double>(position));
                });
        };
        Signal<double> signal;
        signal.channels = channels;
        signal.produce = [&](const Segment& cells, double* values) {
            const Index width = channels;
            for_each_cell(
                cells, of_neighbour,
                [=](Index i, const double* row, const Vec<double>& position) NLDIFF_INLINE {
                    for (Index c = 0; c < width; c += lanes<double>) {
                        store(values + i * width + c, Table::evaluate(row, c, position));
                    }
                },
                [=](Index i) { std::fill_n(values + i * width, width, 0.0); });
        };
        signal.consume = [&](const Segment& cells, const double* slices, double) {
            const Index width = channels;
            double* out = sums + field_->target.offset(cells.z, cells.y, cells.x);
            for_each_cell(
                cells, of_cell,
                [=](Index i, const double* row, const Vec<double>& position) NLDIFF_INLINE {
                    Vec<double> sum(0);
                    for (Index c = 0; c < width; c += lanes<double>) {
                        sum = xsimd::fma(Table::evaluate(row, c, position),
                                         load(slices + i * width + c), sum);
                    }
                    out[i] += xsimd::reduce_add(sum);
                },
                [](Index) {});
        };
        convolve(plan, problem_->stencil(), *field_, signal, problem_->spectra, executor);
    }

    const Problem* problem_;
    const Field* field_;
    Pieces pieces_;
    Forecast forecast_;
    Residual residual_;
    double scale_ = 0;  // the largest flux between two nodes
    bool exhausted_ = false;
    std::vector<std::vector<double>> functions_;  // f, g, f, g, ... at the nodes
};

}  // namespace nldiff::detail
