// An image in its own type and layout, which the filters read and write a row at a time.
#pragma once

#include "nldiff/detail/field.hpp"

namespace nldiff {

/// The channels of an image. Channel c of the i-th cell is
/// `data[i * cell_stride + c * channel_stride]`. `{data, 3}` is interleaved RGB, `{data, 3, 4}` is
/// RGBA without its alpha, and `{data, 3, 1, grid.size()}` is three planes.
template <class P>
struct Channels {
    const P* data = nullptr;
    Index count = 1;
    Index cell_stride = count;
    Index channel_stride = 1;
};

namespace detail {

// Hides the type of the pixels, so that the filters are compiled once for all types.
class Pixels {
  public:
    Pixels() = default;
    Pixels(const Pixels&) = delete;
    Pixels& operator=(const Pixels&) = delete;
    virtual ~Pixels() = default;

    virtual Index channels() const = 0;
    virtual bool fits_float() const = 0;
    virtual bool is_bytes() const = 0;
    // Adds the cells of the mask to the survey of each channel.
    virtual void survey(Index cells, Survey* found) const = 0;
    // Channel c of cell first + i goes to to[i * stride + c]. It is `absent` outside the mask.
    virtual void read(Index first, Index count, float* to, Index stride) const = 0;
    virtual void read(Index first, Index count, double* to, Index stride) const = 0;
    // The result is the image plus these changes, whose channels lie side by side.
    virtual void write(Index first, Index count, const float* changes) const = 0;
    virtual void write(Index first, Index count, const double* changes) const = 0;
    // The same in whole levels, for an image of bytes. An absent cell is -1.
    virtual void read(Index first, Index count, std::int16_t* to, Index stride) const = 0;
    virtual void write(Index first, Index count, const std::int16_t* changes) const = 0;
};

template <class T>
NLDIFF_NOINLINE void mark_absent(const std::uint8_t* mask, Index count, T* to, Index stride) {
    for (Index i = 0; i < count; ++i)
        if (mask[i] == 0) to[i * stride] = std::is_integral_v<T> ? T(-1) : absent<T>;
}

template <class P>
class PixelsOf final : public Pixels {
  public:
    // `out` has the layout of the image. It is null for a guide, and so is `mask` if there is none.
    NLDIFF_COLD PixelsOf(const Channels<P>& image, const std::uint8_t* mask, P* out)
        : image_(image), mask_(mask), out_(out) {
        require_positive("the number of channels", static_cast<double>(image.count));
        require_positive("cell_stride", static_cast<double>(image.cell_stride));
    }

    Index channels() const override { return image_.count; }
    bool fits_float() const override {
        return std::numeric_limits<P>::digits <= std::numeric_limits<float>::digits;
    }

    bool is_bytes() const override { return bytes; }

    void survey(Index cells, Survey* found) const override {
        const Index stride = image_.cell_stride;
        Index done = 0;
        if (mask_ == nullptr && (stride == 1 || (image_.channel_stride == 1 && stride <= 64))) {
            // The last cell may end before a whole stride does.
            done = (cells - 1) / survey_block * survey_block;
            const Index together = stride == 1 ? 1 : image_.count;
            for (Index c = 0; c < image_.count && done > 0; c += together)
                survey_blocks(image_.data + at(0, c), done * stride, together, &found[c]);
        }
        for (Index c = 0; c < image_.count; ++c) {
            Survey rest = found[c];
            for (Index i = done; i < cells; ++i)
                if (mask_ == nullptr || mask_[i] != 0) include(rest, image_.data[at(i, c)]);
            found[c] = rest;
        }
    }

    void read(Index first, Index count, float* to, Index stride) const override {
        read_as(first, count, to, stride);
    }
    void read(Index first, Index count, double* to, Index stride) const override {
        read_as(first, count, to, stride);
    }
    void write(Index first, Index count, const float* changes) const override {
        write_from(first, count, changes);
    }
    void write(Index first, Index count, const double* changes) const override {
        write_from(first, count, changes);
    }
    void read(Index first, Index count, std::int16_t* to, Index stride) const override {
        if constexpr (bytes) read_as(first, count, to, stride);
    }
    void write(Index first, Index count, const std::int16_t* changes) const override {
        if constexpr (bytes) write_from(first, count, changes);
    }

  private:
    static constexpr bool bytes = std::is_same_v<P, std::uint8_t>;
    static constexpr Index survey_block = 256;  // cells

    Index at(Index cell, Index channel) const {
        return cell * image_.cell_stride + channel * image_.channel_stride;
    }

