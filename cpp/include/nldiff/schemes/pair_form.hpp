// The forms in which a pruned sum can take A: what each costs, and a bound on its error.
#pragma once

#include "nldiff/pairs/block_bounds.hpp"
#include "nldiff/pairs/ranks.hpp"
#include "nldiff/pairs/split.hpp"
#include "nldiff/pairs/tabulated.hpp"
#include "nldiff/schemes/flux_bounds.hpp"

namespace nldiff::detail {

class PairForm {
  public:
    using Table = std::optional<TabulatedRange>;

    // The exact form.
    PairForm(const Problem& problem, const Field& field) : problem_(&problem), field_(&field) {}

    // The cheapest form that may be accurate enough, for a sum of this many pairs.
    PairForm(const Problem& problem, const Field& field, double tol, double pairs)
        : problem_(&problem), field_(&field), form_(choose_form(tol, pairs)) {}

    bool is_exact() const { return form_ == Form::exact; }
    bool is_tabulated() const { return form_ == Form::tabulated; }

    // Whether A has a rough form too, for the outer ring.
    bool has_rough_form() const {
        return problem_->stencil().gaussian() &&
               (form_ == Form::split || form_ == Form::tabulated ||
                (form_ == Form::rounded && problem_->range.is_general_power()));
    }

    // Replaces values by the error of the rough flux from each to a cell that holds `own`.
    void rough_errors(const Table& table, double own, double* values, Index count) const {
        if (table) {
            const TabulatedRange::Rough rough{&*table};
            // The differences are taken first, so that an unused lane holds a difference of 0.
            std::transform(values, values + count, values, [=](double u) { return u - own; });
            map(values, count, [&](auto s) { return rough(s) - (*table)(s); }, values);
            return;
        }
        Buffer<double> exact(count);
        std::transform(values, values + count, exact.data(), [=](double u) { return u - own; });
        problem_->range.apply(exact.data(), count);
        rough_fluxes(*field_, problem_->range, own, values, count);
        add_scaled(values, -1.0, exact.data(), count);
    }

    // The cost of A, or of its table, for one value in double precision.
    double flux_cycles() const {
        return is_tabulated() ? cycles_per_pair() : problem_->range.cycles<double>();
    }

    const char* words() const {
        if (form_ == Form::exact) return "without those that carry next to no flux";
        return form_ == Form::tabulated ? "with a table of cubics for A" : "in single precision";
    }

    double cycles_per_pair() const { return cycles_per_pair(form_); }

    // `kept` and `inner` are the shares of the stencil's box that lie within the cut, and within
    // the outer ring.
    double sum_cycles(double kept, double busy, double inner = 1) const {
        const double per_cell = cost::pairs::reduced_per_cell + busy * cost::pairs::per_cell +
                                (form_ == Form::ranked ? cost::pairs::rank_per_cell : 0);
        const double outer = std::max(kept - inner * busy, 0.0);
        return pair_count(problem_->stencil(), *field_) *
                   ((kept - outer) * cycles_per_pair(form_) + outer * rough_cycles_per_pair()) +
               per_cell * cells();
    }

    // The cost of table(), and of the norms in rounding_bound().
    double setup_cycles() const {
        if (is_tabulated()) return TabulatedRange::setup_cycles(problem_->range);
        const bool needs_norms = form_ == Form::rounded || form_ == Form::split;
        return needs_norms ? cost::pairs::norms_per_cell * cells() : 0;
    }

    Table table() const {
        if (form_ != Form::tabulated) return std::nullopt;
        return TabulatedRange(problem_->range, field_->range.width());
    }

    // Replaces each s >= 0 by a bound on |A| up to s.
    RangeKernel::Batch envelope(const Table& table) const {
        if (table) return [&](double* values, Index count) { table->envelope(values, count); };
        if (problem_->range.is_power()) return batch_of(problem_->range);
        return [sigma = problem_->range.sigma()](double* values, Index count) {
            map(values, count, [=](auto s) { return xsimd::min(s, Vec<double>(sigma)); }, values);
        };
    }

    // Bounds the L1 error of the form.
    double rounding_bound(const Table& table, const BlockBounds& blocks,
                          const Executor& executor) const {
        if (form_ == Form::exact) return 0;
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const double weight = cells() * stencil.total();
        double gross = 0;
        for_each_index(whole(blocks.frame().blocks),
                       [&](const Index3& block) { gross += blocks.gross_flux(block); });
        if (table) return table->error(weight, gross);
        double values = 0;  // the error that comes from the values or their differences
        if (form_ == Form::ranked) {
            gross = std::min(gross, weight);
        } else {
            const FluxBounds norms(*problem_, *field_, offset(), executor);
            gross = std::min(gross, norms.gross_flux());
            values = form_ == Form::split ? split_underflow(stencil, *field_, range)
                                          : norms.of_rounded_values();
        }
        return values + FluxBounds::arithmetic_error(range, stencil) * gross +
               cells() * FluxBounds::underflow(range, stencil, field_->range.width());
    }

