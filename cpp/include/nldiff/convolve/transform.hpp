// A three-axis real Fourier transform that skips the lines known to be zero or unwanted.
#pragma once

#include <pocketfft_hdronly.h>

#include "nldiff/convolve/job.hpp"

namespace nldiff::detail {

// pocketfft's one-line plans are driven directly, with a line in each lane of a vector. Its array
// interface would copy every line value by value, even where the lanes lie side by side.
class Transform {
  public:
    static constexpr Index width = lanes<double>;
    using Lanes [[gnu::vector_size(sizeof(double) * width)]] = double;
    using Complex = pocketfft::detail::cmplx<Lanes>;

    explicit Transform(const Index3& lengths)
        : lengths_(lengths),
          columns_(ceil_div(lengths[2] / 2 + 1, width)),
          along_z_(lengths[0]),
          along_y_(lengths[1]),
          along_x_(lengths[2]) {}

    const Index3& lengths() const { return lengths_; }

    // Half spectra are stored as [z][y][column], each column being `width` frequencies along x.
    Index plane_size() const { return lengths_[1] * columns_; }
    Index row_size() const { return columns_; }

    // Transforms up to `width` rows of `count` values, `step` apart, padded with zeros.
    void rows_forward(const double* const* rows, Index live, Index count, Index step,
                      Complex* const* spectra, Lanes* line) const {
        std::fill_n(line, line_size(), Lanes{});
        for (Index l = 0; l < live; ++l) {
            for (Index x = 0; x < count; ++x) line[1 + x][l] = rows[l][x * step];
        }
        along_x_.exec(line + 1, 1.0, true);
        // The mean has no imaginary part; with one added, the rest are pairs.
        line[0] = line[1];
        line[1] = Lanes{};
        for (Index c = 0; c < columns_; ++c) {
            const Block real = transposed([&](Index k) { return line[2 * (c * width + k)]; });
            const Block imag = transposed([&](Index k) { return line[2 * (c * width + k) + 1]; });
            for (Index l = 0; l < live; ++l) spectra[l][c] = {real[l], imag[l]};
        }
    }

    // The reverse, for the values [first, first + count) of each row.
    void rows_backward(const Complex* const* spectra, Index live, Index first, Index count,
                       Index step, double* const* rows, Lanes* line) const {
        for (Index c = 0; c < columns_; ++c) {
            const Block real = transposed([&](Index l) { return spectra[l < live ? l : 0][c].r; });
            const Block imag = transposed([&](Index l) { return spectra[l < live ? l : 0][c].i; });
            for (Index k = 0; k < width; ++k) {
                line[2 * (c * width + k)] = real[k];
                line[2 * (c * width + k) + 1] = imag[k];
            }
        }
        line[1] = line[0];
        along_x_.exec(line + 1, 1.0, false);
        for (Index l = 0; l < live; ++l) {
            for (Index x = 0; x < count; ++x) rows[l][x * step] = line[1 + first + x][l];
        }
    }

    Index line_size() const { return 2 * columns_ * width; }

    // Transforms along y the first `rows` rows of a plane, padded with zeros.
    void plane(Complex* plane, Index rows, bool forward, Complex* column) const {
        if (lengths_[1] == 1) return;
        for (Index c = 0; c < columns_; ++c) {
            gather(plane + c, rows, columns_, lengths_[1], column);
            along_y_.exec(column, 1.0, forward);
            for (Index y = 0; y < lengths_[1]; ++y) plane[y * columns_ + c] = column[y];
        }
    }

    // Transforms along z, into `column`, one entry of each of the first `planes` planes.
    void column_forward(const Complex* entry, Index planes, Complex* column) const {
        gather(entry, planes, plane_size(), lengths_[0], column);
        along_z_.exec(column, 1.0, true);
    }

    void column_backward(Complex* column) const { along_z_.exec(column, 1.0, false); }

  private:
    using Block = std::array<Lanes, width>;

    template <class Row>
    NLDIFF_INLINE static Block transposed(const Row& row) {
        std::array<Vec<double>, width> rows;
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) rows[i] = Vec<double>::register_type(row(i));
        xsimd::transpose(rows.data(), rows.data() + width);
        Block block;
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) block[i] = Lanes(rows[i].data);
        return block;
    }

    static void gather(const Complex* from, Index count, Index step, Index length, Complex* to) {
        for (Index i = 0; i < count; ++i) to[i] = from[i * step];
        std::fill(to + count, to + length, Complex{Lanes{}, Lanes{}});
    }

    Index3 lengths_;
    Index columns_;
    pocketfft::detail::pocketfft_c<double> along_z_;
    pocketfft::detail::pocketfft_c<double> along_y_;
    pocketfft::detail::pocketfft_r<double> along_x_;
};

}  // namespace nldiff::detail
