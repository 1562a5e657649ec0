// The real transform that diagonalises a stencil which is even along each axis. It is in single
// precision, which serves most stiff steps and preconditioners.
#pragma once

#include <pocketfft_hdronly.h>

#include <complex>

#include "nldiff/convolve/transpose.hpp"
#include "nldiff/detail/parallel.hpp"

namespace nldiff::bindings {

// A sine vanishes at the edge of the axis, and one "beyond" at the centres of the cells outside it.
enum class Basis : std::uint8_t { fourier, cosine, sine, sine_beyond };

// The transform along one axis, of a line in each lane. Fourier modes come as FFTPACK orders them:
// the mean, and then the cosine and the sine of each frequency. Each mode has a scale of its own,
// which no diagonal matrix sees. Lengths with large prime factors are slow.
//
// pocketfft's own cosine transforms would bring all its complex passes, and double the build time.
class LineTransform {
  public:
    using T = float;
    using Lanes = detail::PlainVector<T, detail::lanes<T>>;

    LineTransform(Basis basis, Index length) : basis_(basis), length_(length), plan_(gain()) {
        const double angle = std::acos(0.0) / static_cast<double>(length);
        for (Index k = 0; 2 * k < length; ++k) {
            turns_.push_back(std::complex<T>(std::polar(1.0, angle * static_cast<double>(k))));
        }
    }

    // A transform there and back multiplies by this.
    Index gain() const { return basis_ == Basis::sine_beyond ? 2 * (length_ + 1) : length_; }

    void forward(Lanes* line) const {
        if (basis_ == Basis::fourier) return plan_.exec(line, T{1}, true);
        if (basis_ == Basis::sine_beyond) return by_odd_extension(line, 1);
        // Makhoul's algorithm. With alternating signs, it gives the sines in reverse order.
        const Index n = length_;
        detail::Buffer<Lanes> spare(n);
        for (Index i = 0; 2 * i < n; ++i) spare[i] = line[2 * i];
        for (Index i = 0; 2 * i + 1 < n; ++i) spare[n - 1 - i] = sign() * line[2 * i + 1];
        plan_.exec(spare.data(), T{1}, true);
        line[place(0)] = spare[0];
        if (n % 2 == 0) line[place(n / 2)] = spare[n - 1];
        for (Index k = 1; 2 * k < n; ++k) {
            turn(k, spare[2 * k - 1], spare[2 * k], line[place(k)], line[place(n - k)]);
        }
    }

    void backward(Lanes* line, T factor = 1) const {
        if (basis_ == Basis::fourier) return plan_.exec(line, factor, false);
        if (basis_ == Basis::sine_beyond) return by_odd_extension(line, factor);
        const Index n = length_;
        detail::Buffer<Lanes> spare(n);
        spare[0] = line[place(0)];
        if (n % 2 == 0) spare[n - 1] = line[place(n / 2)];
        for (Index k = 1; 2 * k < n; ++k) {
            turn(k, line[place(k)], line[place(n - k)], spare[2 * k - 1], spare[2 * k]);
        }
        plan_.exec(spare.data(), T{1}, false);
        const T odd_factor = sign() * factor;
        for (Index i = 0; 2 * i < n; ++i) line[2 * i] = factor * spare[i];
        for (Index i = 0; 2 * i + 1 < n; ++i) line[2 * i + 1] = odd_factor * spare[n - 1 - i];
    }

  private:
    T sign() const { return basis_ == Basis::sine ? -1 : 1; }
    Index place(Index k) const { return basis_ == Basis::sine ? length_ - 1 - k : k; }

    // A reflection of (a, b), which is its own inverse.
    void turn(Index k, Lanes a, Lanes b, Lanes& first, Lanes& second) const {
        const std::complex<T> by = turns_[k];
        first = by.real() * a + by.imag() * b;
        second = by.imag() * a - by.real() * b;
    }

