// Convolution by Fourier transforms, of only the region that the target can see.
#pragma once

#include "nldiff/convolve/transform.hpp"
#include "nldiff/detail/cache.hpp"

namespace nldiff {

/// How far transforms are padded beyond the length that they need. It changes only the time.
enum class Padding : std::uint8_t { minimal, pow2, fast };

namespace detail {

inline Index padded_length(Index length, Padding padding) {
    if (padding == Padding::minimal) return length;
    Index power = 1;
    while (power < length) power *= 2;
    if (padding == Padding::pow2 || power < 16) return power;
    // There are few lengths, so that regions share spectra, and each has small factors.
    for (const Index sixteenths : {9, 10, 12, 15}) {
        if (power / 16 * sixteenths >= length) return power / 16 * sixteenths;
    }
    return power;
}

// Whether a transform of this length is about as fast as one of a power of two.
inline bool has_small_factors(Index length) {
    for (const Index factor : {2, 3, 5, 7, 11, 13}) {
        while (length % factor == 0) length /= factor;
    }
    return length == 1;
}

// Plans for one shape, and the stencil's spectrum. That of an even stencil has no imaginary part.
struct Spectrum {
    Transform transform;
    Buffer<Transform::Lanes> real, imaginary;

    std::size_t bytes() const {
        return (real.size() + imaginary.size()) * sizeof(Transform::Lanes);
    }

    // Multiplies a line along z by the entries from `first` on.
    void multiply(Transform::Complex* line, Index first) const {
        const Index length = transform.lengths[0];
        const Transform::Lanes* re = &real[first];
        if (imaginary.size() == 0) {
            for (Index z = 0; z < length; ++z) line[z] = {line[z].r * re[z], line[z].i * re[z]};
            return;
        }
        const Transform::Lanes* im = &imaginary[first];
        for (Index z = 0; z < length; ++z) {
            line[z] = {line[z].r * re[z] - line[z].i * im[z],
                       line[z].r * im[z] + line[z].i * re[z]};
        }
    }
};

struct FourierCache {
    Cache<Index3, Spectrum> spectra;  // by their lengths
    Scratch<Transform::Complex> rows;
};

// Calls task(part, lo, hi) for one share of [0, count) on each thread.
inline void for_each_share(Index count, const Executor& executor,
                           const std::function<void(Index, Index, Index)>& task) {
    const Index parts = std::min<Index>(executor.threads(), count);
    executor.for_each(
        parts, [&](Index part) { task(part, count * part / parts, count * (part + 1) / parts); });
}

// The half spectra along x of the rows of a region, stored as [channel][column][row]. Rows and
// columns are independent of one another, so their shares may follow the threads.
template <class T>
class RowSpectra {
  public:
    using Complex = Transform::Complex;

    // `storage`, if given, has room for size() entries for each channel.
    RowSpectra(const Transform& transform, const Region& source, Index channels,
               Complex* storage = nullptr)
        : transform_(&transform),
          source_(source),
          channels_(channels),
          pitch_(size(transform, source) / transform.columns),
          own_storage_(storage == nullptr ? channels * size(transform, source) : 0),
          spectra_(storage == nullptr ? own_storage_.data() : storage) {}

    // The pitch of the columns is odd, so that those of a row do not fall in one cache set.
    static Index size(const Transform& transform, const Region& source) {
        return transform.columns * (row_count(source) | 1);
    }

    // Transforms what `produce` gives, and returns the largest magnitude among that.
    double forward(const std::function<void(const Segment&, T*)>& produce,
                   const Executor& executor) {
        std::vector<double> largest(executor.threads());
        const Index count = source_.extent(2);
        for_each_group(source_, executor, [&](Group& group, Index part, Index first, Index live) {
            for (Index l = 0; l < live; ++l) {
                T* cells = group.cells(l);
                produce(row_of(source_, first + l), cells);
                const Interval range = survey(cells, count * channels_).range;
                largest[part] = std::max({largest[part], -range.lo, range.hi});
                if (!group.converts) continue;
                for (Index c = 0; c < channels_; ++c) {
                    double* row = group.row(c, l);
                    for (Index x = 0; x < count; ++x) row[x] = cells[x * channels_ + c];
                }
            }
            for (Index c = 0; c < channels_; ++c) {
                group.stage.forward(group.row(c, 0), group.pitch, live, count, at(c) + first,
                                    pitch_);
            }
        });
        return *std::max_element(largest.begin(), largest.end());
    }

