// The real transform that diagonalises a stencil which is even along each axis. It is in single
// precision, which serves most stiff steps and preconditioners.
#pragma once

#include "cell_algebra.hpp"
#include "line_transform.hpp"
#include "nldiff/convolve/transpose.hpp"
#include "nldiff/detail/parallel.hpp"

namespace nldiff::bindings {

// Fields of `shape` are padded with zeros to `lengths`. The modes along x are cut into columns of
// `width`, and stored as [column][z][y][lane]. Lines are independent, so threads change no bit.
class RealTransform {
  public:
    using T = float;
    static constexpr Index width = detail::lanes<T>;

    // Modes, and the table that multiplies them.
    struct Term {
        const T* table;
        const T* modes;
    };
    // A field that receives `scale` times a result, and 0 outside `mask` if there is one.
    struct Result {
        T* field;
        double scale;
        const bool* mask;
    };

    RealTransform(const Index3& shape, const Index3& lengths, const std::array<Basis, 3>& bases)
        : shape_(shape),
          lengths_(lengths),
          along_{{{bases[0], lengths[0]}, {bases[1], lengths[1]}, {bases[2], lengths[2]}}},
          columns_(detail::ceil_div(lengths[2], width)),
          pitch_(detail::round_up(shape[0] * shape[1], width) + 2),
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
    void backward(const std::vector<Term>& terms, const Result& result,
                  const detail::Executor& executor) {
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
        rows_backward(result, executor);
    }

    // Multiplies a field's modes by a table, without storing them.
    void filter(const T* field, const T* table, const Result& result,
                const detail::Executor& executor) {
        rows_forward(field, executor);
        for_each_column(executor, [&](Index c, Lanes* column) {
            column_forward(c, column);
            const Index size = height() * width;
            const T* const gains = table + c * size;
            T* const modes = values(column);
            for (Index i = 0; i < size; i += width) {
                detail::store(modes + i, detail::load(modes + i) * detail::load(gains + i));
            }
            column_backward(c, column);
        });
        rows_backward(result, executor);
    }

  private:
    // The cycles that a pass along one axis takes for each vector, less those that it takes to
    // fetch that from another core's cache.
    static constexpr double vector_cycles = 10;

    static T* values(Lanes* line) { return reinterpret_cast<T*>(line); }
    Index height() const { return lengths_[0] * lengths_[1]; }

    // Calls task(i, room) for each i < count, where `room` holds `modes` vectors and then a line.
    void for_each(Index count, Index modes, const detail::Executor& executor,
                  const std::function<void(Index, Lanes*)>& task) const {
        const auto team = executor.for_cost(vector_cycles * static_cast<double>(count * modes));
        const Index parts = std::min<Index>(team.threads(), count);
        const Index line =
            std::max({along_[0].room() + lengths_[0], along_[1].room(), along_[2].room() + width});
        team.for_each(parts, [&](Index part) {
            detail::Buffer<Lanes> room(modes + line);
            detail::Pacer pacer(team);
            for (Index i = count * part / parts; i < count * (part + 1) / parts; ++i) {
                task(i, room.data());
                pacer.add(modes * width);
            }
        });
    }

    void for_each_column(const detail::Executor& executor,
                         const std::function<void(Index, Lanes*)>& task) const {
        for_each(columns_, height(), executor, task);
    }

    // Each task takes a group of `width` rows of the field.
    void for_each_group(const detail::Executor& executor,
                        const std::function<void(Index, Lanes*)>& task) const {
        for_each(detail::ceil_div(shape_[0] * shape_[1], width), columns_ * width, executor, task);
    }

    Index rows_in(Index group) const {
        return std::min(width, shape_[0] * shape_[1] - group * width);
    }

    // Transposes `count` blocks. Each side has the pitch of its rows, and then that of its blocks.
    static void transpose(const T* from, std::array<Index, 2> from_pitch, T* to,
                          std::array<Index, 2> to_pitch, Index count, T scale = 1) {
        for (Index b = 0; b < count; ++b, from += from_pitch[1], to += to_pitch[1]) {
            std::array<detail::Vec<T>, width> block;
            NLDIFF_UNROLL
            for (Index i = 0; i < width; ++i) block[i] = detail::load(from + i * from_pitch[0]);
            detail::transpose<T>(block);
            NLDIFF_UNROLL
            for (Index i = 0; i < width; ++i) detail::store(to + i * to_pitch[0], scale * block[i]);
        }
    }

