// One level of a pyramid: from the cells down to half as many nodes along z and x, and up again.
//
// Along each axis, cell x and node m are joined by the binomial weight b[2 m - x]. The way up is
// the transpose of the way down, so a symmetric filter between them conserves mass. The weights are
// positive and few, so small values keep their relative accuracy.
#pragma once

#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

class Halving {
  public:
    // The weights are the coefficients of ((1 + z) / 2)^order.
    static constexpr Index order = 12;
    static constexpr std::array<int, 2> axes{0, 2};

    // Periodic copies are left out, and a periodic axis must have an even length.
    explicit Halving(const Layout& layout)
        : source_(whole(layout.shape)), target_(layout.target), nodes_(layout) {
        for (const int a : axes) {
            if (layout.wraps[a]) std::tie(source_.lo[a], source_.hi[a]) = span(target_, a);
            nodes_.shape[a] = (source_.extent(a) + (layout.wraps[a] ? 0 : order + 1)) / 2;
            std::tie(nodes_.target.lo[a], nodes_.target.hi[a]) = span(whole(nodes_.shape), a);
        }
    }

    const Layout& nodes() const { return nodes_; }
    Index cells() const { return source_.size(); }

    // The array of the nodes: its size, and where a segment starts in it.
    Index size() const { return volume(nodes_.shape) + lanes<double>; }
    Index place_of(const Segment& nodes) const {
        return flat_index(nodes_.shape, nodes.z, nodes.y, nodes.x);
    }

    void down(const Signal<double>& signal, double* nodes, const Executor& executor) const {
        for_each_slab(whole(nodes_.shape), executor,
                      [&](const Region& slab) { slab_down(slab, signal, nodes, executor); });
    }

    // Each segment that is consumed is a whole row of the target.
    void up(const double* nodes, const Signal<double>& signal, const Executor& executor) const {
        for_each_slab(target_, executor,
                      [&](const Region& slab) { slab_up(slab, nodes, signal, executor); });
    }

  private:
    static constexpr Index half = order / 2;
    // The rows of nodes that share their loads in a pass along z.
    static constexpr Index block = 4;

    static constexpr std::array<double, order + 1> binomial = [] {
        std::array<double, order + 1> weights{1.0 / (1U << static_cast<unsigned>(order))};
        for (Index k = 1; k <= order; ++k)
            weights[k] =
                weights[k - 1] * static_cast<double>(order + 1 - k) / static_cast<double>(k);
        return weights;
    }();

    static std::pair<Index, Index> span(const Region& region, int axis) {
        return {region.lo[axis], region.hi[axis]};
    }

    // The sum of gain * b[2 k + parity] * input(k), with the equal weights at both ends taken once.
    template <Index parity, int gain, class Input>
    NLDIFF_INLINE static Vec<double> phase(const Input& input) {
        constexpr Index last = half - parity;
        const auto weight = [](Index k) NLDIFF_INLINE {
            return Vec<double>(gain * binomial[2 * k + parity]);
        };
        Vec<double> sum = weight(0) * (input(0) + input(last));
        NLDIFF_UNROLL
        for (Index k = 1; 2 * k <= last; ++k)
            sum = xsimd::fma(weight(k), 2 * k < last ? input(k) + input(last - k) : input(k), sum);
        return sum;
    }

    // A slab has one y. Where it is cut along z changes no sum, so the cuts may follow the threads.
    template <class Task>
    static void for_each_slab(const Region& region, const Executor& executor, const Task& task) {
        const Index parts =
            executor.threads() == 1 ? 1 : ceil_div(2 * Index{executor.threads()}, region.extent(1));
        const Index rows = round_up(std::max(ceil_div(region.extent(0), parts), order), 2 * block);
        const Tiling slabs(region, {rows, 1, region.extent(2)});
        executor.for_each(slabs.size(), [&](Index i) { task(slabs[i]); });
    }

    // Rows that slide along z. Those that leave at the front are written anew at the back.
    template <Index count>
    struct Window {
        explicit Window(Index pitch) : values(count * pitch, 0) {
            for (Index i = 0; i < count; ++i) rows[i] = &values[i * pitch];
        }
        void advance(Index by) { std::rotate(rows.begin(), rows.begin() + by, rows.end()); }

        Buffer<double> values;
        std::array<double*, count> rows{};
    };

    void slab_down(const Region& slab, const Signal<double>& signal, double* nodes,
                   const Executor& executor) const {
        constexpr Index height = 2 * block + order - 1;
        const Index y = slab.lo[1];
        const Index cells = source_.extent(2);
        const Index pitch = padded_pitch<double>(cells + 2 * (order + lanes<double>));
        Window<height> window(pitch);
        Buffer<double> lines((block + 1) * pitch, 0);
        Pacer pacer(executor);
        for (Index m = slab.lo[0]; m < slab.hi[0]; m += block, window.advance(2 * block)) {
            for (Index i = m == slab.lo[0] ? 0 : height - 2 * block; i < height; ++i) {
                Index z = 2 * m - order + i;
                if (nodes_.wraps[0]) z = wrap(z, source_.extent(0));
                if (z >= 0 && z < source_.extent(0)) {
                    signal.produce({source_.lo[0] + z, y, source_.lo[2], cells}, window.rows[i]);
                } else {
                    std::fill_n(window.rows[i], cells, 0.0);
                }
            }
            rows_down(window.rows.data(), cells, &lines[order], pitch);
            for (Index i = 0; i < std::min(block, slab.hi[0] - m); ++i) {
                line_down(&lines[i * pitch], &lines[block * pitch],
                          nodes + place_of({m + i, y, 0, 0}));
            }
            pacer.add(lines.size() * order);
        }
    }

