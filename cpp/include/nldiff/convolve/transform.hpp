// A three-axis real Fourier transform that skips the lines known to be zero or unwanted.
#pragma once

#include <pocketfft_hdronly.h>

#include "nldiff/convolve/job.hpp"
#include "nldiff/convolve/transpose.hpp"

namespace nldiff::detail {

// The plans for one shape. A transform has two stages. The first takes rows along x to their half
// spectra, which are cut into columns of `width` frequencies. The second transforms one column
// along y and z. RowStage and ColumnStage do that work, each with scratch space for one thread.
//
// pocketfft's one-line plans are driven directly, with a line in each lane of a vector. Its array
// interface would copy every line value by value, even where the lanes lie side by side.
struct Transform {
    static constexpr Index width = lanes<double>;
    using Lanes = PlainVector<double, width>;
    using Complex = pocketfft::detail::cmplx<Lanes>;

    explicit Transform(const Index3& shape)
        : lengths(shape),
          columns(ceil_div(shape[2] / 2 + 1, width)),
          along_z(shape[0]),
          along_y(shape[1]),
          along_x(shape[2]) {}

    static Complex zero() { return {Lanes{}, Lanes{}}; }

    // The entries of a whole spectrum, which are stored as [column][y][z].
    Index size() const { return columns * lengths[1] * lengths[0]; }

    // A transform there and back multiplies by this.
    double gain() const { return static_cast<double>(volume(lengths)); }

    // The cost of a transform there and back, for each cell of this shape.
    static double cycles_per_cell(const Index3& shape) {
        const double stages = std::log2(static_cast<double>(volume(shape)));
        if (shape[0] * shape[1] == 1) {
            return cost::fourier::per_cell + cost::fourier::per_stage_one_row * stages;
        }
        return cost::fourier::per_cell + cost::fourier::per_stage * stages / width;
    }

    Index3 lengths;
    Index columns;
    pocketfft::detail::pocketfft_c<double> along_z;
    pocketfft::detail::pocketfft_c<double> along_y;
    pocketfft::detail::pocketfft_r<double> along_x;
};

// A convolution by transforms errs at any cell by less than this share of the largest result that
// values and weights of such magnitudes could give.
inline constexpr double transform_round_off = 16 * epsilon;

// Transforms up to `width` rows at a time. Column c of row l lies at spectra[c * pitch + l].
class RowStage {
  public:
    using Lanes = Transform::Lanes;
    using Complex = Transform::Complex;
    static constexpr Index width = Transform::width;

    explicit RowStage(const Transform& transform)
        : transform_(&transform),
          one_row_(transform.lengths[0] * transform.lengths[1] == 1),
          size_(2 * transform.columns * width),
          line_(one_row_ ? 0 : size_ + width),
          row_(one_row_ ? size_ : 0) {}

    // Takes `live` rows of `count` values, `row_pitch` apart, and pads them with zeros.
    void forward(const double* rows, Index row_pitch, Index live, Index count, Complex* spectra,
                 Index pitch) {
        if (one_row_) return forward_one_row(rows, count, spectra, pitch);
        Lanes* line = line_.data();
        for (Index x = 0; x < count; x += width) {
            const Block block = transposed([&](Index l) NLDIFF_INLINE {
                return l < live ? Lanes(load_first(rows + l * row_pitch + x, count - x).data)
                                : Lanes{};
            });
            NLDIFF_UNROLL
            for (Index k = 0; k < width; ++k) line[1 + x + k] = block[k];
        }
        std::fill(line + 1 + count, line + size_, Lanes{});
        to_pairs(line);
        for (Index c = 0; c < transform_->columns; ++c, line += 2 * width, spectra += pitch) {
            const Block real = transposed([&](Index k) NLDIFF_INLINE { return line[2 * k]; });
            const Block imag = transposed([&](Index k) NLDIFF_INLINE { return line[2 * k + 1]; });
            NLDIFF_UNROLL
            for (Index l = 0; l < width; ++l) {
                if (l < live) spectra[l] = {real[l], imag[l]};
            }
        }
    }

    // The reverse, for the values [first, first + count) of each row.
    void backward(const Complex* spectra, Index pitch, Index live, Index first, Index count,
                  double* rows, Index row_pitch) {
        if (one_row_) return backward_one_row(spectra, pitch, first, count, rows);
        Lanes* line = line_.data();
        for (Index c = 0; c < transform_->columns; ++c, line += 2 * width, spectra += pitch) {
            const auto row = [&](Index l) NLDIFF_INLINE { return spectra + (l < live ? l : 0); };
            const Block real = transposed([&](Index l) NLDIFF_INLINE { return row(l)->r; });
            const Block imag = transposed([&](Index l) NLDIFF_INLINE { return row(l)->i; });
            NLDIFF_UNROLL
            for (Index k = 0; k < width; ++k) {
                line[2 * k] = real[k];
                line[2 * k + 1] = imag[k];
            }
        }
        from_pairs(line_.data());
        line = &line_[1 + first];
        for (Index x = 0; x < count; x += width) {
            const Block block = transposed([&](Index k) NLDIFF_INLINE { return line[x + k]; });
            NLDIFF_UNROLL
            for (Index l = 0; l < width; ++l) {
                if (l < live) store_first(rows + l * row_pitch + x, count - x, vector(block[l]));
            }
        }
    }

