// RR's sliding histograms for a box (after Porikli, and Perreault and Hebert).
#pragma once

#include "nldiff/convolve/box.hpp"
#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// Each x has a histogram of its column of the box, which moves along z by a few updates. A row's
// windows slide over those, a chunk of levels at a time: the chunk stays in registers, and is
// skipped where it is empty. The fractional edge weights are rounded to a unit so small that it
// is lost in the total, but so large that all sums are exact; so sliding leaves no residue.
class SlidingHistograms {
  public:
    static std::optional<SlidingHistograms> plan(const Stencil& stencil, const Field& levels) {
        if (!stencil.is_separable() || !(levels.range.width() < 16384)) return std::nullopt;
        const auto along_x = BoxProfile::of(stencil.factor(2));
        if (!along_x || !BoxProfile::of(stencil.factor(0)) || !BoxProfile::of(stencil.factor(1))) {
            return std::nullopt;
        }
        SlidingHistograms histograms(stencil, levels, *along_x);
        const Index bytes =
            (histograms.strip() + stencil.shape()[2]) * histograms.chunks_ * chunk * 8;
        if (bytes > (64 << 20)) return std::nullopt;
        return histograms;
    }

    double cycles() const {
        const auto updates =
            static_cast<double>(stencil_->radius()[0] > 0 ? 4 * stencil_->shape()[1] : 1);
        return static_cast<double>(field_.target.size()) *
               (8 * updates + static_cast<double>(chunks_) * (4 + 2.5 * vectors));
    }

    // How many entries `table` needs on each side, beyond the largest difference of levels.
    static constexpr Index table_margin = 64;

    // A(i - j) is table[i - j].
    void run(const double* table, double* out, const Executor& all_threads) const {
        const Executor executor = all_threads.for_cost(cycles());
        const Index3 extent = field_.target.shape();
        const Index bands = extent[1] == 1 ? executor.threads() : 1;
        const Tiling tiles(field_.target, {ceil_div(extent[0], bands), 1, strip()});
        executor.for_each(tiles.size(), [&](Index i) { run_tile(tiles[i], table, out, executor); });
    }

  private:
    static constexpr Index vectors = many_registers ? 4 : 8;
    static constexpr Index chunk = vectors * lanes<double>;
    static_assert(chunk <= table_margin);

    SlidingHistograms(const Stencil& stencil, const Field& levels, const BoxProfile& along_x)
        : stencil_(&stencil),
          field_(levels),
          along_x_(along_x),
          chunks_(ceil_div(static_cast<Index>(levels.range.width()) + 1, chunk)),
          shift_(std::exp2(std::ceil(std::log2(2 * stencil.total() / stencil.at(0, 0, 0))))) {}

    Index strip() const {
        const Index in_cache = (3 << 19) / (chunks_ * chunk * 8);
        return even_part(field_.target.extent(2),
                         std::max({in_cache, 8 * stencil_->radius()[2], Index{64}}));
    }

    // The weight of a cell in a column, where the box's centre has 1.
    double column_weight(Index dz, Index dy) const {
        if (std::abs(dz) > stencil_->radius()[0]) return 0;
        return (stencil_->at(dz, dy, 0) / stencil_->at(0, 0, 0) + shift_) - shift_;
    }

    struct Columns {
        Index first;  // the x of column 0
        Index count;
        Buffer<double> weights;  // [chunk][column][level]
        Buffer<double> totals;   // [chunk][column]
    };

