// RR's sliding histograms for a box (after Porikli, and Perreault and Hebert).
#pragma once

#include "nldiff/convolve/box.hpp"
#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// Each x has a histogram of its column of the box, which moves along z by a few updates. A row's
// windows slide over those, a chunk of levels at a time: the chunk stays in registers, and is
// skipped where it is empty.
//
// All sums in a histogram are exact, so sliding leaves no residue. Edge weights that are whole
// eighths, as for a radius of whole or half cells, allow that in single precision. Others are
// rounded to a unit that is lost in the total of a double.
class SlidingHistograms {
  public:
    // How many entries the table needs on each side, beyond the largest difference of levels.
    static constexpr Index table_margin = 64;

    // The stencil must be an even box. A window's total says whether it is empty, so no weight may
    // be negative.
    static std::optional<SlidingHistograms> plan(const Stencil& stencil, const Field& levels) {
        if (!stencil.is_even() || !stencil.is_non_negative()) return std::nullopt;
        if (!stencil.is_separable() || !(levels.range.width() < 16384)) return std::nullopt;
        const auto along_x = BoxProfile::of(stencil.factor(2));
        if (!along_x || !BoxProfile::of(stencil.factor(0)) || !BoxProfile::of(stencil.factor(1)))
            return std::nullopt;
        SlidingHistograms histograms(stencil, levels, *along_x);
        if ((histograms.strip() + stencil.shape()[2]) * histograms.column_bytes() > (64 << 20))
            return std::nullopt;
        return histograms;
    }

    double cycles() const {
        using namespace cost::histogram;
        const Index3& r = stencil_->radius();
        const double updates =
            r[0] > 0 ? updates_per_row * static_cast<double>(stencil_->shape()[1]) : 1;
        const double each_chunk =
            per_chunk + (single_ ? per_vector_single : per_vector_double) * chunk / lanes<double>;
        const double visited = r[2] < narrow_radius ? narrow_share : 1;
        return static_cast<double>(field_.target.size()) *
               (per_cell + per_update * updates +
                static_cast<double>(chunks_) * each_chunk * visited);
    }

    // A(i - j) is table[i - j].
    void run(const double* table, double* out, const Executor& all_threads) const {
        const Executor executor = all_threads.for_cost(cycles());
        const Index3 extent = field_.target.shape();
        const Index bands = extent[1] == 1 ? executor.threads() : 1;
        const Tiling tiles(field_.target, {ceil_div(extent[0], bands), 1, strip()});
        executor.for_each(tiles.size(), [&](Index i) {
            single_ ? run_tile<float>(tiles[i], table, out, executor)
                    : run_tile<double>(tiles[i], table, out, executor);
        });
    }

  private:
    static constexpr Index chunk = 8 * lanes<double>;
    static_assert(chunk <= table_margin);

    SlidingHistograms(const Stencil& stencil, const Field& levels, const BoxProfile& along_x)
        : stencil_(&stencil),
          field_(levels),
          along_x_(along_x),
          chunks_(ceil_div(static_cast<Index>(levels.range.width()) + 1, chunk)) {
        const double total = stencil.total() / stencil.at(0, 0, 0);
        shift_ = std::exp2(std::ceil(std::log2(2 * total)));
        double units = 2 * total;
        for (int a = 0; a < 3; ++a) {
            const std::vector<double>& weights = stencil.factor(a);
            const auto is_in = [&](double parts) {
                return std::all_of(weights.begin(), weights.end(), [&](double weight) {
                    const double share = parts * weight / weights[weights.size() / 2];
                    return std::abs(share - std::round(share)) < 1e-14;
                });
            };
            units *= is_in(1) ? 1 : is_in(2) ? 2 : is_in(8) ? 8 : infinity;
        }
        single_ = units < 0x1p24;
    }

    Index column_bytes() const { return chunks_ * chunk * (single_ ? 4 : 8); }

    Index strip() const {
        const Index halo = 2 * stencil_->radius()[2];
        return even_part(field_.target.extent(2),
                         std::max({(720 << 10) / column_bytes() - halo, 2 * halo, Index{64}}));
    }

    // The weight of a cell in a column, where the box's centre has 1.
    double column_weight(Index dz, Index dy) const {
        if (std::abs(dz) > stencil_->radius()[0]) return 0;
        const double weight = stencil_->at(dz, dy, 0) / stencil_->at(0, 0, 0);
        return single_ ? static_cast<float>(weight) : (weight + shift_) - shift_;
    }

    template <class S>
    struct Columns {
        Index first;  // the x of column 0
        Index count;
        Buffer<S> weights;  // [chunk][column][level]
        Buffer<S> totals;   // [chunk][column]
    };

    template <class S>
    void add_row(Columns<S>& columns, Index z, Index y, S weight) const {
        if (z < 0 || z >= field_.shape[0] || weight == 0) return;
        const double* levels = field_.at(z, y, 0);
        const double lowest = field_.range.lo;
        const Index last = std::min(columns.first + columns.count, field_.shape[2]);
        for (Index x = std::max<Index>(columns.first, 0); x < last; ++x) {
            if (std::isnan(levels[x])) continue;
            const auto level = static_cast<std::size_t>(static_cast<Index>(levels[x] - lowest));
            const Index slot =
                static_cast<Index>(level / chunk) * columns.count + x - columns.first;
            columns.weights[slot * chunk + static_cast<Index>(level % chunk)] += weight;
            columns.totals[slot] += weight;
        }
    }

