// The Fourier transform of a real line in each lane of a vector, in single precision.
//
// pocketfft's real passes copy the line to and fro, and a long line of vectors then overflows the
// first cache. These passes work in place, and are also far quicker to compile.
#pragma once

#include <complex>
#include <vector>

#include "nldiff/detail/simd.hpp"

namespace nldiff::bindings {

using Lanes = detail::PlainVector<float, detail::lanes<float>>;

// Modes come as FFTPACK orders them: the mean, and then the real and the imaginary part of each
// frequency. A prime factor p of the length costs p operations a value.
class LaneFourier {
  public:
    static constexpr Index largest_factor = 100;

    // An even line is read as half as many complex numbers. An odd one gets imaginary parts of 0.
    explicit LaneFourier(Index length) : length_(length), size_(is_odd() ? length : length / 2) {
        places_.assign(1, 0);
        for (Index span = size_; span > 1;) {
            Index radix = span % 4 == 0 ? 4 : 2;
            while (span % radix != 0) ++radix;
            if (radix > largest_factor) throw std::invalid_argument("a length has a large factor");
            Pass pass{radix, span / radix, {}, {}};
            for (Index k = 0; k < radix; ++k) pass.roots.push_back(root(k, radix));
            for (Index j = 0; j < pass.stride; ++j) {
                for (Index k = 1; k < radix; ++k) pass.twiddles.push_back(root(j * k, span));
            }
            // Each pass sorts the frequencies by their next higher digit.
            const Index sorted = detail::ssize(places_);
            for (Index k = sorted; k < sorted * radix; ++k) {
                places_.push_back(places_[k - sorted] + 2 * pass.stride);
            }
            span = pass.stride;
            passes_.push_back(std::move(pass));
        }
        for (Index k = 0; 2 * k <= size_; ++k) turns_.push_back(root(4 * k + length, 4 * length));
    }

    // The vectors that a line must have room for.
    Index room() const { return 2 * size_; }
    // `forward` gives this many times the sums that define the modes.
    Index scale() const { return is_odd() ? 1 : 2; }

    // The passes work in `line`, which loses its values.
    void forward(Lanes* line, Lanes* modes) const {
        for (Index j = is_odd() ? length_ - 1 : -1; j >= 0; --j) {
            put(line + 2 * j, {line[j], Lanes{}});
        }
        for (const Pass& pass : passes_) run<true>(pass, line);
        if (is_odd()) {
            modes[0] = line[0];
            for (Index k = 1; 2 * k < size_; ++k) put(modes + 2 * k - 1, get(line + places_[k]));
            return;
        }
        modes[0] = 2 * (line[0] + line[1]);
        modes[length_ - 1] = 2 * (line[0] - line[1]);
        for (Index k = 1, size = size_; 2 * k <= size; ++k) {
            untangle(line + places_[k], line + places_[size - k], turns_[k], modes + 2 * k - 1,
                     modes + 2 * (size - k) - 1);
        }
    }

    // After `forward`, this gives the line times its length and `scale`.
    void backward(const Lanes* modes, Lanes* line) const {
        if (is_odd()) {
            put(line, {modes[0], Lanes{}});
            for (Index k = 1; 2 * k < size_; ++k) {
                put(line + places_[k], get(modes + 2 * k - 1));
                put(line + places_[size_ - k], {modes[2 * k - 1], -modes[2 * k]});
            }
        } else {
            put(line, {modes[0] + modes[length_ - 1], modes[0] - modes[length_ - 1]});
            for (Index k = 1, size = size_; 2 * k <= size; ++k) {
                untangle(modes + 2 * k - 1, modes + 2 * (size - k) - 1, std::conj(turns_[k]),
                         line + places_[k], line + places_[size - k]);
            }
        }
        for (auto pass = passes_.rbegin(); pass != passes_.rend(); ++pass) run<false>(*pass, line);
        for (Index j = 1; is_odd() && j < length_; ++j) line[j] = line[2 * j];
    }

  private:
    using Root = std::complex<float>;

    struct Complex {
        Lanes re, im;

        Complex operator+(const Complex& z) const { return {re + z.re, im + z.im}; }
        Complex operator-(const Complex& z) const { return {re - z.re, im - z.im}; }
        Complex operator*(float c) const { return {c * re, c * im}; }
        Complex operator*(const Root& w) const {
            return {w.real() * re - w.imag() * im, w.real() * im + w.imag() * re};
        }
    };

    // Each butterfly joins `radix` numbers that lie `stride` apart.
    struct Pass {
        Index radix, stride;
        std::vector<Root> roots, twiddles;
    };

    bool is_odd() const { return length_ % 2 == 1; }

    static Root root(Index k, Index n) {
        return Root(std::polar(1.0, -2 * std::acos(-1.0) * static_cast<double>(k) / n));
    }

    static Complex get(const Lanes* from) { return {from[0], from[1]}; }
    static void put(Lanes* to, const Complex& z) {
        to[0] = z.re;
        to[1] = z.im;
    }

    // Between opposite frequencies of the complex line, and those of the real one, either way.
    NLDIFF_INLINE static void untangle(const Lanes* low, const Lanes* high, const Root& turn,
                                       Lanes* new_low, Lanes* new_high) {
        const Complex even{low[0] + high[0], low[1] - high[1]};
        const Complex odd = Complex{low[0] - high[0], low[1] + high[1]} * turn;
        put(new_low, even + odd);
        put(new_high, {even.re - odd.re, odd.im - even.im});
    }