    bool is_packed() const {
        return image_.cell_stride == image_.count &&
               (image_.count == 1 || image_.channel_stride == 1);
    }

    static void include(Survey& found, double value) {
        found.range.include({value, value});
        found.finite &= std::isfinite(value);
    }

    // Each place in a block of cells keeps its own extremes, so the loop ignores the channels.
    void survey_blocks(const P* values, Index count, Index channels, Survey* found) const {
        const Index block = survey_block * image_.cell_stride;
        std::vector<P> extremes(3 * block, 0);
        P* NLDIFF_RESTRICT lo = extremes.data();
        P* NLDIFF_RESTRICT hi = lo + block;
        P* NLDIFF_RESTRICT poison = hi + block;
        std::fill_n(lo, block, std::numeric_limits<P>::max());
        std::fill_n(hi, block, std::numeric_limits<P>::lowest());
        for (const P* end = values + count; values < end; values += block) {
            for (Index i = 0; i < block; ++i) {
                const P value = values[i];
                lo[i] = value < lo[i] ? value : lo[i];
                hi[i] = value > hi[i] ? value : hi[i];
                if constexpr (std::is_floating_point_v<P>) poison[i] += value * 0;
            }
        }
        for (Index c = 0; c < channels; ++c) {
            for (Index i = c; i < block; i += image_.cell_stride) {
                found[c].range.include({static_cast<double>(lo[i]), static_cast<double>(hi[i])});
                found[c].finite &= poison[i] == 0;
            }
        }
    }

    // Only the conversions of the quick methods are worth a vectorised loop.
    template <class T>
    static constexpr bool is_quick = !std::is_same_v<T, double> || std::is_same_v<P, double>;

    template <class T>
    void read_as(Index first, Index count, T* NLDIFF_RESTRICT to, Index stride) const {
        if (is_quick<T> && is_packed() && stride == image_.count) {
            const P* from = image_.data + at(first, 0);
            for (Index i = 0, end = count * stride; i < end; ++i) to[i] = static_cast<T>(from[i]);
        } else {
            for (Index c = 0; c < image_.count; ++c)
                convert(image_.data + at(first, c), image_.cell_stride, count, to + c, stride);
        }
        if (mask_ != nullptr) mark_absent(mask_ + first, count, to, stride);
    }

    template <class T>
    NLDIFF_COLD static void convert(const P* from, Index step, Index count, T* to, Index stride) {
        for (Index i = 0; i < count; ++i) to[i * stride] = static_cast<T>(from[i * step]);
    }

    template <class T>
    NLDIFF_INLINE static P changed(P value, T change) {
        if constexpr (std::is_floating_point_v<P>) {
            return static_cast<P>(value + change);
        } else if constexpr (std::is_integral_v<T>) {
            return static_cast<P>(std::clamp<T>(value + change, 0, std::numeric_limits<P>::max()));
        } else {
            // The result lies within the image's range, so the shift makes truncation round it.
            constexpr int least = std::numeric_limits<P>::min();
            const T shifted = static_cast<T>(value - least) + change + T(0.5);
            return static_cast<P>(static_cast<int>(shifted) + least);
        }
    }

    template <class T>
    void write_from(Index first, Index count, const T* changes) const {
        const Index channels = image_.count;
        const P* from = image_.data + at(first, 0);
        P* NLDIFF_RESTRICT to = out_ + at(first, 0);
        if (is_quick<T> && is_packed()) {
            for (Index i = 0; i < count * channels; ++i) to[i] = changed(from[i], changes[i]);
        } else {
            for (Index c = 0; c < channels; ++c)
                change(from + at(0, c), image_.cell_stride, count, changes + c, channels,
                       to + at(0, c));
        }
        if (mask_ != nullptr) keep_absent(first, count);
    }

    template <class T>
    NLDIFF_COLD static void change(const P* from, Index step, Index count, const T* changes,
                                   Index stride, P* to) {
        for (Index i = 0; i < count; ++i)
            to[i * step] = changed(from[i * step], changes[i * stride]);
    }

    NLDIFF_NOINLINE void keep_absent(Index first, Index count) const {
        for (Index i = first; i < first + count; ++i) {
            for (Index c = 0; mask_[i] == 0 && c < image_.count; ++c)
                out_[at(i, c)] = image_.data[at(i, c)];
        }
    }

    static_assert(std::is_floating_point_v<P> || (std::is_integral_v<P> && sizeof(P) <= 2),
                  "pixels are floating-point numbers, or integers of 8 or 16 bits");

    Channels<P> image_;
    const std::uint8_t* mask_;
    P* out_;
};

}  // namespace detail

}  // namespace nldiff
