// Approximate convolution with a wide Gaussian, through a coarse grid.
#pragma once

#include "nldiff/convolve/coarse_axis.hpp"
#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/transpose.hpp"

namespace nldiff::detail {

template <class T>
class CoarseConvolution {
  public:
    // Nothing, unless the stencil is within `error` of a whole Gaussian on two or three axes.
    // `error` bounds the sum of the errors of the weights, as a share of their sum.
    static std::optional<CoarseConvolution> plan(const Stencil& stencil, const Layout& layout,
                                                 Index channels, double error) {
        const auto& gaussian = stencil.gaussian();
        const std::optional<double> share = coarse_axis_error<T>(stencil, error);
        if (!gaussian || !share) return std::nullopt;
        std::optional<CoarseConvolution> best;
        for (const Spline& spline : splines) {
            const auto nodes = [&](int a) {
                return CoarseNodes(stencil, (*gaussian)[a], layout, a, spline, *share);
            };
            const CoarseConvolution other({nodes(0), nodes(1), nodes(2)}, layout.target, channels);
            if (!best || other.cycles() < best->cycles()) best = other;
        }
        return best;
    }

    double cycles() const {
        auto cells = static_cast<double>(source_.size() + target_.size());
        double total = 0;
        double setup = 0;
        double each_node = channels_ == 1 ? cost::coarse::transpose_per_node : 0;
        for (int a = 2; a >= 0; --a) {
            if (a == 1 && is_flat()) continue;
            const auto taps = static_cast<double>(nodes_[a].order() + 1);
            const auto extent = static_cast<double>(source_.extent(a));
            const double ratio = static_cast<double>(nodes_[a].count()) / extent;
            const cost::coarse::Pass pass =
                a == 2 && channels_ == 1 ? cost::coarse::transposed : cost::coarse::plain;
            total += cells * (pass.per_cell + pass.per_tap * taps + pass.per_node * ratio);
            setup += cost::coarse::setup_per_weight * extent * taps;
            cells *= ratio;
            each_node += cost::coarse::filter_per_node +
                         cost::coarse::filter_per_tap * static_cast<double>(nodes_[a].taps());
        }
        total += each_node * static_cast<double>(all_nodes().size());
        return total * static_cast<double>(channels_) / lanes<T> + setup;
    }

    // Only the nodes are stored whole. Cells pass through a few planes at a time, in the cache.
    void run(const Signal<T>& signal, const Executor& executor) const {
        const CoarseAxis<T, 4> along_z(nodes_[0]);
        const CoarseAxis<T, 4> along_y(nodes_[1]);
        const AxisX along_x(nodes_[2]);
        const Index row_values = round_up(along_x.count * channels_, lanes<T>);
        const Index plane_values = along_y.count * row_values;
        const Index pitch = padded_pitch<T>(plane_values);
        const Index strip = round_up(ceil_div(plane_values, 16), 12 * lanes<T>);
        const bool flat = is_flat();

        // task(i, cells, z, planes): the i-th few planes of the region, from its z-th on, with room
        // for their nodes along y and x.
        const auto for_each_slab = [&](const Region& region, const auto& task) {
            const Tiling slabs(region, {flat ? 16 : 4, region.extent(1), region.extent(2)});
            executor.for_each(slabs.size(), [&](Index i) {
                Buffer<T> planes(slabs[i].extent(0) * pitch);
                task(i, slabs[i], slabs[i].lo[0] - region.lo[0], planes.data());
            });
        };
        // visit(cells, z, rows): the z-th plane of a slab, with room for its nodes along x.
        const auto for_each_plane = [&](const Region& slab, const auto& visit) {
            Buffer<T> rows(slab.extent(1) * row_values);
            const Tiling planes(slab, {1, slab.extent(1), slab.extent(2)});
            for (Index z = 0; z < planes.size(); ++z) {
                executor.checkpoint();
                visit(planes[z], z, rows.data());
            }
        };

        Buffer<T> gathered(along_z.count * pitch, 0);
        // Slabs add to each strip of the nodes in a fixed order.
        std::vector<std::atomic<Index>> turns(ceil_div(plane_values, strip));
        for_each_slab(source_, [&](Index i, const Region& slab, Index first, T* planes) {
            if (flat) {
                rows_down(along_x, slab, signal, planes, pitch);
            } else {
                for_each_plane(slab, [&](const Region& cells, Index z, T* rows) {
                    rows_down(along_x, cells, signal, rows, row_values);
                    along_y.down.apply(rows, planes + z * pitch, row_values, row_values);
                    along_y.fold(planes + z * pitch, row_values);
                });
            }
            for (Index x = 0; x < plane_values; x += strip) {
                executor.wait_for_turn(turns[x / strip], i);
                along_z.down.add_columns(first, first + slab.extent(0), planes + x, &gathered[x],
                                         pitch, std::min(strip, plane_values - x));
                ++turns[x / strip];
            }
        });
        along_z.fold(gathered.data(), pitch);

        Buffer<T> filtered(gathered.size());
        for_each_slab(all_nodes(), [&](Index, const Region& slab, Index first, T* planes) {
            along_z.across.apply_rows(first, first + slab.extent(0), gathered.data(), planes, pitch,
                                      plane_values);
            T* out = &filtered[first * pitch];
            if (flat) return rows_across(along_x, slab.extent(0), planes, out, pitch);
            for_each_plane(slab, [&](const Region&, Index z, T* rows) {
                along_y.across.apply(planes + z * pitch, rows, row_values, row_values);
                rows_across(along_x, along_y.count, rows, out + z * pitch, row_values);
            });
        });

        for_each_slab(target_, [&](Index, const Region& slab, Index first, T* planes) {
            along_z.up.apply_rows(first, first + slab.extent(0), filtered.data(), planes, pitch,
                                  plane_values);
            if (flat) return rows_up(along_x, slab, signal, planes, pitch);
            for_each_plane(slab, [&](const Region& cells, Index z, T* rows) {
                along_y.up.apply(planes + z * pitch, rows, row_values, row_values);
                rows_up(along_x, cells, signal, rows, row_values);
            });
        });
    }