    // Calls visit(stage, first, y, line, column) with each line along z of the whole spectrum,
    // whose entries start at `first`. The stage can take the line back to the rows of `kept`.
    template <class Visit>
    void for_each_line(const Region& kept, const Executor& executor, const Visit& visit) {
        const Index3& n = transform_->lengths;
        const Index columns = channels_ * transform_->columns;
        for_each_share(columns, executor, [&](Index, Index lo, Index hi) {
            ColumnStage stage(*transform_, source_.shape(), from_source(kept));
            Pacer pacer(executor);
            for (Index c = lo; c < hi; ++c) {
                const Index lines = c % transform_->columns * n[1];
                stage.forward(column(c), [&](Index y, Complex* line) {
                    visit(stage, (lines + y) * n[0], y, line, column(c));
                    pacer.add(128 * n[0]);
                });
            }
        });
    }

    Complex* column(Index c) { return &spectra_[c * pitch_]; }

    // Hands the cells of `kept` to the signal, once all the lines have been taken back.
    void backward(const Region& kept, const Signal<T>& signal, T noise, const Executor& executor) {
        const Index count = kept.extent(2);
        for_each_group(kept, executor, [&](Group& group, Index, Index first, Index live) {
            for (Index c = 0; c < channels_; ++c) {
                group.stage.backward(at(c) + first, pitch_, live, from_source(kept).lo[2], count,
                                     group.row(c, 0), group.pitch);
            }
            for (Index l = 0; l < live; ++l) {
                T* cells = group.cells(l);
                for (Index c = 0; c < channels_ && group.converts; ++c) {
                    const double* row = group.row(c, l);
                    for (Index x = 0; x < count; ++x) {
                        cells[x * channels_ + c] = static_cast<T>(row[x]);
                    }
                }
                signal.consume(row_of(kept, first + l), cells, noise);
            }
        });
    }

  private:
    static constexpr Index width = Transform::width;

    // Room for the rows that are transformed together. Transforms take one channel at a time, in
    // double precision, so any other signal is converted.
    struct Group {
        Group(const Transform& transform, const Region& region, Index channels)
            : stage(transform),
              converts(channels > 1 || !std::is_same_v<T, double>),
              height(std::min(width, row_count(region))),
              pitch(padded_pitch<double>(region.extent(2))),
              rows(channels * height * pitch),
              converted(converts ? region.extent(2) * channels : 0) {}

        double* row(Index channel, Index l) { return &rows[(channel * height + l) * pitch]; }

        // Where the signal has row l.
        T* cells(Index l) {
            if constexpr (std::is_same_v<T, double>) {
                if (!converts) return row(0, l);
            }
            return converted.data();
        }

        RowStage stage;
        bool converts;
        Index height;
        Index pitch;
        Buffer<double> rows;
        Buffer<T> converted;
    };

    static Index row_count(const Region& region) { return region.extent(0) * region.extent(1); }

    // Calls task(group, part, first, live) for the rows of a region, `width` at a time.
    template <class Task>
    void for_each_group(const Region& region, const Executor& executor, const Task& task) const {
        const Index rows = row_count(region);
        for_each_share(ceil_div(rows, width), executor, [&](Index part, Index lo, Index hi) {
            Group group(*transform_, region, channels_);
            Pacer pacer(executor);
            for (Index first = lo * width; first < hi * width; first += width) {
                task(group, part, first, std::min(width, rows - first));
                pacer.add(64 * channels_ * region.extent(2));
            }
        });
    }

    Region from_source(const Region& cells) const { return moved(cells, opposite(source_.lo)); }

    Complex* at(Index channel) { return column(channel * transform_->columns); }

    const Transform* transform_;
    Region source_;
    Index channels_;
    Index pitch_;
    Buffer<Complex> own_storage_;
    Complex* spectra_;
};

// The spectrum of the weights at offsets of up to half the lengths. Those that meet are added.
inline Spectrum make_spectrum(const Stencil& stencil, const Index3& n, const Executor& executor) {
    Spectrum spectrum{Transform(n), {}, {}};
    Index3 reach{};
    for (int a = 0; a < 3; ++a) reach[a] = std::min(stencil.radius()[a], n[a] / 2);
    const auto produce = [&](const Segment& cells, double* row) {
        std::fill_n(row, n[2], 0.0);
        for (const Index dz : {cells.z, cells.z - n[0]}) {
            for (const Index dy : {cells.y, cells.y - n[1]}) {
                if (std::abs(dz) > reach[0] || std::abs(dy) > reach[1]) continue;
                const Stencil::Row weights = stencil.row(dz, dy);
                add_scaled(row, weights.scale, weights.centre, reach[2] + 1);
                add_scaled(row + n[2] - reach[2], weights.scale, weights.centre - reach[2],
                           reach[2]);
            }
        }
    };
    RowSpectra<double> rows(spectrum.transform, whole(n), 1);
    rows.forward(produce, executor);
    const bool even = stencil.is_even();
    spectrum.real = Buffer<Transform::Lanes>(spectrum.transform.size());
    spectrum.imaginary = Buffer<Transform::Lanes>(even ? 0 : spectrum.transform.size());
    const double gain = spectrum.transform.gain();
    rows.for_each_line({}, executor, [&](auto&, Index first, Index, const auto* line, auto*) {
        for (Index z = 0; z < n[0]; ++z) {
            spectrum.real[first + z] = line[z].r / gain;
            if (!even) spectrum.imaginary[first + z] = line[z].i / gain;
        }
    });
    return spectrum;
}

template <class T>
class FourierConvolution {
  public:
    FourierConvolution(const Stencil& stencil, const Layout& layout, Index channels,
                       Padding padding)
        : stencil_(&stencil), layout_(layout), channels_(channels), padding_(padding) {
        const Index3 extent = layout.target.shape();
        const Index side = extent[0] * extent[1] == 1 ? 4096 : extent[1] == 1 ? 512 : 96;
        for (int a = 0; a < 3; ++a) {
            const Index radius = stencil.radius()[a];
            const Index longest = std::max(side, radii_per_tile * radius);
            cyclic_[a] = layout.wraps[a] && 2 * radius <= extent[a] &&
                         extent[a] <= tiles_per_period * longest && has_small_factors(extent[a]);
            tile_[a] = cyclic_[a] ? extent[a] : even_part(extent[a], longest);
        }
    }

