// A stencil as boxes of cells see it. The jumps from one box to another are a window of the
// stencil, two boxes wide, which depends only on the offset between the boxes.
#pragma once

#include "nldiff/convolve/boxes.hpp"
#include "nldiff/convolve/fourier.hpp"

namespace nldiff::detail {

// The weights of the jumps in a segment, with zeros beyond the stencil.
inline void copy_weights(const Stencil& stencil, const Segment& jumps, double* weights) {
    const Index3& r = stencil.radius();
    const Index end = jumps.x + jumps.count;
    const Index first = std::clamp(-r[2], jumps.x, end);
    const Index last = std::clamp(r[2] + 1, first, end);
    const bool inside = std::abs(jumps.z) <= r[0] && std::abs(jumps.y) <= r[1] && first < last;
    if (!inside || last - first < jumps.count) std::fill_n(weights, jumps.count, 0.0);
    if (!inside) return;
    const Stencil::Row row = stencil.row(jumps.z, jumps.y);
    map(
        weights + first - jumps.x, last - first,
        [scale = row.scale](const Vec<double>& weight) { return weight * scale; },
        row.centre + first);
}

// The whole spectrum of a window. Zeros follow it, so that it can be read in blocks.
struct WindowSpectrum {
    static constexpr Index slack = 32;

    WindowSpectrum(const Transform& transform,
                   const std::function<void(const Segment&, double*)>& produce,
                   const Executor& executor)
        : entries(transform.size() + slack) {
        RowSpectra<double> rows(transform, whole(transform.lengths), 1);
        rows.forward(produce, executor);
        rows.for_each_line({}, executor, [&](auto&, Index first, Index, const auto* line, auto*) {
            std::copy_n(line, transform.lengths[0], &entries[first]);
        });
        std::fill_n(&entries[transform.size()], slack, Transform::zero());
    }

    std::size_t bytes() const { return entries.size() * sizeof(Transform::Complex); }

    Buffer<Transform::Complex> entries;
};

// Lattices from the smallest boxes, the leaves, to boxes as wide as the stencil or the target.
// Each halves the next along all the axes that are still long enough.
class Windows {
  public:
    struct Level {
        Index3 side;
        BoxMap<Magnitudes> windows;  // by the target's box less the source's
        Transform transform;         // long enough for a window
    };

    // A leaf has at least this many cells, and at most twice as many.
    static constexpr Index leaf_cells = 64;

    // Leaves are as near to cubes as rows of whole vectors allow.
    static Index3 leaf_side(const Index3& shape) {
        if (shape[0] > 1 && shape[1] > 1) return {4, 4, 8};
        if (shape[0] == 1 && shape[1] == 1) return {1, 1, leaf_cells};
        return shape[0] > 1 ? Index3{8, 1, 8} : Index3{1, 8, 8};
    }

    Windows(const Stencil& stencil, const Layout& layout, const Executor& executor)
        : spectra_(std::make_unique<WindowSpectra>(least_capacity + arrays_kept * sizeof(double) *
                                                                        layout.target.size())) {
        Index3 side = leaf_side(layout.shape);
        BoxMap<Magnitudes> blocks = measure(
            stencil.offsets(), side,
            [&](const Segment& jumps, double* row) { copy_weights(stencil, jumps, row); },
            executor);
        for (;;) {
            add_level(side, blocks);
            Index3 parts{};
            for (int a = 0; a < 3; ++a) {
                parts[a] = side[a] < std::min(layout.target.extent(a), stencil.radius()[a]) ? 2 : 1;
                side[a] *= parts[a];
            }
            if (volume(parts) == 1) break;
            blocks = coarsened(blocks, parts);
        }
        find_heaviest();
    }

    const std::vector<Level>& levels() const { return levels_; }

    // The spectra have a limit of their own, and the rest is far smaller than the stencil.
    static std::size_t bytes() { return 0; }

    // A few offsets between leaves whose least weights are the largest.
    const std::vector<Index3>& heaviest() const { return heaviest_; }

    // The spectra of windows that are kept for the next evaluation take at most this many bytes.
    std::size_t capacity() const { return spectra_->capacity(); }

    std::shared_ptr<const WindowSpectrum> spectrum(const Stencil& stencil, Index level,
                                                   const Index3& offset,
                                                   const Executor& executor) const {
        const Index3& side = levels_[level].side;
        const Index3 centre = cells_of(offset, side).lo;
        // The window goes round the origin, so that a box's sums come out where its values went in.
        const auto produce = [&](const Segment& cells, double* row) {
            if (cells.z == side[0] || cells.y == side[1]) {
                std::fill_n(row, cells.count, 0.0);
                return;
            }
            const Index dz = centre[0] + (cells.z < side[0] ? cells.z : cells.z - 2 * side[0]);
            const Index dy = centre[1] + (cells.y < side[1] ? cells.y : cells.y - 2 * side[1]);
            copy_weights(stencil, {dz, dy, centre[2], side[2]}, row);
            copy_weights(stencil, {dz, dy, centre[2] - side[2], side[2]}, row + side[2]);
            row[side[2]] = 0;
        };
        const Transform& transform = levels_[level].transform;
        return spectra_->get({level, offset},
                             [&] { return WindowSpectrum(transform, produce, executor); });
    }

  private:
    using WindowSpectra = Cache<std::pair<Index, Index3>, WindowSpectrum>;  // by level and offset

    static constexpr std::size_t least_capacity = 32U << 20U;
    static constexpr std::size_t arrays_kept = 16;
    static constexpr Index heaviest_count = 8;

    // A window takes the block of jumps at its offset, and the one before along each axis.
    void add_level(const Index3& side, const BoxMap<Magnitudes>& blocks) {
        Index3 lengths = side;
        Region offsets = blocks.boxes;
        Region parts = whole({1, 1, 1});
        for (int a = 0; a < 3; ++a) {
            if (side[a] == 1) continue;
            lengths[a] *= 2;
            ++offsets.hi[a];
            --parts.lo[a];
        }
        BoxMap<Magnitudes> windows(offsets);
        for_each_index(offsets, [&](const Index3& offset) {
            windows[offset] = joined(blocks, moved(parts, offset));
        });
        levels_.push_back({side, std::move(windows), Transform(lengths)});
    }

    void find_heaviest() {
        const BoxMap<Magnitudes>& windows = levels_.front().windows;
        std::vector<Index3> offsets;
        for_each_index(windows.boxes, [&](const Index3& offset) {
            if (windows[offset].least > 0) offsets.push_back(offset);
        });
        const auto end = offsets.begin() + std::min(heaviest_count, ssize(offsets));
        std::partial_sort(
            offsets.begin(), end, offsets.end(), [&](const Index3& a, const Index3& b) {
                return std::pair(windows[a].least, a) > std::pair(windows[b].least, b);
            });
        heaviest_.assign(offsets.begin(), end);
    }

    std::vector<Level> levels_;
    std::vector<Index3> heaviest_;
    std::unique_ptr<WindowSpectra> spectra_;
};

}  // namespace nldiff::detail