    void by_odd_extension(Lanes* line, T factor) const {
        detail::Buffer<Lanes> odd(gain());
        odd[0] = odd[length_ + 1] = Lanes{};
        for (Index i = 0; i < length_; ++i) {
            odd[i + 1] = line[i];
            odd[gain() - 1 - i] = -line[i];
        }
        plan_.exec(odd.data(), T{1}, true);
        for (Index i = 0; i < length_; ++i) line[i] = factor * odd[2 * i + 2];
    }

    Basis basis_;
    Index length_;
    pocketfft::detail::rfftp<T> plan_;
    std::vector<std::complex<T>> turns_;
};

// Fields of `shape` are padded with zeros to `lengths`. The modes along x are cut into columns of
// `width`, and stored as [column][z][y][lane]. Lines are independent, so threads change no bit.
class RealTransform {
  public:
    using T = LineTransform::T;
    static constexpr Index width = detail::lanes<T>;

    // Modes, and the table that multiplies them.
    struct Term {
        const T* table;
        const T* modes;
    };

    RealTransform(const Index3& shape, const Index3& lengths, const std::array<Basis, 3>& bases)
        : shape_(shape),
          lengths_(lengths),
          along_{{{bases[0], lengths[0]}, {bases[1], lengths[1]}, {bases[2], lengths[2]}}},
          columns_(detail::ceil_div(lengths[2], width)),
          pitch_(shape[0] * shape[1] | 1),
          rows_(columns_ * pitch_) {}

    Index cells() const { return detail::volume(shape_); }
    Index size() const { return columns_ * height() * width; }

    void forward(const T* field, T* modes, const detail::Executor& executor) {
        rows_forward(field, executor);
        for_each_column(executor, [&](Index c, Lanes* column) {
            column_forward(c, column);
            std::copy_n(values(column), height() * width, modes + c * height() * width);
        });
    }

    // The field whose modes are the sum of the terms.
    void backward(const std::vector<Term>& terms, T* field, const detail::Executor& executor) {
        for_each_column(executor, [&](Index c, Lanes* column) {
            const Index first = c * height() * width;
            for (Index i = 0; i < height() * width; i += width) {
                detail::Vec<T> sum(0);
                for (const Term& term : terms) {
                    sum = xsimd::fma(detail::load(term.table + first + i),
                                     detail::load(term.modes + first + i), sum);
                }
                detail::store(values(column) + i, sum);
            }
            column_backward(c, column);
        });
        rows_backward(field, executor);
    }

    // Multiplies a field's modes by a table, without storing them.
    void filter(const T* field, const T* table, T* result, const detail::Executor& executor) {
        rows_forward(field, executor);
        for_each_column(executor, [&](Index c, Lanes* column) {
            column_forward(c, column);
            detail::map(values(column), height() * width, std::multiplies<>(), values(column),
                        table + c * height() * width);
            column_backward(c, column);
        });
        rows_backward(result, executor);
    }

  private:
    using Lanes = LineTransform::Lanes;
    // The cycles that a pass along one axis takes for each vector.
    static constexpr double vector_cycles = 25;

    static T* values(Lanes* line) { return reinterpret_cast<T*>(line); }
    Index height() const { return lengths_[0] * lengths_[1]; }

    // Calls task(i, room) for each i < count, where `room` holds `size` vectors.
    void for_each(Index count, Index size, const detail::Executor& executor,
                  const std::function<void(Index, Lanes*)>& task) const {
        const auto team = executor.for_cost(vector_cycles * static_cast<double>(count * size));
        const Index parts = std::min<Index>(team.threads(), count);
        team.for_each(parts, [&](Index part) {
            detail::Buffer<Lanes> room(size);
            detail::Pacer pacer(team);
            for (Index i = count * part / parts; i < count * (part + 1) / parts; ++i) {
                task(i, room.data());
                pacer.add(size * width);
            }
        });
    }

    void for_each_column(const detail::Executor& executor,
                         const std::function<void(Index, Lanes*)>& task) const {
        for_each(columns_, height() + lengths_[0], executor, task);
    }

