// The operator  rate * sum over k of w[j, k] A(u_k - u_j).
#pragma once

#include <variant>

#include "nldiff/domain.hpp"
#include "nldiff/pairwise.hpp"
#include "nldiff/schemes/auto.hpp"
#include "nldiff/schemes/fft.hpp"

namespace nldiff {

using Scheme = std::variant<Auto, Ptw, RR, FFT, LowRank>;
using SpatialKernel = std::variant<Stencil, Pairwise>;

struct Options {
    Scheme scheme = Auto{};
    /// One for all axes, or one for each.
    std::vector<Boundary> boundary = {Boundary::neumann};
    double rate = 1;
    /// The most that are used; the bits of a result do not depend on it.
    int threads = 1;
    /// Lets a scheme get its own numbers by a cheaper identity.
    bool shortcuts = true;
    /// Gives results for the rows [first, second) of the first axis alone; see input_rows.
    std::optional<std::pair<Index, Index>> slab = std::nullopt;
};

/// What may change from one evaluation to the next.
struct Call {
    /// For Dirichlet boundaries: an array of extended_shape(), read only outside the domain.
    const double* exterior = nullptr;
    /// For a slab: the range of the whole field, over which RR and FFT spread their levels.
    std::optional<std::pair<double, double>> value_range = std::nullopt;
    /// Called about every 50 ms on the calling thread; it may throw to stop the evaluation.
    std::function<void()> poll = {};
};

/// Evaluations change nothing, so several threads may share one operator.
class Operator {
  public:
    Operator(const Grid& grid, const SpatialKernel& spatial,
             RangeKernel range = RangeKernel::linear(), const Options& options = {})
        : domain_(grid, options.boundary, options.slab),
          scheme_(options.scheme),
          rate_(options.rate),
          threads_(options.threads) {
        std::visit([](const auto& scheme) { check(scheme); }, scheme_);
        if (rate_ != 0) detail::require_positive("rate", rate_);
        // Without shortcuts, p = 2 goes through the general power, as in the paper's Experiment 2.
        if (options.shortcuts && range.is_linear()) range = RangeKernel::linear();
        auto problem = std::make_shared<detail::Problem>(std::nullopt, std::vector<detail::Link>(),
                                                         std::move(range), options.shortcuts,
                                                         domain_.is_closed());
        std::visit([&](const auto& kernel) { set_kernel(kernel, *problem); }, spatial);
        if (std::holds_alternative<FFT>(scheme_) || std::holds_alternative<LowRank>(scheme_)) {
            problem->stencil();
        }
        problem_ = std::move(problem);
    }

    /// out = the operator at u. The arrays hold input_size() and size() values, and do not overlap.
    template <class T>
    Report apply(const T* u, T* out, const Call& call = {}) const {
        return run(u, out, call, rate_, [&](const auto& field, double* sums, const auto& executor) {
            if (!(field.range.width() >= 0)) return detail::flat_field(field, sums);
            return std::visit(
                [&](const auto& scheme) {
                    return detail::evaluate(scheme, *problem_, field, sums, executor);
                },
                scheme_);
        });
    }

    template <class T>
    std::vector<T> operator()(const std::vector<T>& u, const Call& call = {}) const {
        if (detail::ssize(u) != input_size()) {
            throw std::invalid_argument(
                detail::report("u has ", u.size(), " values, not ", input_size()));
        }
        std::vector<T> out(size());
        apply(u.data(), out.data(), call);
        return out;
    }

    /// out = J * u, exact to round-off, with the same boundary and mask.
    template <class T>
    void convolve(const T* u, T* out, const Call& call = {}) const {
        run(u, out, call, 1, [&](const auto& field, double* sums, const auto& executor) {
            detail::plain_convolution(*problem_, field, sums, executor);
            return Report();
        });
    }

    /// The largest total weight of a cell's neighbours, itself left out.
    double largest_neighbour_mass() const {
        const std::vector<double> ones(std::max(input_size(), domain_.extended().size()), 1);
        std::vector<double> mass(size());
        run(ones.data(), mass.data(), {ones.data()}, 1,
            [&](const auto& field, double* sums, const auto& executor) {
                detail::neighbour_mass(*problem_, field, sums, executor);
                return Report();
            });
        return *std::max_element(mass.begin(), mass.end());
    }

    Index size() const { return domain_.layout().target.size(); }
    Index input_size() const { return domain_.input().size(); }

    /// The rows that a slab's input holds. On a periodic axis they may lie beyond the grid.
    std::pair<Index, Index> input_rows() const {
        return {domain_.on_axes(domain_.input().lo)[0], domain_.on_axes(domain_.input().hi)[0]};
    }