    double cycles() const {
        const Tiling tiles(layout_.target, tile_);
        const Region tile = tiles[tiles.size() / 2];
        const Index3 n = lengths(tile);
        // Rows of padding are left out of the stage along x, which is about half of the work.
        const Region source = source_of(tile);
        const Index rows = source.extent(0) * source.extent(1) + tile.extent(0) * tile.extent(1);
        const Index lines =
            n[0] * n[1] == 1 ? 4 : 2 * n[0] * n[1] + round_up(rows, Transform::width);
        const auto cells = static_cast<double>(lines * n[2]) / 4;
        return static_cast<double>(tiles.size() * channels_) *
               (cost::fourier::per_tile + cells * Transform::cycles_per_cell(n));
    }

    void run(const Signal<T>& signal, FourierCache& cache, const Executor& executor) const {
        const Tiling tiles(layout_.target, tile_);
        const bool share_tiles = tiles.size() >= executor.threads();
        const Executor within_tile = share_tiles ? executor.serial() : executor;
        (share_tiles ? executor : executor.serial()).for_each(tiles.size(), [&](Index i) {
            const Index3 n = lengths(tiles[i]);
            const auto spectrum =
                cache.spectra.get(n, [&] { return make_spectrum(*stencil_, n, within_tile); });
            Scratch<Transform::Complex>::Loan storage(cache.rows);
            run_tile(tiles[i], *spectrum, signal, storage.buffer(), within_tile);
        });
    }

  private:
    // Tiles stay in the cache, but are long enough that their halos cost little.
    static constexpr Index radii_per_tile = 8;
    // A periodic axis needs no halo at all, so it is one tile up to this many times that length.
    static constexpr Index tiles_per_period = 4;

    Region source_of(const Region& tile) const {
        Index3 halo{};
        for (int a = 0; a < 3; ++a) halo[a] = cyclic_[a] ? 0 : stencil_->radius()[a];
        return tile.grown(halo).within(whole(layout_.shape));
    }

    // The period of a cyclic axis, and otherwise long enough that nothing wraps onto the tile.
    Index3 lengths(const Region& tile) const {
        const Region source = source_of(tile);
        Index3 n = tile.shape();
        for (int a = 0; a < 3; ++a) {
            if (cyclic_[a]) continue;
            const Index farthest =
                std::max(tile.hi[a] - source.lo[a], source.hi[a] - tile.lo[a]) - 1;
            const Index needed = farthest + std::min(farthest, stencil_->radius()[a]) + 1;
            n[a] = padded_length(std::max(needed, source.extent(a)), padding_);
        }
        return n;
    }

    void run_tile(const Region& tile, const Spectrum& spectrum, const Signal<T>& signal,
                  Buffer<Transform::Complex>& storage, const Executor& executor) const {
        const Region source = source_of(tile);
        RowSpectra<T> rows(
            spectrum.transform, source, channels_,
            storage.reserve(channels_ * RowSpectra<T>::size(spectrum.transform, source)));
        const double largest = rows.forward(signal.produce, executor);
        rows.for_each_line(tile, executor,
                           [&](ColumnStage& stage, Index first, Index y, auto* line, auto* column) {
                               spectrum.multiply(line, first);
                               stage.backward(y, line, column);
                           });
        const double noise = transform_round_off * stencil_->absolute_total() * largest;
        rows.backward(tile, signal, static_cast<T>(noise), executor);
    }

    const Stencil* stencil_;
    Layout layout_;
    Index channels_;
    Padding padding_;
    std::array<bool, 3> cyclic_{};
    Index3 tile_{};
};

}  // namespace detail

}  // namespace nldiff