    template <bool Forward>
    void run(const Pass& pass, Lanes* line) const {
        switch (pass.radix) {
            case 2: return butterflies<2, Forward>(pass, line);
            case 3: return butterflies<3, Forward>(pass, line);
            case 4: return butterflies<4, Forward>(pass, line);
            case 5: return butterflies<5, Forward>(pass, line);
            default: return any_butterflies(pass, line, Forward);
        }
    }

    // The forward passes decimate in frequency, and the backward ones in time, so nothing is ever
    // sorted. With the real and the imaginary parts swapped, a transform is its own inverse.
    template <Index Radix, bool Forward>
    void butterflies(const Pass& pass, Lanes* line) const {
        const Index step = 2 * pass.stride;
        const Root* const roots = pass.roots.data();
        const auto join = [&](Lanes* at, const Root* twiddles, bool turns) NLDIFF_INLINE {
            Lanes* const re = at + (Forward ? 0 : 1);
            Lanes* const im = at + (Forward ? 1 : 0);
            std::array<Complex, Radix> x;
            std::array<Complex, Radix> y;
            NLDIFF_UNROLL
            for (Index k = 0; k < Radix; ++k) {
                x[k] = {re[k * step], im[k * step]};
                if (!Forward && turns && k > 0) x[k] = x[k] * twiddles[k - 1];
            }
            if constexpr (Radix == 2) {
                y = {x[0] + x[1], x[0] - x[1]};
            } else if constexpr (Radix == 4) {
                y[0] = (x[0] + x[2]) + (x[1] + x[3]);
                y[2] = (x[0] + x[2]) - (x[1] + x[3]);
                rotated_pair(x[0] - x[2], x[3] - x[1], y[1], y[3]);
            } else {
                odd_butterfly(Radix, roots, x.data(), y.data());
            }
            NLDIFF_UNROLL
            for (Index k = 0; k < Radix; ++k) {
                if (Forward && turns && k > 0) y[k] = y[k] * twiddles[k - 1];
                re[k * step] = y[k].re;
                im[k * step] = y[k].im;
            }
        };
        const Root* const first = pass.twiddles.data();
        for (Lanes* const end = line + room(); line < end; line += Radix * step) {
            join(line, first, false);
            const Root* twiddles = first;
            for (Index j = 2; j < step; j += 2) join(line + j, twiddles += Radix - 1, true);
        }
    }

    void any_butterflies(const Pass& pass, Lanes* line, bool forward) const {
        const Index radix = pass.radix;
        const Index step = 2 * pass.stride;
        std::array<Complex, largest_factor> x;
        std::array<Complex, largest_factor> y;
        for (Index i = 0; i < size_ / radix; ++i) {
            const Index j = i % pass.stride;
            Lanes* const re = line + 2 * ((i - j) * radix + j) + (forward ? 0 : 1);
            Lanes* const im = re + (forward ? 1 : -1);
            const Root* const twiddles = &pass.twiddles[j * (radix - 1)];
            for (Index k = 0; k < radix; ++k) x[k] = {re[k * step], im[k * step]};
            for (Index k = 1; k < radix && !forward; ++k) x[k] = x[k] * twiddles[k - 1];
            odd_butterfly(radix, pass.roots.data(), x.data(), y.data());
            for (Index k = 0; k < radix; ++k) {
                const Complex z = forward && k > 0 ? y[k] * twiddles[k - 1] : y[k];
                re[k * step] = z.re;
                im[k * step] = z.im;
            }
        }
    }

    // a + i b and a - i b.
    NLDIFF_INLINE static void rotated_pair(const Complex& a, const Complex& b, Complex& plus,
                                           Complex& minus) {
        plus = {a.re - b.im, a.im + b.re};
        minus = {a.re + b.im, a.im - b.re};
    }

    // The defining sums, over the sums and the differences of opposite terms. It spoils x.
    NLDIFF_INLINE static void odd_butterfly(Index radix, const Root* roots, Complex* x,
                                            Complex* y) {
        y[0] = x[0];
        for (Index j = 1; j <= radix / 2; ++j) {
            const Complex sum = x[j] + x[radix - j];
            x[radix - j] = x[j] - x[radix - j];
            x[j] = sum;
            y[0] = y[0] + sum;
        }
        for (Index k = 1; k <= radix / 2; ++k) {
            Complex cosines = x[0] + x[1] * roots[k].real();
            Complex sines = x[radix - 1] * roots[k].imag();
            for (Index j = 2, angle = 2 * k; j <= radix / 2; ++j) {
                cosines = cosines + x[j] * roots[angle].real();
                sines = sines + x[radix - j] * roots[angle].imag();
                angle += angle + k < radix ? k : k - radix;
            }
            rotated_pair(cosines, sines, y[k], y[radix - k]);
        }
    }

    Index length_;
    Index size_;  // of the complex line
    std::vector<Pass> passes_;
    std::vector<Index> places_;  // where the passes leave each frequency, in vectors
    std::vector<Root> turns_;
};

}  // namespace nldiff::bindings
