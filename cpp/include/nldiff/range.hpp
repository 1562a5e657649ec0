// Range kernels: the odd function A that acts on differences of the field.
#pragma once

#include <functional>
#include <memory>

#include "nldiff/detail/short_power.hpp"

namespace nldiff {

class RangeKernel {
  public:
    /// Replaces each of `count` differences by A of it. Several threads may call it at once.
    using Batch = std::function<void(double* values, Index count)>;

    /// A(s) = s
    static RangeKernel linear() { return {Kind::identity, 2}; }

    /// A(s) = |s|^(p-2) s
    static RangeKernel p_laplacian(double p) {
        if (detail::require_positive("p", p) < 1) {
            throw std::invalid_argument("p must be at least 1, got " + std::to_string(p));
        }
        if (p == 1) return {Kind::sign, p};
        if (p == 3) return {Kind::signed_square, p};
        if (p == 4) return {Kind::cube, p};
        if (p == 5) return {Kind::signed_fourth, p};
        // p = 2 is left to the general power, which the paper's Experiment 2 times.
        if (p != 2 && p <= most_multiplied && 2 * p == std::floor(2 * p)) {
            return {p == std::floor(p) ? Kind::whole_power : Kind::half_power, p};
        }
        if (p - 1 > detail::PowerOf<double>::largest_exponent) {
            RangeKernel kernel = function([p](double* values, Index count) {
                for (double* s = values; s < values + count; ++s) {
                    *s = std::copysign(std::pow(std::abs(*s), p - 1), *s);
                }
            });
            kernel.parameter_ = p;
            return kernel;
        }
        RangeKernel kernel(Kind::power, p);
        kernel.powers_ = std::make_shared<const Powers>(p - 1, p - 1, std::min(p - 1, 1.0),
                                                        std::max(p - 1, 1.0));
        return kernel;
    }

    /// A(s) = s exp(-s^2 / 2 sigma^2)
    static RangeKernel gaussian(double sigma) {
        return {Kind::gaussian, detail::require_positive("sigma", sigma)};
    }

    /// Any odd function.
    static RangeKernel function(Batch batch) {
        RangeKernel kernel(Kind::function, 0);
        kernel.batch_ = std::move(batch);
        return kernel;
    }

    bool is_linear() const { return is_power() && parameter_ == 2; }
    bool is_power() const { return kind_ != Kind::gaussian && parameter_ >= 1; }
    bool is_degenerate() const { return is_power() && parameter_ > 2; }
    bool is_general_power() const { return kind_ == Kind::power; }
    bool is_smooth() const { return kind_ == Kind::gaussian; }
    bool is_vectorised() const { return kind_ != Kind::function; }
    // A power is |s|^exponent() with the sign of s. sigma() is that of a Gaussian.
    double exponent() const { return parameter_ - 1; }
    double sigma() const { return parameter_; }

    /// Replaces each value by A of it.
    void apply(double* values, Index count) const {
        if (is_vectorised()) {
            visit<double>([&](const auto& a) { detail::map(values, count, a, values); });
        } else {
            batch_(values, count);
        }
    }

    double operator()(double s) const {
        apply(&s, 1);
        return s;
    }

    // Calls `visitor` with A as a function of vectors. Only where is_vectorised().
    template <class T, class Visitor>
    void visit(const Visitor& visitor) const {
        switch (kind_) {
            case Kind::identity: return visitor(detail::IdentityOf<T>{});
            case Kind::sign: return visitor(detail::SignOf<T>{});
            case Kind::signed_square: return visitor(detail::SignedSquareOf<T>{});
            case Kind::cube: return visitor(detail::CubeOf<T>{});
            case Kind::signed_fourth: return visitor(detail::SignedFourthOf<T>{});
            case Kind::whole_power:
                return visitor(detail::WholePowerOf<T>{static_cast<int>(exponent()) - 4});
            case Kind::half_power:
                return visitor(detail::HalfPowerOf<T>{static_cast<int>(exponent())});
            case Kind::power: return visitor(general_power<detail::PowerOf<T>>());
            case Kind::gaussian:
                return visitor(detail::GaussianOf<T>{detail::BellOf<T>(parameter_)});
            case Kind::function: throw std::logic_error("a user's function has no vector form");
        }
    }

    // One of the forms of a power that has no simpler one. Only where is_general_power().
    template <class Form>
    const Form& general_power() const {
        return std::get<Form>(*powers_);
    }

    // The cost of A for one pair of cells.
    template <class T>
    double cycles() const {
        double per_vector = detail::cost::range::function_per_pair * detail::lanes<T>;
        if (is_vectorised()) visit<T>([&](const auto& a) { per_vector = a.cycles; });
        return per_vector / detail::lanes<T>;
    }

  private:
    enum class Kind : std::uint8_t {
        identity,
        sign,
        signed_square,
        cube,
        signed_fourth,
        whole_power,
        half_power,
        power,
        gaussian,
        function
    };
    using Powers = std::tuple<detail::PowerOf<float>, detail::PowerOf<double>,
                              detail::ShortPowerOf<true>, detail::ShortPowerOf<false>>;

    // Up to this p, whole and half powers are taken by multiplications and a square root.
    static constexpr double most_multiplied = 12;

    RangeKernel(Kind kind, double parameter) : kind_(kind), parameter_(parameter) {}

    Kind kind_;
    double parameter_;  // p or sigma; 0 for a user's function
    std::shared_ptr<const Powers> powers_;
    Batch batch_;
};

}  // namespace nldiff
