// Convolution by Fourier transforms, of only the region that the target can see.
#pragma once

#include <cstring>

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
    // Few lengths, so that regions share spectra, and each with small factors.
    for (const Index sixteenths : {9, 10, 12, 15}) {
        if (power / 16 * sixteenths >= length) return power / 16 * sixteenths;
    }
    return power;
}

// Plans for one shape, and the stencil's spectrum, which is real because the stencil is even.
struct Spectrum {
    Transform transform;
    Buffer<double> gains;  // [entry of a plane][z][lane]

    std::size_t bytes() const { return gains.size() * sizeof(double); }
};

using SpectrumCache = Cache<Index3, Spectrum>;

template <class T>
class FourierConvolution {
  public:
    FourierConvolution(const Stencil& stencil, const Layout& layout, Index channels,
                       Padding padding)
        : stencil_(&stencil), layout_(layout), channels_(channels), padding_(padding) {}

    double cycles() const {
        const Tiling tiles = tiling();
        const Index3 n = lengths(tiles[tiles.size() / 2]);
        const auto cells = static_cast<double>(round_up(n[0] * n[1], lanes<double>) * n[2]);
        const double stages = std::log2(static_cast<double>(volume(n)));
        const double per_cell =
            cost::fourier::per_cell + cost::fourier::per_stage * stages / lanes<double>;
        return static_cast<double>(tiles.size() * channels_) *
               (cost::fourier::per_tile + cells * per_cell);
    }

    void run(const Signal<T>& signal, SpectrumCache& cache, const Executor& executor) const {
        const Tiling tiles = tiling();
        executor.for_each(tiles.size(), [&](Index i) {
            const Index3 n = lengths(tiles[i]);
            const auto spectrum = cache.get(n, [&] { return make_spectrum(n, executor); });
            run_tile(tiles[i], *spectrum, signal, executor);
        });
    }

  private:
    using Lanes = Transform::Lanes;
    using Complex = Transform::Complex;
    static constexpr Index width = Transform::width;

    Tiling tiling() const {
        const Index3 extent = layout_.target.shape();
        const Index side = extent[0] * extent[1] == 1 ? 4096 : extent[1] == 1 ? 512 : 96;
        Index3 tile{};
        for (int a = 0; a < 3; ++a) {
            tile[a] = even_part(extent[a], std::max(side, 8 * stencil_->radius()[a]));
        }
        return {layout_.target, tile};
    }

    Region source_of(const Region& tile) const {
        return tile.grown(stencil_->radius()).within(whole(layout_.shape));
    }

    // Long enough that nothing wraps around onto the tile.
    Index3 lengths(const Region& tile) const {
        const Region source = source_of(tile);
        Index3 n{};
        for (int a = 0; a < 3; ++a) {
            const Index farthest =
                std::max(tile.hi[a] - source.lo[a], source.hi[a] - tile.lo[a]) - 1;
            n[a] =
                padded_length(farthest + std::min(farthest, stencil_->radius()[a]) + 1, padding_);
        }
        return n;
    }

    // Calls task(z, y, live) for the rows of a region, `width` at a time.
    template <class Task>
    static void for_each_row_group(const Region& region, const Executor& executor,
                                   const Task& task) {
        const Index rows = region.extent(0) * region.extent(1);
        Pacer pacer(executor);
        for (Index row = 0; row < rows; row += width) {
            std::array<Index, width> z{};
            std::array<Index, width> y{};
            for (Index l = 0; l < width; ++l) {
                z[l] = region.lo[0] + (row + l) / region.extent(1);
                y[l] = region.lo[1] + (row + l) % region.extent(1);
            }
            task(z, y, std::min(width, rows - row));
            pacer.add(64 * region.extent(2));
        }
    }

    // The half spectra along x and y of each channel of a source, and the rows to get there.
    struct Planes {
        Planes(const Transform& plans, const Region& region, Index channel_count)
            : transform(&plans),
              source(region),
              channels(channel_count),
              spectra(channels * source.extent(0) * plans.plane_size()),
              column(std::max(plans.lengths()[0], plans.lengths()[1])),
              line(plans.line_size()),
              rows(width * source.extent(2) * channels) {}

        Complex* at(Index channel, Index z, Index y = 0) {
            return &spectra[(channel * source.extent(0) + z) * transform->plane_size() +
                            y * transform->row_size()];
        }
        double* row(Index l) { return &rows[l * source.extent(2) * channels]; }

        // Calls pass(rows, spectra) with the lines of each channel of a group of rows.
        template <class Group, class Pass>
        void for_each_channel(const Group& z, const Group& y, Index live, const Pass& pass) {
            for (Index c = 0; c < channels; ++c) {
                std::array<double*, width> values{};
                std::array<Complex*, width> lines{};
                for (Index l = 0; l < live; ++l) {
                    values[l] = row(l) + c;
                    lines[l] = at(c, z[l] - source.lo[0], y[l] - source.lo[1]);
                }
                pass(values.data(), lines.data());
            }
        }

