// The operator  rate * sum over k of w[j, k] A(u_k - u_j).  With an uneven stencil A is linear, and
// the sum is of gains less losses,  w(j - k) u_k - w(k - j) u_j.
#pragma once

#include <variant>

#include "nldiff/domain.hpp"
#include "nldiff/pairwise.hpp"
#include "nldiff/schemes/evaluate.hpp"

namespace nldiff {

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
    /// Dirichlet values that are constant: one for all axes, or one for each. Calls then give no
    /// `exterior`, and a wide stencil costs no cells beyond the grid.
    std::vector<double> exterior = {};
};

/// What may change from one evaluation to the next.
struct Call {
    /// For Dirichlet values that are not constant: an array of extended_shape(), which is read only
    /// outside the domain.
    const double* exterior = nullptr;
    /// For a slab: the range of the whole field, over which RR and FFT spread their levels.
    std::optional<std::pair<double, double>> value_range = std::nullopt;
    /// Called about every 50 ms on the calling thread; it may throw to stop the evaluation.
    std::function<void()> poll = {};
};

/// Evaluations change nothing, so several threads may share one operator.
class Operator {
  public:
    /// Throws std::invalid_argument if the scheme cannot run this kernel with this A.
    Operator(const Grid& grid, const SpatialKernel& spatial,
             RangeKernel range = RangeKernel::linear(), const Options& options = {})
        : domain_(grid, options.boundary, options.slab, options.exterior),
          scheme_(options.scheme),
          rate_(options.rate),
          threads_(options.threads) {
        detail::require_valid(scheme_);
        if (rate_ != 0) detail::require_positive("rate", rate_);
        // Without shortcuts, p = 2 goes through the general power, as in the paper's Experiment 2.
        if (options.shortcuts && range.is_linear()) range = RangeKernel::linear();
        std::visit([&](const auto& kernel) { set_kernel(kernel, range, options.shortcuts); },
                   spatial);
    }

