// A(b - a) as a short sum of terms f(a) g(b) - g(a) f(b), fitted to the values of one field.
// Each term costs two convolutions, and is antisymmetric, so it conserves mass.
#pragma once

#include "nldiff/low_rank/cuts.hpp"
#include "nldiff/low_rank/forecast.hpp"
#include "nldiff/low_rank/limiter.hpp"
#include "nldiff/low_rank/moments.hpp"
#include "nldiff/low_rank/residual.hpp"
#include "nldiff/low_rank/table.hpp"

namespace nldiff::detail {

class Expansion {
  public:
    // Slices come in groups of this many, whatever the vectors' width.
    static constexpr Index group = 8;
    // A cell's slices in one pass fill at most four cache lines.
    template <class T>
    static constexpr Index widest_pass = 256 / sizeof(T);

    Expansion(const Problem& problem, const Field& field, const LocalRanges& ranges, Index pieces,
              Index neighbours, const Executor& executor)
        : problem_(&problem),
          field_(&field),
          pieces_(field.values, volume(field.shape), field.range,
                  choose_cuts(field, ranges, pieces, problem.range.is_smooth()), executor),
          forecast_(problem, field, pieces_, neighbours, executor),
          residual_(node_weights(), [nodes = pieces_.nodes()](Index i, double* row) {
              for (const double node : nodes) *row++ = node - nodes[i];
          }) {
        problem.range.apply(residual_.data(), pieces_.node_count() * pieces_.node_count());
        scale_ = residual_.largest();
        exhausted_ = !(scale_ > 1e-300 && scale_ < infinity);
        if (!exhausted_) residual_.normalise(scale_);
    }

    const Pieces& pieces() const { return pieces_; }
    const Forecast& forecast() const { return forecast_; }
    Index slices() const { return ssize(functions_); }
    bool is_exhausted() const { return exhausted_; }

    // Returns, for each piece, the round-off of a sum where the field is flat, in machine epsilons.
    // A transform spreads the round-off of the largest values everywhere.
    std::vector<double> round_off(bool by_transform) const {
        // A piece has only four nodes, for which a plain loop is faster than survey().
        const auto largest = [](const std::vector<double>& f, Index first, Index count) {
            double most = 0;
            for (Index i = first; i < first + count; ++i) most = std::max(most, std::abs(f[i]));
            return most;
        };
        const double unit = scale_ * problem_->stencil().total() *
                            (by_transform ? transform_round_off : sum_round_off);
        std::vector<double> noise(pieces_.count() + 1);
        for (Index c = 0; c < slices(); ++c) {
            const std::vector<double>& own = functions_[c];
            const std::vector<double>& convolved = functions_[c % 2 == 0 ? c + 1 : c - 1];
            const double anywhere = largest(convolved, 0, ssize(convolved));
            for (Index node = 0; node < pieces_.node_count(); node += Pieces::order) {
                noise[node / Pieces::order] +=
                    unit * largest(own, node, Pieces::order) *
                    (by_transform ? anywhere : largest(convolved, node, Pieces::order));
            }
        }
        return noise;
    }

    // Bounds the L1 error that rounding adds to plain sums, in machine epsilons.
    //
    // A slice is f(u) (w * g(u)), and its error goes with |f| (w * |g|). The inequalities of
    // Hoelder and Young bound the sum of that from the pieces alone, wherever their cells lie.
    double rounding_bound() const {
        const Stencil& stencil = problem_->stencil();
        double gross = 0;
        for (Index c = 0; c < slices(); c += 2) {
            const Norms f = norms(functions_[c]);
            const Norms g = norms(functions_[c + 1]);
            gross += 2 * std::min({f.one * g.largest, f.two * g.two, f.largest * g.one});
        }
        const Index3 taps = stencil.shape();
        const Index terms = stencil.is_separable() ? taps[0] + taps[1] + taps[2] : stencil.size();
        // On a grid of moments, the longest sums may be those over the pieces.
        const auto longest = static_cast<double>(std::max(terms, pieces_.node_count()));
        const double roundings = table_roundings + summation_roundings(longest);
        return roundings / 2 * scale_ * stencil.total() * gross;
    }

    // Adds a group of slices.
    void add_terms(const Executor& executor) {
        for (Index k = 0; k < group; k += 2) {
            executor.checkpoint();
            std::vector<double> f;
            std::vector<double> g;
            exhausted_ = exhausted_ || !residual_.deflate(f, g, executor);
            if (exhausted_) f = g = std::vector<double>(pieces_.node_count());
            forecast_.add_term(f, g, scale_);
            functions_.push_back(std::move(f));
            functions_.push_back(std::move(g));
        }
    }

    template <class T>
    static Index pass_width(Index slices) {
        return even_part(slices, widest_pass<T>, std::max(group, lanes<T>));
    }

    // How each pass of `add_slices` runs: by the moments of the pieces, or else by convolving.
    struct Passes {
        ConvolutionPlan plan;
        std::optional<MomentGrid> moments;

        bool by_transform() const { return plan.method == ConvolutionPlan::Method::fourier; }
        Report name() const { return report(plan.name(), moments ? " of moments" : ""); }
    };

    template <class T>
    Passes plan(Index slices, double error, const Executor& executor) const {
        const Index channels = pass_width<T>(slices);
        const ConvolutionPlan plan =
            plan_convolution<T>(problem_->stencil(), *field_, channels, error);
        const double rival = plan.cycles + table_cycles<T>(*field_, channels);
        auto grid = MomentGrid::plan(problem_->stencil(), *field_, error);
        if (grid && grid->expected_cycles<T>(channels, pieces_.count(),
                                             cost::moments::least_share) < rival) {
            grid->survey(pieces_, executor);
            if (grid->cycles<T>(channels) < rival)
                return {{ConvolutionPlan::Method::coarse}, std::move(grid)};
        }
        return {plan, std::nullopt};
    }

