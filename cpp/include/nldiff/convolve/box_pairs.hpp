// The part of a convolution that given pairs of boxes contribute: by transforms of the boxes, or
// between leaves by plain sums.
#pragma once

#include "nldiff/convolve/windows.hpp"

namespace nldiff::detail {

// A box of the target, and boxes of the same lattice whose values reach it.
struct BoxPairs {
    Index3 box{};
    std::vector<Index3> sources;
};

// Cells count from the first of the target, which is also where the lattices start.
class BoxPairSums {
  public:
    using Produce = std::function<void(const Segment&, double*)>;

    // `produce` gives the values at any cells, with zeros beyond the source.
    BoxPairSums(const Stencil& stencil, const Windows& windows, const Layout& layout,
                Produce produce)
        : stencil_(&stencil),
          windows_(&windows),
          target_(whole(layout.target.shape())),
          wraps_(layout.wraps),
          produce_(std::move(produce)),
          sums_(target_.size(), 0) {}

    const double* sums(Index z, Index y, Index x) const { return &sums_[target_.offset(z, y, x)]; }

    // The cost of one box on its way to or from a spectrum, and of one pair.
    double box_cycles(Index level) const {
        if (level == 0) return 0;
        const Index3& n = windows_->levels()[level].transform.lengths;
        return cost::tails::per_box + cost::tails::box_share * static_cast<double>(volume(n)) *
                                          Transform::cycles_per_cell(n);
    }

    double pair_cycles(Index level) const {
        const Windows::Level& lattice = windows_->levels()[level];
        const auto cells = static_cast<double>(volume(lattice.side));
        return cost::tails::per_pair +
               (level == 0
                    ? cost::direct::per_tap_one_channel * cells * cells / lanes<double>
                    : cost::tails::per_product * static_cast<double>(lattice.transform.size()));
    }

    // Adds what the source leaves bring to one leaf. Different leaves may be summed at once.
    void add_plainly(const BoxPairs& pairs) {
        constexpr Index width = lanes<double>;
        constexpr Index block = 8;  // vectors of sums that stay in registers
        constexpr Index most_cells = 2 * Windows::leaf_cells;
        const Windows::Level& leaves = windows_->levels().front();
        const Region leaf = whole(leaves.side);
        Region jumps = leaf;
        for (int a = 0; a < 3; ++a) jumps.lo[a] = a == 2 ? -leaf.hi[a] : 1 - leaf.hi[a];
        // Where the window has the jump from the leaf's first cell to each of its cells.
        std::array<Index, most_cells> places{};
        for_each_index(leaf, [&](const Index3& cell) {
            places[leaf.offset(cell[0], cell[1], cell[2])] =
                jumps.offset(cell[0], cell[1], cell[2]);
        });
        std::array<double, most_cells> sums{};
        std::array<double, most_cells> values{};
        Buffer<double> window(jumps.size());
        for (const Index3& source : pairs.sources) {
            const Region cells = cells_of(source, leaves.side);
            cells.for_each_row([&](Index z, Index y) {
                produce_({z, y, cells.lo[2], cells.extent(2)},
                         &values[cells.offset(z, y, cells.lo[2])]);
            });
            const Region used =
                moved(jumps, cells_of(difference(pairs.box, source), leaves.side).lo);
            used.for_each_row([&](Index z, Index y) {
                copy_weights(*stencil_, {z, y, used.lo[2], used.extent(2)},
                             &window[used.offset(z, y, used.lo[2])]);
            });
            for (Index first = 0; first < leaf.size(); first += block * width) {
                std::array<Vec<double>, block> part;
                std::array<const double*, block> weights{};
                NLDIFF_UNROLL
                for (Index i = 0; i < block; ++i) {
                    part[i] = Vec<double>(0);
                    weights[i] = &window[places[first + i * width]];
                }
                for (Index k = 0; k < leaf.size(); ++k) {
                    const Vec<double> value(values[k]);
                    const Index back = places[k] - places[0];
                    NLDIFF_UNROLL
                    for (Index i = 0; i < block; ++i) {
                        part[i] = xsimd::fma(value, load(weights[i] - back), part[i]);
                    }
                }
                NLDIFF_UNROLL
                for (Index i = 0; i < block; ++i) {
                    double* to = &sums[first + i * width];
                    store(to, load(to) + part[i]);
                }
            }
        }
        const Region cells = cells_of(pairs.box, leaves.side);
        cells.for_each_row([&](Index z, Index y) {
            add({z, y, cells.lo[2], cells.extent(2)}, 1, &sums[cells.offset(z, y, cells.lo[2])]);
        });
    }

