// A forecast of the error at each rank, before any convolution is paid for.
#pragma once

#include "nldiff/low_rank/sampled_error.hpp"

namespace nldiff::detail {

// Draws offsets in proportion to their weights, as opposite pairs: on a smooth field the sum
// nearly cancels between the two, and a sample should too.
inline std::vector<Index3> draw_offsets(const Stencil& stencil, Index pairs) {
    const Index3& r = stencil.radius();
    const Index3 shape = stencil.shape();
    std::vector<double> along_row(shape[2]);
    const auto accumulate_row = [&](Index row) {
        const double* weights =
            stencil.row(row / shape[1] - r[0], row % shape[1] - r[1]).centre - r[2];
        std::partial_sum(weights, weights + shape[2], along_row.begin());
    };
    const auto pick = [](const std::vector<double>& cumulative, double share) -> Index {
        return std::lower_bound(cumulative.begin(), cumulative.end() - 1,
                                share * cumulative.back()) -
               cumulative.begin();
    };
    std::vector<double> rows(shape[0] * shape[1]);
    for (Index row = 0; row < ssize(rows); ++row) {
        if (row == 0 || !stencil.is_separable()) accumulate_row(row);
        const double scale = stencil.row(row / shape[1] - r[0], row % shape[1] - r[1]).scale;
        rows[row] = (row == 0 ? 0 : rows[row - 1]) + scale * along_row.back();
    }
    std::vector<Index3> offsets;
    for (Index i = 0; i < pairs; ++i) {
        const Index row =
            pick(rows, (static_cast<double>(i) + 0.5) / static_cast<double>(2 * pairs));
        if (!stencil.is_separable()) accumulate_row(row);
        const Index3 offset{row / shape[1] - r[0], row % shape[1] - r[1],
                            pick(along_row, golden_sequence(i)) - r[2]};
        offsets.push_back(offset);
        offsets.push_back({-offset[0], -offset[1], -offset[2]});
    }
    return offsets;
}

// A few cells of each piece keep the moments of a sample of their neighbours, piece by piece.
// From those, the effect of any term on their sums is a short dot product.
class Forecast {
  public:
    Forecast(const Problem& problem, const Field& field, const Pieces& pieces, Index neighbours,
             const Executor& executor)
        : nodes_(pieces.node_count()) {
        const std::vector<Index3> offsets = draw_offsets(problem.stencil(), neighbours / 2);
        choose_cells(field, pieces);
        moments_ = Buffer<double>(ssize(probes_) * nodes_, 0);
        std::vector<double> fluxes(probes_.size() * offsets.size());
        const Index3& n = field.shape;
        const double cycles =
            cost::low_rank::forecast_per_pair * static_cast<double>(fluxes.size());
        executor.for_cost(cycles).for_each(ssize(probes_), [&](Index p) {
            const Index3 cell = unflatten(n, probes_[p].cell);
            const double own = field.values[probes_[p].cell];
            Index first = probes_[p].piece * Pieces::order;
            Index last = first;
            for (Index k = 0; k < ssize(offsets); ++k) {
                const Index3 to{cell[0] + offsets[k][0], cell[1] + offsets[k][1],
                                cell[2] + offsets[k][2]};
                if (std::min({to[0], to[1], to[2]}) < 0 || to[0] >= n[0] || to[1] >= n[1] ||
                    to[2] >= n[2])
                    continue;
                const Index other = flat_index(n, to[0], to[1], to[2]);
                if (std::isnan(field.values[other])) continue;
                fluxes[p * ssize(offsets) + k] = field.values[other] - own;
                const Index piece = pieces.ids()[other];
                const double t = pieces.position(piece, field.values[other]);
                first = std::min(first, piece * Pieces::order);
                last = std::max(last, (piece + 1) * Pieces::order);
                double* moment = &moments_[p * nodes_ + piece * Pieces::order];
                moment[0] += 1;
                moment[1] += t;
                moment[2] += t * t;
                moment[3] += t * t * t;
            }
            probes_[p].moments = {first, last - first};
        });
        problem.range.apply(fluxes.data(), ssize(fluxes));
        for (Index k = 0; k < ssize(fluxes); k += ssize(offsets)) {
            Probe& probe = probes_[k / ssize(offsets)];
            for (Index i = k; i < k + ssize(offsets); ++i) {
                probe.residual += fluxes[i];
                gross_ += probe.weight * std::abs(fluxes[i]);
            }
        }
        net_ = total_residual();
        norm_ = net_ * problem.stencil().total() / static_cast<double>(offsets.size());
    }