  private:
    using Block = std::array<Lanes, width>;

    NLDIFF_INLINE static Vec<double> vector(const Lanes& values) {
        return Vec<double>::register_type(values);
    }

    template <class Row>
    NLDIFF_INLINE static Block transposed(const Row& row) {
        std::array<Vec<double>, width> rows;
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) rows[i] = vector(row(i));
        transpose<double>(rows);
        Block block;
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) block[i] = Lanes(rows[i].data);
        return block;
    }

    // The values start at line[1]. The mean has no imaginary part, so with one added the spectrum
    // is a list of pairs from line[0] on.
    template <class Value>
    void to_pairs(Value* line) const {
        transform_->along_x.exec(line + 1, 1.0, true);
        line[0] = line[1];
        line[1] = Value{};
    }

    template <class Value>
    void from_pairs(Value* line) const {
        line[1] = line[0];
        transform_->along_x.exec(line + 1, 1.0, false);
    }

    // A lone row would fill only one lane, so it is transformed without vectors.
    void forward_one_row(const double* row, Index count, Complex* spectra, Index pitch) {
        std::fill(std::copy_n(row, count, &row_[1]), row_.data() + size_, 0.0);
        to_pairs(row_.data());
        const double* pair = row_.data();
        for (Index c = 0; c < transform_->columns; ++c, pair += 2 * width) {
            Complex column = Transform::zero();
            NLDIFF_UNROLL
            for (Index k = 0; k < width; ++k) {
                column.r[k] = pair[2 * k];
                column.i[k] = pair[2 * k + 1];
            }
            spectra[c * pitch] = column;
        }
    }

    void backward_one_row(const Complex* spectra, Index pitch, Index first, Index count,
                          double* row) {
        double* pair = row_.data();
        for (Index c = 0; c < transform_->columns; ++c, pair += 2 * width) {
            NLDIFF_UNROLL
            for (Index k = 0; k < width; ++k) {
                pair[2 * k] = spectra[c * pitch].r[k];
                pair[2 * k + 1] = spectra[c * pitch].i[k];
            }
        }
        from_pairs(row_.data());
        std::copy_n(&row_[1 + first], count, row);
    }

    const Transform* transform_;
    bool one_row_;
    Index size_;
    Buffer<Lanes> line_;
    Buffer<double> row_;
};

// Transforms one column of the rows' half spectra, a line along z at a time. The column comes as
// [z][y] for the rows of a source, which are padded with zeros. It goes back as [z][y] for the
// rows of `kept`, a region that counts from the source's first cell.
class ColumnStage {
  public:
    using Complex = Transform::Complex;

    ColumnStage(const Transform& transform, const Index3& source, const Region& kept)
        : transform_(&transform),
          source_(source),
          kept_(kept),
          flat_(transform.lengths[1] == 1),
          pitch_(transform.lengths[1] | 1),
          planes_(flat_ ? 0 : std::max(source[0], kept.extent(0)) * pitch_),
          line_(transform.lengths[0]) {}

    // Calls visit(y, line) with each line of the spectrum.
    template <class Visit>
    void forward(const Complex* column, const Visit& visit) {
        const Index3& n = transform_->lengths;
        for (Index z = 0; z < source_[0] && !flat_; ++z) {
            Complex* row = &planes_[z * pitch_];
            gather(column + z * source_[1], 1, source_[1], n[1], row);
            transform_->along_y.exec(row, 1.0, true);
        }
        for (Index y = 0; y < n[1]; ++y) {
            gather(flat_ ? column : &planes_[y], pitch_, source_[0], n[0], line_.data());
            if (n[0] > 1) transform_->along_z.exec(line_.data(), 1.0, true);
            visit(y, line_.data());
        }
    }

    // Transforms line y of a spectrum back, and spoils it. `column` is complete after the last.
    void backward(Index y, Complex* line, Complex* column) {
        if (line_.size() > 1) transform_->along_z.exec(line, 1.0, false);
        Complex* to = flat_ ? column : &planes_[y];
        for (Index z = 0; z < kept_.extent(0); ++z) to[z * pitch_] = line[kept_.lo[0] + z];
        if (flat_ || y + 1 < transform_->lengths[1]) return;
        for (Index z = 0; z < kept_.extent(0); ++z) {
            Complex* row = &planes_[z * pitch_];
            transform_->along_y.exec(row, 1.0, false);
            std::copy_n(row + kept_.lo[1], kept_.extent(1), column + z * kept_.extent(1));
        }
    }

  private:
    static void gather(const Complex* from, Index step, Index count, Index length, Complex* to) {
        for (Index i = 0; i < count; ++i) to[i] = from[i * step];
        std::fill(to + count, to + length, Transform::zero());
    }

    const Transform* transform_;
    Index3 source_;
    Region kept_;
    bool flat_;    // there is nothing to do along y
    Index pitch_;  // odd, so that a line along z does not fall in one cache set
    Buffer<Complex> planes_, line_;
};

}  // namespace nldiff::detail