    // The blocks of a group that lie wholly in the field.
    Index whole_blocks(Index group) const { return rows_in(group) < width ? 0 : shape_[2] / width; }

    void rows_forward(const T* field, const detail::Executor& executor) {
        const Index n = shape_[2];
        for_each_group(executor, [&](Index group, Lanes* modes) {
            Lanes* const line = modes + columns_ * width;
            const T* const rows = field + group * width * n;
            const Index done = whole_blocks(group) * width;
            transpose(rows, {n, width}, values(line), {width, width * width}, done / width);
            std::fill(line + done, line + lengths_[2], Lanes{});
            for (Index l = 0; l < rows_in(group); ++l) {
                for (Index x = done; x < n; ++x) values(line + x)[l] = rows[l * n + x];
            }
            along_[2].forward(line, modes);
            std::fill(modes + lengths_[2], line, Lanes{});
            transpose(values(modes), {width, width * width}, values(&rows_[group * width]),
                      {width, pitch_ * width}, columns_);
        });
    }

    void rows_backward(const Result& result, const detail::Executor& executor) {
        const Index n = shape_[2];
        const double of_z = lengths_[0] > 1 ? along_[0].gain() : 1;
        const auto scale =
            static_cast<T>(result.scale / (of_z * along_[1].gain() * along_[2].gain()));
        for_each_group(executor, [&](Index group, Lanes* modes) {
            Lanes* const line = modes + columns_ * width;
            transpose(values(&rows_[group * width]), {width, pitch_ * width}, values(modes),
                      {width, width * width}, columns_);
            along_[2].backward(modes, line);
            T* const rows = result.field + group * width * n;
            const Index done = whole_blocks(group) * width;
            transpose(values(line), {width, width * width}, rows, {n, width}, done / width, scale);
            for (Index l = 0; l < rows_in(group); ++l) {
                for (Index x = done; x < n; ++x) rows[l * n + x] = scale * values(line + x)[l];
            }
            if (result.mask == nullptr) return;
            clear_outside(result.mask + group * width * n, rows_in(group) * n, rows);
        });
    }

    void column_forward(Index c, Lanes* column) const {
        Lanes* const line = column + height();
        for (Index z = 0; z < shape_[0]; ++z) {
            std::fill(std::copy_n(&rows_[c * pitch_ + z * shape_[1]], shape_[1], line),
                      line + lengths_[1], Lanes{});
            along_[1].forward(line, column + z * lengths_[1]);
        }
        std::fill(column + shape_[0] * lengths_[1], line, Lanes{});
        along_z(column, true);
    }

    void column_backward(Index c, Lanes* column) {
        Lanes* const line = column + height();
        along_z(column, false);
        for (Index z = 0; z < shape_[0]; ++z) {
            along_[1].backward(column + z * lengths_[1], line);
            std::copy_n(line, shape_[1], &rows_[c * pitch_ + z * shape_[1]]);
        }
    }

    void along_z(Lanes* column, bool forward) const {
        Lanes* const modes = column + height();
        Lanes* const line = modes + lengths_[0];
        Lanes* const from = forward ? line : modes;
        const Lanes* const to = forward ? modes : line;
        for (Index y = 0; y < lengths_[1] && lengths_[0] > 1; ++y) {
            for (Index z = 0; z < lengths_[0]; ++z) from[z] = column[z * lengths_[1] + y];
            forward ? along_[0].forward(line, modes) : along_[0].backward(modes, line);
            for (Index z = 0; z < lengths_[0]; ++z) column[z * lengths_[1] + y] = to[z];
        }
    }

    Index3 shape_;
    Index3 lengths_;
    std::array<LineTransform, 3> along_;
    Index columns_;
    // The pitch has two spare vectors, so that a row's columns fall in different cache sets.
    Index pitch_;
    // The field's rows after the transform along x, as [column][row], filled up to whole groups.
    detail::Buffer<Lanes> rows_;
};

}  // namespace nldiff::bindings