    // Accounts for the term scale * (f(a) g(b) - g(a) f(b)), given at the nodes.
    void add_term(const std::vector<double>& f, const std::vector<double>& g, double scale) {
        const std::vector<double> cubics_f = cubics(f);
        const std::vector<double> cubics_g = cubics(g);
        for (Index p = 0; p < ssize(probes_); ++p) {
            Probe& probe = probes_[p];
            const auto own = [&](const std::vector<double>& all) {
                const double* k = &all[probe.piece * Pieces::order];
                return k[0] +
                       probe.position * (k[1] + probe.position * (k[2] + probe.position * k[3]));
            };
            const auto around = [&](const std::vector<double>& all) {
                const auto [first, count] = probe.moments;
                return dot(&moments_[p * nodes_ + first], &all[first], count);
            };
            probe.residual -=
                scale * (own(cubics_f) * around(cubics_g) - own(cubics_g) * around(cubics_f));
        }
    }

    // A sample that met no flux forecasts nothing.
    bool saw_no_flux() const { return !(net_ > 0); }
    // The relative L1 error of the terms so far.
    double error() const { return total_residual() / net_; }
    // The L1 norm of the result.
    double norm() const { return norm_; }
    // The share of the fluxes that is left after they cancel within each sum.
    double cancellation() const { return saw_no_flux() ? assumed_cancellation : net_ / gross_; }

  private:
    static constexpr double assumed_cancellation = 0.01;
    static constexpr Index most_scanned_cells = 2048;
    // With more pieces than this, each has one probe and not two.
    static constexpr Index most_pieces_with_two_probes = 64;

    // A cell at which the sum is sampled.
    struct Probe {
        Index cell = 0;
        Index piece = 0;
        double position = 0;
        double weight = 0;                     // the number of cells that it stands for
        double residual = 0;                   // the sampled sum less its approximation
        std::pair<Index, Index> moments = {};  // the first that may not be 0, and how many
    };

    // Scans a thinned field in quasi-random order for the first cells of each piece.
    void choose_cells(const Field& field, const Pieces& pieces) {
        const Index size = field.target.size();
        const Index most = pieces.count() > most_pieces_with_two_probes ? 1 : 2;
        std::vector<Index> taken(pieces.count());
        for (Index k = 0; k < std::min(size, most_scanned_cells); ++k) {
            const auto i = quasi_random_index(k, size);
            if (!field.is_wanted(i)) continue;
            const Index cell = field.index_of_target(i);
            const Index piece = pieces.ids()[cell];
            if (taken[piece] == most) continue;
            ++taken[piece];
            probes_.push_back({cell, piece, pieces.position(piece, field.values[cell])});
        }
        for (Probe& probe : probes_) {
            probe.weight = static_cast<double>(pieces.cells_in(probe.piece)) /
                           static_cast<double>(taken[probe.piece]);
        }
    }

    static std::vector<double> cubics(std::vector<double> values) {
        for (auto piece = values.begin(); piece != values.end(); piece += Pieces::order) {
            const auto cubic = Pieces::cubic(&*piece);
            std::copy(cubic.begin(), cubic.end(), piece);
        }
        return values;
    }

    double total_residual() const {
        double total = 0;
        for (const Probe& probe : probes_) total += probe.weight * std::abs(probe.residual);
        return total;
    }

    Index nodes_;
    std::vector<Probe> probes_;
    Buffer<double> moments_;
    double gross_ = 0;
    double net_ = 0;
    double norm_ = 0;
};

}  // namespace nldiff::detail
