// Patches of a plane on the coarse grid, with the pieces of the range that each node meets.
#pragma once

#include "nldiff/convolve/coarse_axis.hpp"
#include "nldiff/low_rank/pieces.hpp"

namespace nldiff::detail {

// The pieces [lo, hi).
struct PieceSpan {
    Pieces::Id lo = std::numeric_limits<Pieces::Id>::max();
    Pieces::Id hi = 0;

    Index count() const { return std::max(hi - lo, 0); }
    void include(const PieceSpan& other) {
        lo = std::min(lo, other.lo);
        hi = std::max(hi, other.hi);
    }
};

// Nodes are counted from the first that a cell of the patch touches.
class Patch {
  public:
    static constexpr Index order = splines[0].order;
    // With more rows in a strip, those of a grid whose width is a power of two evict each other.
    static constexpr Index tallest_strip = 8;

    // The cells [lo, hi) along an axis, which all touch the nodes from `node` on.
    struct Run {
        Index lo;
        Index hi;
        Index node;
    };

    Patch() = default;
    Patch(const Region& cells, const CoarseNodes& z, const CoarseNodes& x, const Layout& layout,
          const Pieces& pieces)
        : strips(runs_of(z, cells.lo[0], cells.hi[0], tallest_strip)),
          columns(runs_of(x, cells.lo[2], cells.hi[2], cells.extent(2))),
          first_row(z.first_node(cells.lo[0])),
          first_column(x.first_node(cells.lo[2])),
          height(strips.back().node + order),
          width(columns.back().node + order),
          of_strips_(strips.size() * width),
          of_nodes_(height * width) {
        const auto none = static_cast<Pieces::Id>(pieces.count());
        const Index count = cells.extent(2);
        std::vector<Pieces::Id> bounds(2 * count);
        for (Index s = 0; s < ssize(strips); ++s) {
            Pieces::Id* NLDIFF_RESTRICT lo = bounds.data();
            Pieces::Id* NLDIFF_RESTRICT hi = bounds.data() + count;
            std::fill_n(lo, count, PieceSpan().lo);
            std::fill_n(hi, count, PieceSpan().hi);
            for (Index row = strips[s].lo; row < strips[s].hi; ++row) {
                const Pieces::Id* ids = pieces.ids() + row * layout.shape[2] + cells.lo[2];
                for (Index i = 0; i < count; ++i) {
                    const Pieces::Id id = ids[i];
                    const auto next = static_cast<Pieces::Id>(id == none ? 0 : id + 1);
                    lo[i] = id < lo[i] ? id : lo[i];
                    hi[i] = next > hi[i] ? next : hi[i];
                }
            }
            PieceSpan* spans = &of_strips_[s * width];
            for (const Run& column : columns) {
                PieceSpan tile;
                for (Index i = column.lo - cells.lo[2]; i < column.hi - cells.lo[2]; ++i)
                    tile.include({lo[i], hi[i]});
                for (Index j = 0; j < order; ++j) spans[column.node + j].include(tile);
            }
            for (Index m = 0; m < width; ++m)
                pieces_in_rows += spans[m].count() * (strips[s].hi - strips[s].lo);
            for (Index n = strips[s].node; n < strips[s].node + order; ++n) {
                for (Index m = 0; m < width; ++m) of_nodes_[n * width + m].include(spans[m]);
            }
        }
        for (const PieceSpan& span : of_nodes_) pieces_at_nodes += span.count();
    }

    // The pieces that column m of the nodes meets in a strip, and in row n of the nodes.
    const PieceSpan& in_strip(Index s, Index m) const { return of_strips_[s * width + m]; }
    const PieceSpan& at_node(Index n, Index m) const { return of_nodes_[n * width + m]; }

    std::vector<Run> strips;
    std::vector<Run> columns;  // The m-th starts at node m.
    Index first_row = 0;       // among the nodes of the whole grid
    Index first_column = 0;
    Index height = 0;  // in nodes
    Index width = 0;
    // The work: the pieces of each column of nodes, summed over the rows of cells and of nodes.
    Index pieces_in_rows = 0;
    Index pieces_at_nodes = 0;

  private:
    static std::vector<Run> runs_of(const CoarseNodes& nodes, Index lo, Index hi, Index longest) {
        std::vector<Run> runs;
        const Index first = nodes.first_node(lo);
        for (Index start = lo, end = lo; start < hi; start = end) {
            const Index node = nodes.first_node(start);
            while (end < hi && nodes.first_node(end) == node) ++end;
            const Index length = even_part(end - start, longest);
            for (Index i = start; i < end; i += length)
                runs.push_back({i, std::min(i + length, end), node - first});
        }
        return runs;
    }

    std::vector<PieceSpan> of_strips_;
    std::vector<PieceSpan> of_nodes_;
};

}  // namespace nldiff::detail