    // Adds what the sources bring to each target. Every box is transformed once, however many pairs
    // it is in, and the pairs are summed as products of spectra.
    void add_by_transforms(Index level, const std::vector<BoxPairs>& targets,
                           const Executor& executor) {
        const Windows::Level& lattice = windows_->levels()[level];
        const Transform& transform = lattice.transform;
        const Executor serial = executor.serial();
        Numbering sources;
        Numbering offsets;
        Batch batch{&lattice, {}, {}, {}, std::vector<std::vector<Product>>(targets.size())};
        for (std::size_t t = 0; t < targets.size(); ++t) {
            for (const Index3& source : targets[t].sources) {
                // Opposite windows of an even stencil have conjugate spectra.
                const Index3 offset = difference(targets[t].box, source);
                const bool mirrored = stencil_->is_even() && offset < Index3{};
                batch.products[t].push_back({sources.number(original(source, lattice.side)),
                                             offsets.number(mirrored ? opposite(offset) : offset),
                                             mirrored ? -1.0 : 1.0});
            }
        }
        // A column of the sums takes the place of a column of the values, once all those are read.
        const Index size = RowSpectra<double>::size(transform, whole(lattice.side));
        Buffer<Complex> storage(size * std::max(ssize(targets), ssize(sources.boxes)));
        const auto add_box = [&](std::vector<RowSpectra<double>>& list, const Index3& box) {
            list.emplace_back(transform, cells_of(box, lattice.side), 1,
                              &storage[size * ssize(list)]);
        };
        for (const Index3& source : sources.boxes) add_box(batch.sources, source);
        for (const BoxPairs& target : targets) add_box(batch.targets, target.box);
        Signal<double> signal;
        signal.consume = [&](const Segment& cells, const double* row, double) {
            add(cells, 1 / transform.gain(), row);
        };

        // No more windows are held at a time than may be kept.
        const auto fit =
            static_cast<Index>(windows_->capacity() / sizeof(Complex)) / transform.size();
        const Index most = std::max<Index>(fit, 1);
        for (Index first = 0; first < ssize(offsets.boxes); first += most) {
            batch.windows.assign(offsets.boxes.size(), nullptr);
            executor.for_each(std::min(most, ssize(offsets.boxes) - first), [&](Index i) {
                batch.windows[first + i] =
                    windows_->spectrum(*stencil_, level, offsets.boxes[first + i], serial);
            });
            executor.for_each(ssize(batch.sources),
                              [&](Index i) { batch.sources[i].forward(produce_, serial); });
            for_each_share(transform.columns, executor, [&](Index, Index lo, Index hi) {
                batch.multiply_columns(lo, hi, executor);
            });
            executor.for_each(ssize(targets), [&](Index t) {
                batch.targets[t].backward(cells_of(targets[t].box, lattice.side), signal, 0,
                                          serial);
            });
        }
    }

  private:
    using Complex = Transform::Complex;

    // Numbers boxes in the order in which they are first met.
    struct Numbering {
        Index number(const Index3& box) {
            const auto [entry, is_new] = numbers.try_emplace(box, ssize(boxes));
            if (is_new) boxes.push_back(box);
            return entry->second;
        }

        std::map<Index3, Index> numbers;
        std::vector<Index3> boxes;
    };

    struct Product {
        Index source;
        Index window;
        double sign;  // of the imaginary part of the window's spectrum
    };

    // The pairs of one level whose windows are at hand. Boxes are stored only as the spectra of
    // their rows, and take the rest of the way a few columns at a time, in the cache.
    struct Batch {
        // The entries that are multiplied at a time. A chunk of each of a few hundred spectra fits
        // the second cache.
        static constexpr Index chunk = WindowSpectrum::slack;