    void add_row(Columns& columns, Index z, Index y, double weight) const {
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

    void run_tile(const Region& tile, const double* table, double* out,
                  const Executor& executor) const {
        const Index3& r = stencil_->radius();
        const Index cells = tile.extent(2);
        const Index count = cells + 2 * r[2] + 1;
        Columns columns{tile.lo[2] - r[2], count, Buffer<double>(chunks_ * count * chunk, 0),
                        Buffer<double>(chunks_ * count, 0)};
        std::vector<Index> own(cells);
        Buffer<double> sums(cells * lanes<double>);
        const Index y = tile.lo[1];
        const Region rows = tile.grown(r).within(whole(field_.shape));
        const std::vector<double>& along_z = stencil_->factor(0);
        for (Index z = tile.lo[0]; z < tile.hi[0]; ++z) {
            executor.checkpoint();
            const bool fresh = z == tile.lo[0];
            for (Index dz = -r[0] - 1; dz <= r[0]; ++dz) {
                const bool inner = dz >= -r[0] && dz < r[0];
                if (!fresh && inner && along_z[r[0] + dz] == along_z[r[0] + dz + 1]) continue;
                for (Index from = rows.lo[1]; from < rows.hi[1]; ++from) {
                    const double before = fresh ? 0 : column_weight(dz + 1, from - y);
                    add_row(columns, z + dz, from, column_weight(dz, from - y) - before);
                }
            }
            const double* levels = field_.at(z, y, tile.lo[2]);
            for (Index x = 0; x < cells; ++x) {
                own[x] =
                    std::isnan(levels[x]) ? 0 : static_cast<Index>(levels[x] - field_.range.lo);
            }
            sums.fill(0);
            for (Index c = 0; c < chunks_; ++c) {
                const Chunk part{&columns.weights[c * count * chunk], &columns.totals[c * count],
                                 table + c * chunk, own.data(), cells};
                if (along_x_.edges == 0) slide<0>(part, sums.data());
                if (along_x_.edges == 1) slide<1>(part, sums.data());
                if (along_x_.edges == 2) slide<2>(part, sums.data());
            }
            double* row = out + field_.target.offset(z, y, tile.lo[2]);
            const double scale = stencil_->at(0, 0, 0);
            for (Index x = 0; x < cells; ++x) {
                row[x] = scale * xsimd::reduce_add(load(&sums[x * lanes<double>]));
            }
        }
    }

    struct Chunk {
        const double* columns;
        const double* totals;
        const double* table;
        const Index* own;  // the level of each cell
        Index cells;
    };

    // Adds to each cell's vector of sums the product of its window with the table.
    template <int edges>
    void slide(const Chunk part, double* sums) const {
        constexpr Index w = lanes<double>;
        const Index width = along_x_.width;
        const Index taps = width + 2 * Index{edges};
        const std::vector<double>& factor = stencil_->factor(2);
        std::array<Vec<double>, 2> edge_weights{};
        for (int e = 0; e < edges; ++e) edge_weights[e] = Vec<double>(factor[e] / factor[edges]);
        std::array<Vec<double>, vectors> window;
        for (auto& v : window) v = Vec<double>(0);
        double total = 0;
        for (Index x = 0; x < taps - 1; ++x) {
            if (part.totals[x] == 0) continue;
            total += part.totals[x];
            if (x < edges || x >= edges + width) continue;
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v) window[v] += load(part.columns + x * chunk + v * w);
        }
        if (edges == 0) {
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v)
                window[v] += load(part.columns + (width - 1) * chunk + v * w);
        }
        for (Index x = 0; x < part.cells; ++x) {
            const bool occupied = total + part.totals[x + taps - 1] != 0;
            total += part.totals[x + taps - 1] - part.totals[x];
            if (edges > 0 && !occupied) continue;
            const double* left = part.columns + x * chunk;
            const double* table = part.table - part.own[x];
            Vec<double> sum = load(sums + x * w);
            NLDIFF_UNROLL
            for (Index v = 0; v < vectors; ++v) {
                const auto column = [&](Index k)
                                        NLDIFF_INLINE { return load(left + k * chunk + v * w); };
                Vec<double> weights = window[v];
                for (int e = 0; e < edges; ++e) {
                    weights =
                        xsimd::fma(edge_weights[e], column(e) + column(taps - 1 - e), weights);
                }
                sum = xsimd::fma(weights, load(table + v * w), sum);
                window[v] += column(edges + width) - column(edges);
            }
            store(sums + x * w, sum);
        }
    }

    const Stencil* stencil_;
    Field field_;
    BoxProfile along_x_;
    Index chunks_;
    double shift_;  // adding it rounds a weight to the unit
};

}  // namespace nldiff::detail