    void sum(const Table& table, const Pruning& pruning, double* out,
             const Executor& executor) const {
        const Stencil& stencil = problem_->stencil();
        const RangeKernel& range = problem_->range;
        const Rounding rounding{form_ == Form::rounded ? offset() : 0, &pruning};
        if (form_ == Form::split) {
            split_pair_sum(stencil, *field_, range, pruning, out, executor);
        } else if (form_ == Form::ranked) {
            ranked_pair_sum(stencil, *field_, pruning, out, executor);
        } else if (table) {
            const TabulatedRange::Rough rough{&*table};
            kernel_sum(stencil, *field_, PairKernel<double>::of(*table), rounding, out, executor,
                       PairKernel<double>::of(rough));
        } else if (form_ == Form::rounded && range.is_general_power()) {
            short_power_pair_sum(stencil, *field_, range, rounding, out, executor);
        } else if (form_ == Form::rounded || field_->single) {
            vector_pair_sum<float>(stencil, *field_, range, rounding, out, executor);
        } else {
            vector_pair_sum<double>(stencil, *field_, range, rounding, out, executor);
        }
    }

  private:
    enum class Form : std::uint8_t {
        exact,      // A and the precision are those of the exact sum
        rounded,    // the values are rounded to single precision
        split,      // the differences of the values are rounded to it
        ranked,     // the values are replaced by their ranks
        tabulated,  // a table stands for a user's function
    };

    double cells() const { return static_cast<double>(volume(field_->shape)); }
    double offset() const { return field_->range.nearest_to_zero(); }

    Form choose_form(double tol, double pairs) const {
        // Fluxes stay far from overflow and underflow in this range of widths.
        constexpr Interval single_widths{1e-6, 1e6};
        // The gross flux is seldom less than this many times the result.
        constexpr double least_cancellation = 2;
        const RangeKernel& range = problem_->range;
        const auto spans = [width = field_->range.width()](const Interval& widths) {
            return width >= widths.lo && width <= widths.hi;
        };
        if (!range.is_vectorised())
            return spans(TabulatedRange::widths) ? Form::tabulated : Form::exact;
        if (field_->single && !range.is_general_power()) return Form::exact;
        if (least_cancellation * FluxBounds::arithmetic_error(range, problem_->stencil()) > tol)
            return Form::exact;
        if (range.is_power() && range.exponent() == 0) {
            const double saved =
                pairs * (cycles_per_pair(Form::exact) - cycles_per_pair(Form::ranked));
            const bool repays =
                saved > cost::pairs::rank_setup + cost::pairs::rank_per_cell * cells();
            return repays && cells() <= most_ranked_cells ? Form::ranked : Form::exact;
        }
        if (!spans(single_widths)) return Form::exact;
        if (range.is_power() && range.exponent() < 1) return Form::split;
        // Single precision holds no power of a difference that is much smaller than the width.
        return range.is_power() && range.exponent() > PowerOf<float>::largest_exponent
                   ? Form::exact
                   : Form::rounded;
    }

    double rough_cycles_per_pair() const {
        if (is_tabulated()) return TabulatedRange::Rough::cycles / lanes<double>;
        // The ring reads two of the three parts of a split value.
        const double parts = form_ == Form::split ? cost::range::split_difference / 2 : 0;
        return (cost::range::rough_power + parts) / lanes<float>;
    }

    double cycles_per_pair(Form form) const {
        const RangeKernel& range = problem_->range;
        switch (form) {
            case Form::exact:
                return field_->single ? range.cycles<float>() : range.cycles<double>();
            case Form::rounded:
                return range.is_general_power() ? ShortPowerOf<false>::cycles / lanes<float>
                                                : range.cycles<float>();
            case Form::split: return split_cycles(range) / lanes<float>;
            case Form::ranked: return SignOfWhole::cycles / lanes<float>;
            case Form::tabulated: break;
        }
        return TabulatedRange::cycles / lanes<double>;
    }

    const Problem* problem_;
    const Field* field_;
    Form form_ = Form::exact;
};

}  // namespace nldiff::detail
