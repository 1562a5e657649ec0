// The Fourier, cosine or sine transform along one axis, of a line in each lane of a vector.
#pragma once

#include "lane_fourier.hpp"

namespace nldiff::bindings {

// A sine vanishes at the edge of the axis, and one "beyond" at the centres of the cells outside it.
enum class Basis : std::uint8_t { fourier, cosine, sine, sine_beyond };

// A line needs `room` vectors, and loses its values. Modes are not normalised one by one, since
// their scales cancel around a diagonal matrix.
class LineTransform {
  public:
    LineTransform(Basis basis, Index length) : basis_(basis), length_(length), fourier_(period()) {
        const double angle = std::acos(0.0) / static_cast<double>(length);
        for (Index k = 0; 2 * k < length && basis != Basis::fourier; ++k) {
            turns_.emplace_back(std::polar(1.0, angle * static_cast<double>(k)));
        }
    }

    Index room() const { return 2 * fourier_.room(); }

    // A transform there and back multiplies by this.
    double gain() const {
        const Index scale = fourier_.scale();
        return static_cast<double>(period() * scale * (basis_ == Basis::sine_beyond ? scale : 1));
    }

    void forward(Lanes* line, Lanes* modes) const {
        if (basis_ == Basis::fourier) return fourier_.forward(line, modes);
        if (basis_ == Basis::sine_beyond) return by_odd_extension(line, line, modes);
        // Makhoul's algorithm. With alternating signs, it gives the sines in reverse order.
        const Index n = length_;
        const float sign = odd_sign();
        Lanes* const spare = line + fourier_.room();
        for (Index i = 0; 2 * i < n; ++i) spare[i] = line[2 * i];
        for (Index i = 0; 2 * i + 1 < n; ++i) spare[n - 1 - i] = sign * line[2 * i + 1];
        fourier_.forward(spare, line);
        const Index step = static_cast<Index>(sign);
        if (step < 0) modes += n - 1;
        modes[0] = line[0];
        if (n % 2 == 0) modes[step * (n / 2)] = line[n - 1];
        for (Index k = 1; 2 * k < n; ++k) {
            turn(k, line[2 * k - 1], line[2 * k], modes[step * k], modes[step * (n - k)]);
        }
    }

    void backward(const Lanes* modes, Lanes* line) const {
        if (basis_ == Basis::fourier) return fourier_.backward(modes, line);
        if (basis_ == Basis::sine_beyond) return by_odd_extension(modes, line, line);
        const Index n = length_;
        const float sign = odd_sign();
        const Index step = static_cast<Index>(sign);
        if (step < 0) modes += n - 1;
        line[0] = modes[0];
        if (n % 2 == 0) line[n - 1] = modes[step * (n / 2)];
        for (Index k = 1; 2 * k < n; ++k) {
            turn(k, modes[step * k], modes[step * (n - k)], line[2 * k - 1], line[2 * k]);
        }
        Lanes* const spare = line + fourier_.room();
        fourier_.backward(line, spare);
        for (Index i = 0; 2 * i < n; ++i) line[2 * i] = spare[i];
        for (Index i = 0; 2 * i + 1 < n; ++i) line[2 * i + 1] = sign * spare[n - 1 - i];
    }

  private:
    Index period() const { return basis_ == Basis::sine_beyond ? 2 * (length_ + 1) : length_; }
    float odd_sign() const { return basis_ == Basis::sine ? -1 : 1; }

    // A reflection of (a, b), which is its own inverse.
    void turn(Index k, Lanes a, Lanes b, Lanes& first, Lanes& second) const {
        const std::complex<float> by = turns_[k];
        first = by.real() * a + by.imag() * b;
        second = by.imag() * a - by.real() * b;
    }

    // The transform is its own inverse. It works in the room of `line`, which may be either end.
    void by_odd_extension(const Lanes* from, Lanes* line, Lanes* to) const {
        const Index n = length_;
        Lanes* const odd = line + fourier_.room();
        odd[0] = odd[n + 1] = Lanes{};
        for (Index i = 0; i < n; ++i) {
            odd[i + 1] = from[i];
            odd[2 * n + 1 - i] = -from[i];
        }
        fourier_.forward(odd, line);
        for (Index i = 0; i < n; ++i) to[i] = line[2 * i + 2];
    }

    Basis basis_;
    Index length_;
    LaneFourier fourier_;
    std::vector<std::complex<float>> turns_;
};

}  // namespace nldiff::bindings