    static void rows_down(double* const* rows, Index count, double* out, Index pitch) {
        for (Index x = 0; x < count; x += lanes<double>) {
            std::array<Vec<double>, block> sums;
            NLDIFF_UNROLL
            for (Index i = 0; i < block; ++i) {
                sums[i] =
                    phase<0, 1>([&](Index k) NLDIFF_INLINE { return load(rows[2 * (i + k)] + x); });
            }
            NLDIFF_UNROLL
            for (Index i = 0; i < block; ++i) {
                sums[i] += phase<1, 1>(
                    [&](Index k) NLDIFF_INLINE { return load(rows[2 * (i + k) + 1] + x); });
            }
            NLDIFF_UNROLL
            for (Index i = 0; i < block; ++i) store(out + i * pitch + x, sums[i]);
        }
    }

    // The cells start at line[order], between zeros. `parted` has room for the line.
    void line_down(double* NLDIFF_RESTRICT line, double* NLDIFF_RESTRICT parted,
                   double* out) const {
        const Index count = nodes_.shape[2];
        for (Index i = order - 1; i >= 0 && nodes_.wraps[2]; --i) line[i] = line[i + 2 * count];
        double* const even = parted;
        double* const odd = parted + round_up(count + half, lanes<double>);
        for (Index i = 0; i < count + half; ++i) {
            even[i] = line[2 * i];
            odd[i] = line[2 * i + 1];
        }
        for (Index m = 0; m < count; m += lanes<double>) {
            store_first(out + m, count - m,
                        phase<0, 1>([&](Index k) NLDIFF_INLINE { return load(even + m + k); }) +
                            phase<1, 1>([&](Index k) NLDIFF_INLINE { return load(odd + m + k); }));
        }
    }

    void slab_up(const Region& slab, const double* nodes, const Signal<double>& signal,
                 const Executor& executor) const {
        constexpr Index height = block + half;
        const Index y = slab.lo[1];
        // The cells 2 j and 2 j + 1 are read from the nodes j to j + half.
        const Region cells = moved(slab, opposite(source_.lo));
        const Index first = cells.lo[2] / 2;
        const Index pairs = ceil_div(cells.hi[2], 2) - first;
        const Index pitch = padded_pitch<double>(2 * (pairs + lanes<double>));
        Window<height> window(pitch);
        Buffer<double> sums(2 * block * pitch);
        Buffer<double> copy(nodes_.wraps[2] ? pairs + half + lanes<double> : 0, 0);
        Pacer pacer(executor);
        const Index top = cells.lo[0] / 2;
        for (Index j = top; 2 * j < cells.hi[0]; j += block, window.advance(block)) {
            for (Index i = j == top ? 0 : half; i < height; ++i) {
                const Index m = nodes_.wraps[0] ? wrap(j + i, nodes_.shape[0]) : j + i;
                if (m >= nodes_.shape[0]) break;  // No cell of the target reads it.
                const double* line = nodes + place_of({m, y, first, 0});
                if (nodes_.wraps[2]) {
                    std::copy_n(line, pairs, copy.data());
                    for (Index k = 0; k < half; ++k) copy[pairs + k] = copy[k];
                    line = copy.data();
                }
                line_up(line, pairs, window.rows[i]);
            }
            rows_up(window.rows.data(), 2 * pairs, sums.data(), pitch);
            for (Index z = std::max(2 * j, cells.lo[0]); z < std::min(2 * (j + block), cells.hi[0]);
                 ++z) {
                signal.consume({source_.lo[0] + z, y, slab.lo[2], slab.extent(2)},
                               &sums[(z - 2 * j) * pitch + cells.lo[2] % 2], 0);
            }
            pacer.add(sums.size() * order);
        }
    }

    static void line_up(const double* line, Index pairs, double* out) {
        for (Index j = 0; j < pairs; j += lanes<double>) {
            const auto even =
                phase<0, 2>([&](Index k) NLDIFF_INLINE { return load(line + j + k); });
            const auto odd =
                phase<1, 2>([&](Index k) NLDIFF_INLINE { return load(line + j + k + 1); });
            store(out + 2 * j, xsimd::zip_lo(even, odd));
            store(out + 2 * j + lanes<double>, xsimd::zip_hi(even, odd));
        }
    }

    static void rows_up(double* const* rows, Index count, double* out, Index pitch) {
        for (Index x = 0; x < count; x += lanes<double>) {
            std::array<Vec<double>, block + half> values;
            NLDIFF_UNROLL
            for (Index i = 0; i < block + half; ++i) values[i] = load(rows[i] + x);
            NLDIFF_UNROLL
            for (Index i = 0; i < block; ++i) {
                store(out + 2 * i * pitch + x,
                      phase<0, 2>([&](Index k) NLDIFF_INLINE { return values[i + k]; }));
                store(out + (2 * i + 1) * pitch + x,
                      phase<1, 2>([&](Index k) NLDIFF_INLINE { return values[i + k + 1]; }));
            }
        }
    }

    Region source_;
    Region target_;
    Layout nodes_;
};

}  // namespace nldiff::detail