        template <class Produce>
        void forward(const Produce& produce, const Executor& executor) {
            for_each_row_group(source, executor, [&](const auto& z, const auto& y, Index live) {
                for (Index l = 0; l < live; ++l) produce(z[l], y[l], row(l));
                for_each_channel(z, y, live, [&](double** values, Complex** lines) {
                    transform->rows_forward(values, live, source.extent(2), channels, lines,
                                            line.data());
                });
            });
            along_y(source, true, executor);
        }

        void along_y(const Region& region, bool forward, const Executor& executor) {
            const Index live = forward ? source.extent(1) : transform->lengths()[1];
            for (Index z = region.lo[0]; z < region.hi[0] && transform->lengths()[1] > 1; ++z) {
                executor.checkpoint();
                for (Index c = 0; c < channels; ++c) {
                    transform->plane(at(c, z - source.lo[0]), live, forward, column.data());
                }
            }
        }

        const Transform* transform;
        Region source;
        Index channels;
        Buffer<Complex> spectra, column;
        Buffer<Lanes> line;
        Buffer<double> rows;
    };

    Spectrum make_spectrum(const Index3& n, const Executor& executor) const {
        Spectrum spectrum{Transform(n), {}};
        const Transform& transform = spectrum.transform;
        Index3 reach{};
        for (int a = 0; a < 3; ++a) reach[a] = std::min(stencil_->radius()[a], (n[a] - 1) / 2);
        Planes planes(transform, whole(n), 1);
        planes.forward(
            [&](Index z, Index y, double* row) {
                std::fill_n(row, n[2], 0.0);
                const Index dz = 2 * z < n[0] ? z : z - n[0];
                const Index dy = 2 * y < n[1] ? y : y - n[1];
                if (std::abs(dz) > reach[0] || std::abs(dy) > reach[1]) return;
                for (Index dx = -reach[2]; dx <= reach[2]; ++dx) {
                    row[dx < 0 ? dx + n[2] : dx] = stencil_->at(dz, dy, dx);
                }
            },
            executor);
        spectrum.gains = Buffer<double>(transform.plane_size() * n[0] * width);
        double* gain = spectrum.gains.data();
        Pacer pacer(executor);
        for (Index entry = 0; entry < transform.plane_size(); ++entry) {
            transform.column_forward(planes.at(0, 0) + entry, n[0], planes.column.data());
            for (Index z = 0; z < n[0]; ++z, gain += width) {
                const Lanes scaled = planes.column[z].r / static_cast<double>(volume(n));
                std::memcpy(gain, &scaled, sizeof(Lanes));
            }
            pacer.add(64 * n[0]);
        }
        return spectrum;
    }

    void run_tile(const Region& tile, const Spectrum& spectrum, const Signal<T>& signal,
                  const Executor& executor) const {
        const Transform& transform = spectrum.transform;
        const Region source = source_of(tile);
        Planes planes(transform, source, channels_);
        // Transforms run in double precision whatever T is.
        constexpr bool converts = !std::is_same_v<T, double>;
        Buffer<T> converted(converts ? source.extent(2) * channels_ : 0);
        Interval range;
        planes.forward(
            [&](Index z, Index y, double* row) {
                const Segment cells{z, y, source.lo[2], source.extent(2)};
                if constexpr (converts) {
                    signal.produce(cells, converted.data());
                    std::copy_n(converted.data(), converted.size(), row);
                } else {
                    signal.produce(cells, row);
                }
                range.include(survey(row, cells.count * channels_).range);
            },
            executor);

        const Index length = transform.lengths()[0];
        Complex* column = planes.column.data();
        Pacer pacer(executor);
        for (Index i = 0; i < channels_ * transform.plane_size(); ++i) {
            const Index entry = i % transform.plane_size();
            Complex* line = planes.at(i / transform.plane_size(), 0) + entry;
            transform.column_forward(line, source.extent(0), column);
            for (Index z = 0; z < length; ++z) {
                Lanes gain;
                std::memcpy(&gain, &spectrum.gains[(entry * length + z) * width], sizeof(Lanes));
                column[z] = {column[z].r * gain, column[z].i * gain};
            }
            transform.column_backward(column);
            for (Index z = tile.lo[0] - source.lo[0]; z < tile.hi[0] - source.lo[0]; ++z) {
                line[z * transform.plane_size()] = column[z];
            }
            pacer.add(128 * length);
        }

        planes.along_y(tile, false, executor);
        const auto noise =
            static_cast<T>(16 * epsilon * stencil_->total() * std::max(-range.lo, range.hi));
        for_each_row_group(tile, executor, [&](const auto& z, const auto& y, Index live) {
            planes.for_each_channel(z, y, live, [&](double** values, Complex** lines) {
                transform.rows_backward(lines, live, tile.lo[2] - source.lo[2], tile.extent(2),
                                        channels_, values, planes.line.data());
            });
            for (Index l = 0; l < live; ++l) {
                const Segment cells{z[l], y[l], tile.lo[2], tile.extent(2)};
                if constexpr (converts) {
                    std::copy_n(planes.row(l), cells.count * channels_, converted.data());
                    signal.consume(cells, converted.data(), noise);
                } else {
                    signal.consume(cells, planes.row(l), noise);
                }
            }
        });
    }

    const Stencil* stencil_;
    Layout layout_;
    Index channels_;
    Padding padding_;
};

}  // namespace detail

}  // namespace nldiff