    /// out = the operator at u. The arrays hold input_size() and size() values, and do not overlap.
    template <class T>
    Report apply(const T* u, T* out, const Call& call = {}) const {
        return run(u, out, call, rate_, [&](const auto& field, double* sums, const auto& executor) {
            return detail::run_scheme(scheme_, *problem_, field, domain_.outflows(), sums,
                                      executor);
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

    /// out = J * u, the sum of w(j - k) u_k, exact to round-off, with the same boundary and mask.
    template <class T>
    void convolve(const T* u, T* out, const Call& call = {}) const {
        run(u, out, call, 1, [&](const auto& field, double* sums, const auto& executor) {
            detail::plain_convolution(*problem_, field, sums, executor);
            // As much weight comes in as goes out, since an uneven stencil's value here is 0.
            for (const detail::Outflow& outflow : domain_.outflows()) {
                detail::add_scaled(sums, outflow.value, outflow.weights.data(), size());
            }
            return Report();
        });
    }

    /// The largest sum of |w| over a cell's neighbours, itself left out. With an uneven stencil it
    /// is the larger of the sums over the jumps in and the jumps out.
    double largest_neighbour_mass() const {
        const std::optional<Stencil>& stencil = domain_.stencil();
        if (!stencil || (stencil->is_even() && stencil->is_non_negative())) {
            return largest_gain(*problem_, domain_.outflows());
        }
        const auto largest = [&](const Stencil& in, const Stencil& out) {
            return largest_gain(*problem_with(domain_.fit(in)), domain_.outflows_of(out));
        };
        const Stencil forth = stencil->magnitudes();
        const Stencil back = forth.reflected();
        const double gains = largest(forth, back);
        return forth.is_even() ? gains : std::max(gains, largest(back, forth));
    }

    /// Whether any two cells exchange at the same rate in both directions.
    bool is_even() const { return !domain_.stencil() || domain_.stencil()->is_even(); }

    /// Whether a stencil joins two cells by a negative weight. There is then no comparison
    /// principle.
    bool has_negative_jumps() const {
        return domain_.stencil() && domain_.stencil()->has_negative_jumps();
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
        masked.problem_ = masked.problem_with(problem_->convolution_kernel);
        return masked;
    }

    // The geometry, for bindings that evaluate Dirichlet data or weights on its cells.
    const detail::Domain& domain() const { return domain_; }

  private:
    void require_axes(std::size_t ndim) const {
        if (ndim == domain_.axes().size()) return;
        throw std::invalid_argument(detail::report(
            "the kernel has ", ndim, " axes, but the grid has ", domain_.axes().size()));
    }

    void set_kernel(const Stencil& stencil, const RangeKernel& range, bool shortcuts) {
        require_axes(stencil.ndim());
        detail::require_runnable(scheme_, stencil, range);
        Stencil fitted = domain_.set_stencil(detail::weights_under(scheme_, stencil),
                                             std::holds_alternative<RR>(scheme_),
                                             shortcuts && range.is_linear());
        problem_ = std::make_shared<detail::Problem>(std::move(fitted), std::vector<detail::Link>(),
                                                     range, shortcuts, domain_.is_closed());
    }

    void set_kernel(const Pairwise& kernel, const RangeKernel& range, bool shortcuts) {
        if (const RR* rr = std::get_if<RR>(&scheme_); rr != nullptr && rr->kernel_levels) {
            throw std::invalid_argument(
                "kernel_levels needs a stencil; round Pairwise's weights yourself");
        }
        if (std::holds_alternative<FFT>(scheme_) || std::holds_alternative<LowRank>(scheme_)) {
            throw std::invalid_argument(
                "FFT and LowRank need a convolution kernel, and Pairwise is none; use Ptw, RR or "
                "Auto");
        }
        std::vector<detail::Link> links;
        Index3 reach{};
        for (const auto& offset : kernel.offsets) {
            require_axes(offset.size());
            const Index3 d = detail::to_three_axes<Index>(offset, 0);
            for (int a = 0; a < 3; ++a) reach[a] = std::max(reach[a], std::abs(d[a]));
            links.push_back({d, 0, nullptr, false});
            links.push_back({{-d[0], -d[1], -d[2]}, 0, nullptr, true});
        }
        domain_.set_reach(reach);
        pair_weights_ = kernel.weights;
        for (Index k = 0; k < detail::ssize(links) && pair_weights_; ++k) {
            links[k].weights = pair_weights_.get() + k / 2 * domain_.extended().size();
        }
        problem_ = std::make_shared<detail::Problem>(std::nullopt, std::move(links), range,
                                                     shortcuts, domain_.is_closed());
    }

    // This operator's problem with another stencil, on the domain as it now is, with empty caches.
    std::shared_ptr<const detail::Problem> problem_with(std::optional<Stencil> stencil) const {
        return std::make_shared<detail::Problem>(std::move(stencil), problem_->links,
                                                 problem_->range, problem_->shortcuts,
                                                 domain_.is_closed());
    }

    // The largest weight that a cell gains from its neighbours, and from an omitted exterior.
    double largest_gain(const detail::Problem& problem,
                        const std::vector<detail::Outflow>& from_outside) const {
        const detail::FlushSubnormals mode;
        detail::Buffer<double> storage;
        const detail::Field ones = domain_.ones(storage);
        detail::Buffer<double> gains(size());
        detail::neighbour_mass(problem, ones, gains.data(), detail::Executor(threads_));
        double largest = 0;
        for (Index i = 0; i < gains.size(); ++i) {
            for (const detail::Outflow& part : from_outside) gains[i] += part.weights[i];
            if (ones.is_wanted(i)) largest = std::max(largest, gains[i]);
        }
        return largest;
    }

    // Resolves boundary and mask, has `sum` fill the results, and scales them into `out`.
    template <class T, class Sum>
    Report run(const T* u, T* out, const Call& call, double scale, const Sum& sum) const {
        static_assert(std::is_same_v<T, double> || std::is_same_v<T, float>);
        const detail::FlushSubnormals mode;
        detail::Scratch<double>::Loan extended(problem_->field_scratch);
        const detail::Executor executor(threads_, call.poll);
        detail::Field field = domain_.prepare(u, call.exterior, extended.buffer(), executor);
        if (call.value_range)
            field.agreed_range = {call.value_range->first, call.value_range->second};
        detail::Scratch<double>::Loan wide(problem_->sum_scratch);
        double* sums = nullptr;
        if constexpr (std::is_same_v<T, double>) {
            sums = out;
        } else {
            sums = wide.buffer().reserve(size());
        }
        Report report = sum(field, sums, executor);
        if (field.wanted == nullptr && !field.single && scale == 1) return report;
        executor.for_pass(size()).for_each_part(size(), [&](Index first, Index count) {
            const detail::Vec<double> factor(scale);
            double* part = sums + first;
            if (field.wanted == nullptr) {
                detail::map(part, count, [=](auto s) { return factor * s; }, part);
            } else {
                const auto scaled = [=](auto s, auto is_inside) {
                    return xsimd::select(is_inside, factor * s, detail::Vec<double>(0));
                };
                detail::map_masked(part, count, field.wanted + first, scaled, part);
            }
            if constexpr (!std::is_same_v<T, double>) std::copy_n(part, count, out + first);
        });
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