        void multiply_columns(Index lo, Index hi, const Executor& executor) {
            const Transform& transform = lattice->transform;
            const Index length = transform.lengths[0];
            const Index entries = length * transform.lengths[1];  // of one column
            const Index group = ceil_div(chunk, entries);
            // One entry more keeps the boxes out of one cache set.
            const Index pitch = round_up(group * entries, chunk) + 1;
            Buffer<Complex> values(ssize(sources) * pitch, Transform::zero());
            Buffer<Complex> sums(ssize(targets) * pitch);
            ColumnStage stage(transform, lattice->side, whole(lattice->side));
            Pacer pacer(executor);
            for (Index first = lo; first < hi; first += group) {
                const Index last = std::min(first + group, hi);
                for (Index s = 0; s < ssize(sources); ++s) {
                    Complex* to = &values[s * pitch];
                    for (Index c = first; c < last; ++c) {
                        stage.forward(sources[s].column(c), [&](Index, const Complex* line) {
                            to = std::copy_n(line, length, to);
                        });
                    }
                    pacer.add(128 * pitch);
                }
                for (Index start = 0; start < (last - first) * entries; start += chunk) {
                    for (Index t = 0; t < ssize(targets); ++t) {
                        multiply_chunk(products[t], &values[start], pitch, first * entries + start,
                                       &sums[t * pitch + start]);
                        pacer.add(8 * chunk * ssize(products[t]));
                    }
                }
                for (Index t = 0; t < ssize(targets); ++t) {
                    Complex* line = &sums[t * pitch];
                    for (Index c = first; c < last; ++c) {
                        for (Index y = 0; y < transform.lengths[1]; ++y, line += length) {
                            stage.backward(y, line, targets[t].column(c));
                        }
                    }
                    pacer.add(128 * pitch);
                }
            }
        }

        // The chunk starts at `entry` of each window, and at values[source * pitch].
        void multiply_chunk(const std::vector<Product>& terms, const Complex* values, Index pitch,
                            Index entry, Complex* sums) const {
            constexpr Index block = many_registers ? 8 : 4;  // entries whose sums stay in registers
            for (Index first = 0; first < chunk; first += block) {
                std::array<Transform::Lanes, block> real{};
                std::array<Transform::Lanes, block> imag{};
                for (const Product& term : terms) {
                    if (!windows[term.window]) continue;
                    const Complex* u = values + term.source * pitch + first;
                    const Complex* w = &windows[term.window]->entries[entry + first];
                    NLDIFF_UNROLL
                    for (Index i = 0; i < block; ++i) {
                        const Transform::Lanes turned = w[i].i * term.sign;
                        real[i] = real[i] + u[i].r * w[i].r - u[i].i * turned;
                        imag[i] = imag[i] + u[i].i * w[i].r + u[i].r * turned;
                    }
                }
                NLDIFF_UNROLL
                for (Index i = 0; i < block; ++i) sums[first + i] = {real[i], imag[i]};
            }
        }

        const Windows::Level* lattice;
        std::vector<RowSpectra<double>> sources, targets;
        std::vector<std::shared_ptr<const WindowSpectrum>> windows;  // null if not at hand
        std::vector<std::vector<Product>> products;                  // for each target
    };

    // Along a periodic axis of whole boxes, a box beyond the target is a copy of one within it.
    Index3 original(Index3 box, const Index3& side) const {
        for (int a = 0; a < 3; ++a) {
            if (wraps_[a] && target_.hi[a] % side[a] == 0)
                box[a] = wrap(box[a], target_.hi[a] / side[a]);
        }
        return box;
    }

    // Adds to those of the cells that lie in the target.
    void add(const Segment& cells, double factor, const double* terms) {
        if (cells.z >= target_.hi[0] || cells.y >= target_.hi[1]) return;
        add_scaled(&sums_[target_.offset(cells.z, cells.y, cells.x)], factor, terms,
                   std::min(cells.count, target_.hi[2] - cells.x));
    }

    const Stencil* stencil_;
    const Windows* windows_;
    Region target_;
    std::array<bool, 3> wraps_;
    Produce produce_;
    Buffer<double> sums_;
};

}  // namespace nldiff::detail