    /// The grid (or slab) with the cells around it that sums reach, and the index of its first
    /// cell.
    std::vector<Index> extended_shape() const {
        return domain_.on_axes(domain_.extended().shape());
    }
    std::vector<Index> extended_start() const { return domain_.on_axes(domain_.extended().lo); }

    /// The same operator on the cells where `mask`, which has an entry for each cell of the input,
    /// is not 0. The others exchange nothing, or with `holds_exterior` hold the exterior values.
    Operator with_mask(std::vector<std::uint8_t> mask, bool holds_exterior = false) const {
        Operator masked = *this;
        masked.domain_.set_mask(std::move(mask), holds_exterior);
        masked.problem_ = std::make_shared<detail::Problem>(
            problem_->convolution_kernel, problem_->links, problem_->range, problem_->shortcuts,
            masked.domain_.is_closed());
        return masked;
    }

    // The geometry, for bindings that evaluate Dirichlet data or weights on its cells.
    const detail::Domain& domain() const { return domain_; }

  private:
    static void check(const Ptw&) {}
    static void check(const Auto& scheme) { detail::require_positive("tol", scheme.tol); }
    static void check(const LowRank& scheme) { detail::require_positive("tol", scheme.tol); }

    template <class Quantising>
    static void check(const Quantising& scheme) {
        check_levels(scheme.levels);
        if (scheme.span)
            detail::require_positive("the width of span", scheme.span->second - scheme.span->first);
    }

    static Index check_levels(Index levels) {
        if (levels >= 2) return levels;
        throw std::invalid_argument(detail::report("levels must be at least 2, got ", levels));
    }

    void require_axes(std::size_t ndim) const {
        if (ndim == domain_.axes().size()) return;
        throw std::invalid_argument(detail::report(
            "the kernel has ", ndim, " axes, but the grid has ", domain_.axes().size()));
    }

    void set_kernel(const Stencil& stencil, detail::Problem& problem) {
        require_axes(stencil.ndim());
        if (!stencil.is_even() || !stencil.is_non_negative()) {
            throw std::invalid_argument("the weights must be even and non-negative");
        }
        const RR* rr = std::get_if<RR>(&scheme_);
        const Stencil& fitted = problem.convolution_kernel.emplace(
            rr != nullptr && rr->kernel_levels
                ? domain_.fit(stencil.quantised(check_levels(*rr->kernel_levels)))
                : domain_.fit(stencil));
        domain_.set_reach(fitted.radius());
    }

    void set_kernel(const Pairwise& kernel, detail::Problem& problem) {
        if (const RR* rr = std::get_if<RR>(&scheme_); rr != nullptr && rr->kernel_levels) {
            throw std::invalid_argument(
                "kernel_levels needs a stencil; round Pairwise's weights yourself");
        }
        Index3 reach{};
        for (const auto& offset : kernel.offsets) {
            require_axes(offset.size());
            const Index3 d = detail::to_three_axes<Index>(offset, 0);
            for (int a = 0; a < 3; ++a) reach[a] = std::max(reach[a], std::abs(d[a]));
            problem.links.push_back({d, 0, nullptr, false});
            problem.links.push_back({{-d[0], -d[1], -d[2]}, 0, nullptr, true});
        }
        domain_.set_reach(reach);
        pair_weights_ = kernel.weights;
        for (Index k = 0; k < detail::ssize(problem.links) && pair_weights_; ++k) {
            problem.links[k].weights = pair_weights_.get() + k / 2 * domain_.extended().size();
        }
    }

    // Resolves boundary and mask, has `sum` fill the results, and scales them into `out`.
    template <class T, class Sum>
    Report run(const T* u, T* out, const Call& call, double scale, const Sum& sum) const {
        static_assert(std::is_same_v<T, double> || std::is_same_v<T, float>);
        const detail::FlushSubnormals mode;
        detail::Buffer<double> extended;
        detail::Field field = domain_.prepare(u, call.exterior, extended);
        if (call.value_range)
            field.agreed_range = {call.value_range->first, call.value_range->second};
        detail::Buffer<double> wide;
        double* sums = nullptr;
        if constexpr (std::is_same_v<T, double>) {
            sums = out;
        } else {
            wide = detail::Buffer<double>(size());
            sums = wide.data();
        }
        Report report = sum(field, sums, detail::Executor(threads_, call.poll));
        if (field.single || scale != 1) {
            std::transform(sums, sums + size(), out,
                           [=](double s) { return static_cast<T>(scale * s); });
        }
        if (field.wanted != nullptr) {
            std::transform(out, out + size(), field.wanted, out,
                           [](T s, auto in) { return in != 0 ? s : T(0); });
        }
        return report;
    }

    detail::Domain domain_;
    Scheme scheme_;
    double rate_;
    int threads_;
    std::shared_ptr<const double> pair_weights_;
    std::shared_ptr<const detail::Problem> problem_;
};

}  // namespace nldiff