    // The expected cost of `add_slices` for this many, on this many pieces.
    template <class T>
    static double cycles(const Problem& problem, const Field& field, Index pieces, Index slices,
                         double error) {
        const Index channels = pass_width<T>(slices);
        double pass = plan_convolution<T>(problem.stencil(), field, channels, error).cycles +
                      table_cycles<T>(field, channels);
        if (const auto grid = MomentGrid::plan(problem.stencil(), field, error)) {
            pass = std::min(pass,
                            grid->expected_cycles<T>(channels, pieces, cost::moments::usual_share));
        }
        return static_cast<double>(ceil_div(slices, channels)) * pass;
    }

    // Adds the slices from `first` on to `sums`, which are in units of scale().
    template <class T>
    void add_slices(Index first, const Passes& passes, double* sums,
                    const Executor& executor) const {
        const Buffer<T> positions = pieces_.positions<T>(field_->values, executor);
        const Index most = pass_width<T>(slices() - first);
        for (Index start = first; start < slices(); start += most) {
            std::vector<Slice> some;
            for (Index c = start; c < std::min(start + most, slices()); c += 2) {
                some.push_back({&functions_[c], &functions_[c + 1], 1});
                some.push_back({&functions_[c + 1], &functions_[c], -1});
            }
            if (passes.moments) {
                passes.moments->add(some, positions.data(), sums,
                                    std::get<Scratch<T>>(problem_->node_scratch), executor);
            } else {
                add_pass(some, positions, passes.plan, sums, executor);
            }
        }
    }

    double scale() const { return scale_; }

  private:
    // The round-off of a convolution of a flat field, in machine epsilons.
    static constexpr double sum_round_off = 4;
    static constexpr double transform_round_off = 16;
    // The two cubics of a slice, and their product, lose this many roundings of half an epsilon.
    static constexpr double table_roundings = 6;

    // An SVD minimises squares, and so gives rare values more than their share of an L1 error. This
    // power of the cells in a piece makes up for that.
    static constexpr double weight_power = 1.3;

    struct Norms {
        double one = 0;
        double two = 0;
        double largest = 0;
    };

    // Bounds the norms over all cells of the function with these values at the nodes.
    Norms norms(const std::vector<double>& at_nodes) const {
        Norms found;
        for (Index p = 0; p < pieces_.count(); ++p) {
            double size = 0;
            for (const double coefficient : Pieces::cubic(&at_nodes[p * Pieces::order]))
                size += std::abs(coefficient);
            const auto cells = static_cast<double>(pieces_.cells_in(p));
            found.one += cells * size;
            found.two += cells * size * size;
            found.largest = std::max(found.largest, size);
        }
        found.two = std::sqrt(found.two);
        return found;
    }

    // Nodes count by the cells in their piece, and the inner two stand for twice as much of it.
    std::vector<double> node_weights() const {
        std::vector<double> weights;
        for (Index p = 0; p < pieces_.count(); ++p) {
            const double cells = std::pow(static_cast<double>(pieces_.cells_in(p)), weight_power);
            weights.insert(weights.end(), {cells, 2 * cells, 2 * cells, cells});
        }
        return weights;
    }

    template <class T>
    static double table_cycles(const Field& field, Index channels) {
        return static_cast<double>(volume(field.shape) + field.target.size()) *
               (cost::low_rank::table_per_cell +
                cost::low_rank::table_per_vector * static_cast<double>(channels) / lanes<T>);
    }

    template <class T>
    void add_pass(const std::vector<Slice>& slices, const Buffer<T>& positions,
                  const ConvolutionPlan& plan, double* sums, const Executor& executor) const {
        const Index channels = round_up(ssize(slices), lanes<T>);
        PiecewiseTable<T> of_neighbour(pieces_, positions, channels);
        PiecewiseTable<T> of_cell(pieces_, positions, channels);
        for (Index c = 0; c < ssize(slices); ++c) {
            of_cell.set(c, *slices[c].own, slices[c].sign);
            of_neighbour.set(c, *slices[c].convolved);
        }
        const auto first_of = [&](const Segment& s) {
            return flat_index(field_->shape, s.z, s.y, s.x);
        };
        Signal<T> signal;
        signal.channels = channels;
        signal.produce = [&](const Segment cells, T* values) {
            const auto function = of_neighbour.from_cell(first_of(cells));
            const Index width = channels;
            for (Index c = 0; c < width; c += lanes<T>) {
                for (Index i = 0; i < cells.count; ++i)
                    store(values + i * width + c, function(i, c));
            }
        };
        signal.consume = [&](const Segment cells, const T* convolved, T) {
            const auto function = of_cell.from_cell(first_of(cells));
            const Index width = channels;
            double* out = sums + field_->target.offset(cells.z, cells.y, cells.x);
            for (Index x = 0; x < cells.count; x += lanes<T>) {
                const Index live = std::min(lanes<T>, cells.count - x);
                std::array<Vec<T>, lanes<T>> products;
                for (Index i = x; i < x + live; ++i) {
                    Vec<T> sum = function(i, 0) * load(convolved + i * width);
                    for (Index c = lanes<T>; c < width; c += lanes<T>) {
                        sum = xsimd::fma(function(i, c), load(convolved + i * width + c), sum);
                    }
                    products[i - x] = sum;
                }
                add_lane_sums(products, live, out + x);
            }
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