  private:
    // Along x a row is only a few vectors, so it takes more rows to fill the registers.
    using AxisX = CoarseAxis<T, many_registers ? 8 : 4>;
    // Cells that are produced or consumed at a time, so that their channels stay in the first
    // cache.
    static constexpr Index stretch = 64;

    // Whether there is nothing to do along y, as on a grid of two axes.
    bool is_flat() const { return nodes_[1].count() == 1 && nodes_[1].is_identity(); }

    Region all_nodes() const {
        return whole({nodes_[0].count(), nodes_[1].count(), nodes_[2].count()});
    }

    // The three passes along x. Cells are produced and consumed a few at a time.
    void rows_down(const AxisX& axis, const Region& cells, const Signal<T>& signal, T* out,
                   Index pitch) const {
        const Index rows = cells.extent(0) * cells.extent(1);
        if (channels_ > 1) {
            Buffer<T> line(stretch * channels_);
            for (Index i = 0; i < rows; ++i, out += pitch) {
                std::fill_n(out, axis.count * channels_, T(0));
                for (Index x = 0; x < cells.extent(2); x += stretch) {
                    const Segment part = row_of(cells, i, x, stretch);
                    signal.produce(part, line.data());
                    axis.down.add_columns(x, x + part.count, line.data(), out, channels_,
                                          channels_);
                }
                axis.fold(out, channels_);
            }
            return;
        }
        TransposedPass<T> pass(cells.extent(2), axis.count);
        const Index line_pitch = padded_pitch<T>(cells.extent(2));
        Buffer<T> lines(lanes<T> * line_pitch);
        for (Index first = 0; first < rows; first += lanes<T>) {
            const Index live = std::min(lanes<T>, rows - first);
            for (Index l = 0; l < live; ++l)
                signal.produce(row_of(cells, first + l), &lines[l * line_pitch]);
            pass.apply(live, lines.data(), line_pitch, out + first * pitch, pitch,
                       [&](const T* from, T* to) {
                           axis.down.apply(from, to, lanes<T>, lanes<T>);
                           axis.fold(to, lanes<T>);
                       });
        }
    }

    void rows_across(const AxisX& axis, Index rows, const T* in, T* out, Index pitch) const {
        if (channels_ > 1) {
            for (Index i = 0; i < rows; ++i)
                axis.across.apply(in + i * pitch, out + i * pitch, channels_, channels_);
            return;
        }
        TransposedPass<T>(axis.count, axis.count)
            .apply(rows, in, pitch, out, pitch,
                   [&](const T* from, T* to) { axis.across.apply(from, to, lanes<T>, lanes<T>); });
    }

    void rows_up(const AxisX& axis, const Region& cells, const Signal<T>& signal, const T* in,
                 Index pitch) const {
        const Index rows = cells.extent(0) * cells.extent(1);
        if (channels_ > 1) {
            Buffer<T> line(stretch * channels_);
            for (Index i = 0; i < rows; ++i, in += pitch) {
                for (Index x = 0; x < cells.extent(2); x += stretch) {
                    const Segment part = row_of(cells, i, x, stretch);
                    axis.up.apply_rows(x, x + part.count, in, line.data(), channels_, channels_);
                    signal.consume(part, line.data(), 0);
                }
            }
            return;
        }
        TransposedPass<T> pass(axis.count, cells.extent(2));
        const Index line_pitch = padded_pitch<T>(cells.extent(2));
        Buffer<T> lines(lanes<T> * line_pitch);
        for (Index first = 0; first < rows; first += lanes<T>) {
            const Index live = std::min(lanes<T>, rows - first);
            pass.apply(live, in + first * pitch, pitch, lines.data(), line_pitch,
                       [&](const T* from, T* to) { axis.up.apply(from, to, lanes<T>, lanes<T>); });
            for (Index l = 0; l < live; ++l)
                signal.consume(row_of(cells, first + l), &lines[l * line_pitch], 0);
        }
    }

    CoarseConvolution(const std::array<CoarseNodes, 3>& nodes, const Region& target, Index channels)
        : nodes_(nodes), target_(target), channels_(channels) {
        for (int a = 0; a < 3; ++a) std::tie(source_.lo[a], source_.hi[a]) = nodes[a].source();
    }

    std::array<CoarseNodes, 3> nodes_;
    Region source_;
    Region target_;
    Index channels_;
};

}  // namespace nldiff::detail