    // Calls task(first, live, line) for the field's rows, `width` at a time.
    template <class Task>
    void for_each_group(const detail::Executor& executor, const Task& task) const {
        const Index rows = shape_[0] * shape_[1];
        for_each(detail::ceil_div(rows, width), columns_ * width, executor,
                 [&](Index i, Lanes* line) {
                     task(i * width, std::min(width, rows - i * width), line);
                 });
    }

    // Hands put(i, vector) the transpose of the block whose vectors are get(i).
    template <class Get, class Put>
    NLDIFF_INLINE static void transpose(const Get& get, const Put& put) {
        std::array<detail::Vec<T>, width> block;
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) block[i] = get(i);
        detail::transpose<T>(block);
        NLDIFF_UNROLL
        for (Index i = 0; i < width; ++i) put(i, block[i]);
    }

    void rows_forward(const T* field, const detail::Executor& executor) {
        const Index n = shape_[2];
        for_each_group(executor, [&](Index first, Index live, Lanes* line) {
            detail::rows_to_lanes(field + first * n, n, live, n, values(line));
            std::fill(line + n, line + columns_ * width, Lanes{});
            along_[2].forward(line);
            for (Index c = 0; c < columns_; ++c) {
                Lanes* const from = line + c * width;
                Lanes* const to = &rows_[c * pitch_ + first];
                transpose([&](Index k) NLDIFF_INLINE { return detail::load(values(from + k)); },
                          [&](Index l, const auto& row) NLDIFF_INLINE {
                              if (l < live) detail::store(values(to + l), row);
                          });
            }
        });
    }

    void rows_backward(T* field, const detail::Executor& executor) {
        const Index n = shape_[2];
        const Index gain =
            along_[2].gain() * along_[1].gain() * (lengths_[0] > 1 ? along_[0].gain() : 1);
        for_each_group(executor, [&](Index first, Index live, Lanes* line) {
            for (Index c = 0; c < columns_; ++c) {
                detail::rows_to_lanes(values(&rows_[c * pitch_ + first]), width, live, width,
                                      values(line + c * width));
            }
            along_[2].backward(line, 1 / static_cast<T>(gain));
            for (Index x = 0; x < n; x += width) {
                T* const to = field + first * n + x;
                transpose([&](Index k) NLDIFF_INLINE { return detail::load(values(line + x + k)); },
                          [&](Index l, const auto& row) NLDIFF_INLINE {
                              if (l < live) detail::store_first(to + l * n, n - x, row);
                          });
            }
        });
    }

    void column_forward(Index c, Lanes* column) const {
        for (Index z = 0; z < shape_[0]; ++z) {
            Lanes* const line = column + z * lengths_[1];
            std::fill(std::copy_n(&rows_[c * pitch_ + z * shape_[1]], shape_[1], line),
                      line + lengths_[1], Lanes{});
            along_[1].forward(line);
        }
        std::fill(column + shape_[0] * lengths_[1], column + height(), Lanes{});
        along_z(column, true);
    }

    void column_backward(Index c, Lanes* column) {
        along_z(column, false);
        for (Index z = 0; z < shape_[0]; ++z) {
            Lanes* const line = column + z * lengths_[1];
            along_[1].backward(line);
            std::copy_n(line, shape_[1], &rows_[c * pitch_ + z * shape_[1]]);
        }
    }

    // The room after the column holds one line.
    void along_z(Lanes* column, bool forward) const {
        Lanes* const line = column + height();
        for (Index y = 0; y < lengths_[1] && lengths_[0] > 1; ++y) {
            for (Index z = 0; z < lengths_[0]; ++z) line[z] = column[z * lengths_[1] + y];
            forward ? along_[0].forward(line) : along_[0].backward(line);
            for (Index z = 0; z < lengths_[0]; ++z) column[z * lengths_[1] + y] = line[z];
        }
    }

    Index3 shape_;
    Index3 lengths_;
    std::array<LineTransform, 3> along_;
    Index columns_;
    Index pitch_;  // odd, so that the columns of a row do not fall in one cache set
    // The field's rows after the transform along x, as [column][row].
    detail::Buffer<Lanes> rows_;
};

}  // namespace nldiff::bindings