    // Brings the columns to row (z, y): from the row before, or if they are `fresh` from nothing.
    template <class S>
    void move_columns(Columns<S>& columns, Index z, Index y, bool fresh) const {
        const Index3& r = stencil_->radius();
        const std::vector<double>& along_z = stencil_->factor(0);
        for (Index dz = -r[0] - 1; dz <= r[0]; ++dz) {
            const bool inner = dz >= -r[0] && dz < r[0];
            if (!fresh && inner && along_z[r[0] + dz] == along_z[r[0] + dz + 1]) continue;
            for (Index dy = std::max(-r[1], -y); dy <= std::min(r[1], field_.shape[1] - 1 - y);
                 ++dy) {
                const double before = fresh ? 0 : column_weight(dz + 1, dy);
                add_row(columns, z + dz, y + dy, static_cast<S>(column_weight(dz, dy) - before));
            }
        }
    }

    template <class S>
    void run_tile(const Region& tile, const double* table, double* out,
                  const Executor& executor) const {
        const Index cells = tile.extent(2);
        const Index count = cells + 2 * stencil_->radius()[2] + 1;
        Columns<S> columns{tile.lo[2] - stencil_->radius()[2], count,
                           Buffer<S>(chunks_ * count * chunk, 0), Buffer<S>(chunks_ * count, 0)};
        std::vector<Index> own(cells);
        Buffer<double> sums(cells * lanes<double>);
        const Index y = tile.lo[1];
        for (Index z = tile.lo[0]; z < tile.hi[0]; ++z) {
            executor.checkpoint();
            move_columns(columns, z, y, z == tile.lo[0]);
            const double* levels = field_.at(z, y, tile.lo[2]);
            for (Index x = 0; x < cells; ++x) {
                own[x] =
                    std::isnan(levels[x]) ? 0 : static_cast<Index>(field_.range.lo - levels[x]);
            }
            sums.fill(0);
            for (Index c = 0; c < chunks_; ++c) {
                const Chunk<S> part{&columns.weights[c * count * chunk], &columns.totals[c * count],
                                    table + c * chunk, own.data(), cells};
                if (along_x_.edges == 0) slide<0>(part, sums.data());
                if (along_x_.edges == 1) slide<1>(part, sums.data());
                if (along_x_.edges == 2) slide<2>(part, sums.data());
            }
            double* row = out + field_.target.offset(z, y, tile.lo[2]);
            const double scale = stencil_->at(0, 0, 0);
            for (Index x = 0; x < cells; ++x)
                row[x] = scale * xsimd::reduce_add(load(&sums[x * lanes<double>]));
        }
    }

    template <class S>
    struct Chunk {
        const S* columns;
        const S* totals;
        const double* table;
        const Index* own;  // minus the level of each cell
        Index cells;
    };

    // Adds to each cell's vector of sums the product of its window with the table.
    template <int edges, class S>
    void slide(const Chunk<S> part, double* sums) const {
        constexpr Index vectors = chunk / lanes<S>;
        const Index width = along_x_.width;
        const Index taps = width + 2 * Index{edges};
        const std::vector<double>& factor = stencil_->factor(2);
        std::array<Vec<S>, 2> edge_weights{0, 0};
        for (int e = 0; e < edges; ++e)
            edge_weights[e] = Vec<S>(static_cast<S>(factor[e] / factor[edges]));
        std::array<Vec<S>, vectors> window;
        NLDIFF_UNROLL
        for (auto& v : window) v = Vec<S>(0);
        S total = 0;  // of all the window's columns but its last
        for (Index x = 0; x < taps; ++x) {
            if (part.totals[x] == 0) continue;
            if (x < taps - 1) total += part.totals[x];
            if (x < edges || x >= edges + width) continue;
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v)
                window[v] += load(part.columns + x * chunk + v * lanes<S>);
        }
        for (Index x = 0; x < part.cells; ++x) {
            const bool occupied = total + part.totals[x + taps - 1] > 0;
            total += part.totals[x + taps - 1] - part.totals[x];
            if (!occupied && (edges > 0 || part.totals[x + taps] == 0)) continue;
            const S* left = part.columns + x * chunk;
            const double* table = part.table + part.own[x];
            std::array<Vec<double>, 2> sum{load(sums + x * lanes<double>), 0};
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v) {
                const auto column = [&](Index k) NLDIFF_INLINE {
                    return load(left + k * chunk + v * lanes<S>);
                };
                Vec<S> weights = window[v];
                NLDIFF_UNROLL
                for (int e = 0; e < edges; ++e)
                    weights =
                        xsimd::fma(edge_weights[e], column(e) + column(taps - 1 - e), weights);
                window[v] += column(edges + width) - column(edges);
                const double* fluxes = table + v * lanes<S>;
                if constexpr (std::is_same_v<S, float>) {
                    const auto halves = xsimd::widen(weights);
                    sum[0] = xsimd::fma(halves[0], load(fluxes), sum[0]);
                    sum[1] = xsimd::fma(halves[1], load(fluxes + lanes<double>), sum[1]);
                } else {
                    sum[v % 2] = xsimd::fma(weights, load(fluxes), sum[v % 2]);
                }
            }
            store(sums + x * lanes<double>, sum[0] + sum[1]);
        }
    }

    const Stencil* stencil_;
    Field field_;
    BoxProfile along_x_;
    Index chunks_;
    double shift_ = 0;  // adding it rounds a weight to the unit
    bool single_ = false;
};

}  // namespace nldiff::detail
