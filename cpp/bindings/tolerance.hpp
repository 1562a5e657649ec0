// The size of error that a step may make in one species.
//
// Everything is measured by differences of the field, so its units and offset make no difference.
#pragma once

#include <optional>
#include <vector>

#include "history.hpp"

namespace nldiff::bindings {

// What a tolerance must know of its species and of the system, as Species and System name it.
struct SpeciesFacts {
    double cells;
    double p;
    std::vector<double> exterior;  // the fixed Dirichlet values, in rising order
    bool levels_out;
    bool is_driven;
    // Whether the maximum principle keeps a non-negative field so.
    bool stays_non_negative;
    // Whether no season or other species can turn a decay round.
    bool decay_is_certain;
    // The relative round-off of the field, and the least normal number of its type.
    double round_off;
    double tiny;
    // No cell may err by more than this many rtol of the range.
    double cell_factor;
};

class Tolerance {
  public:
    Tolerance(double relative, std::optional<double> absolute, SpeciesFacts facts)
        : rtol(relative), atol(absolute), chatters(facts.p < 2), facts_(std::move(facts)) {
        // For A(s) = |s|^(p-2) s, the size goes as the time left to the power 1 / (2 - p).
        if (chatters) {
            cusp_share_ = std::max(std::pow(extinction_share, 1 / (2 - facts_.p)), decay_depth);
        }
    }

    double rtol;
    std::optional<double> atol;
    // Whether the exchange outweighs the reaction, so that steps chatter at a cusp.
    bool chatters;
    History history;
    Survey field;  // the present state

    // A new field, from each process's sums about the present mean; nothing unless it is finite.
    std::optional<Survey> join(const std::vector<SurveySums>& parts) const {
        SurveySums sums = parts.at(0);
        for (std::size_t k = 1; k < parts.size(); ++k) sums = join_surveys(sums, parts[k]);
        const Survey next = Survey::of(sums, field.mean, std::max(facts_.cells, 1.0));
        return next.is_finite() ? std::optional(next) : std::nullopt;
    }

    // The mean error that a step to this field may make; with `atol`, that near zero.
    double allowed(const Survey& next) const {
        if (atol) return std::max(*atol, facts_.tiny);
        double share = rtol / history.amplification;
        if (chatters) {
            share *= chatter_factor;
        } else if (history.turnover > free_turnover && !vanishes()) {
            share *= std::max(free_turnover / history.turnover, least_share);
        }
        double size = std::max(next.size(), history.span);
        // A long step can move a field by far more than is left of it.
        if (!vanishes()) {
            size = std::min(size, std::max(2 * next.magnitude(), least_remainder * size));
        }
        return share_of(size, share, next);
    }

    double allowed_in_cell(const Survey& next) const {
        if (atol) return allowed(next);
        const double moved =
            std::max(std::abs(next.high - field.high), std::abs(next.low - field.low));
        const double scale =
            std::max({next.range(), field.range(), moved, next.movement, history.span});
        return share_of(scale, rtol, next);
    }

    // About the mean error that the next step may make, before its movement is known.
    double forecast() const {
        const std::vector<double>& outside = facts_.exterior;
        const double spread = outside.empty() ? field.range()
                                              : std::max(field.high, outside.back()) -
                                                    std::min(field.low, outside.front());
        const double share = field.low == field.high ? flat_forecast_share : forecast_share;
        Survey next = field;
        // The last step may have moved the field by far more than is left of it.
        next.deviation = std::max(std::min(field.deviation, spread), share * spread);
        next.movement = 0;
        return allowed(next);
    }

    // The error of a step in units of the tolerance, or NaN. With `atol` its estimate is judged
    // cell by cell elsewhere. A `clipped` step has had its negative values cut off.
    double error(const Survey& next, bool clipped) const {
        if (!std::isfinite(next.error)) return std::numeric_limits<double>::quiet_NaN();
        const double in_cell = allowed_in_cell(next);
        double found = 0;
        if (!atol) {
            found = std::max(next.error / allowed(next),
                             next.largest_error / (facts_.cell_factor * in_cell));
        }
        if (clipped) return std::max(found, -next.low / in_cell);
        // The maximum principle shows an error that the estimate can miss.
        if (facts_.stays_non_negative && field.low >= -in_cell) {
            return std::max(found, (std::min(field.low, 0.0) - next.low) / in_cell);
        }
        return found;
    }

    // The error of a series, in units of the tolerance. It tells only if the field has decayed.
    double truncation_error(const Survey& next, double truncation, int order) const {
        if (atol || vanishes() || next.magnitude() >= field.magnitude()) return 0;
        // The new field is the small sum of the old one and its change.
        truncation = std::max(truncation, cancellation * round_off(next));
        const double decay = field.magnitude() / std::max(next.magnitude(), facts_.tiny);
        const double limit = std::max(rtol * field.magnitude() / truncation, least_decay);
        // The controller expects a power of dt, and the e-folds are about proportional to dt.
        return decay > limit ? decay / limit : std::pow(std::log(decay) / std::log(limit), order);
    }

    // The range that steps within the tolerance leave in a field that should be flat.
    double chatter() const {
        const double least = std::max(least_scale(), cusp_share_ * history.peak);
        return std::max(atol ? 4 * *atol : facts_.cell_factor * rtol * least, 4 * round_off(field));
    }

    // The size below which the field is not followed in relative terms.
    double least_scale() const {
        double least = vanishes() ? decay_depth * history.peak : 0;
        // A forcing that pulls the field apart keeps it alive, whatever its size once was.
        if (chatters && !(facts_.is_driven && history.reach != 0)) {
            least = std::max(least, cusp_share_ * history.peak);
        }
        return std::max(least, cusp_share_ * history.reach);
    }

    // Takes note of a step of `dt` to time `t`, on the way to the frame at `target`. The forcing
    // will not change much for the time `quiet`.
    void accept(Survey next, bool clipped, double t, double dt, double target, double quiet) {
        if (clipped) {
            next.low = 0;
            next.high = std::max(next.high, 0.0);
        }
        history.follow_level(next.mean - field.mean, dt);
        const double size = std::max(next.size(), history.span);
        history.peak = std::min(std::max(history.peak, size), largest_remembered);
        if (size > std::max(least_scale(), round_off(next) / rtol)) {
            history.turnover += next.movement / size;
        }
        forecast_decay(next, size, dt, std::min(target - t, quiet), t);
        if (chatters) take_pace(next, t, target);
        field = next;
    }

  private:
    // Errors add up over growth, decay and cycles. Once the field has changed by this many times
    // its own size, the tolerance tightens in proportion.
    static constexpr double free_turnover = 3;
    // It tightens down to this share of rtol.
    static constexpr double least_share = 0.03;
    // A decay to zero underflows within this many e-folds.
    static constexpr double underflow_efolds = 750;
    // A decay to another value is lost in its round-off within this many.
    static constexpr double round_off_efolds = 50;
    // What is left after a step counts as at least this share of its movement.
    static constexpr double least_remainder = 1e-3;
    // Steps below this share of the time are closing in on an end in finite time.
    static constexpr double collapse = 1e-10;
    // At a cusp a field ends in finite time. It is followed until this share of that time is left.
    static constexpr double extinction_share = 0.1;
    // Chatter does not add up from step to step, so at a cusp a step may err by this factor more.
    static constexpr double chatter_factor = 2;
    // A field at a cusp will be flat at the next frame if that is this many e-folds away.
    static constexpr double flat_efolds = 100;
    // So it will if the frame is this many times as far as the end that its pace implies.
    static constexpr double flat_lifetimes = 30;
    // The path of such a field may err by this factor more.
    static constexpr double loose_factor = 100;
    // That loosens its tolerance no further than to this.
    static constexpr double loosest_rtol = 0.01;
    // Before a step, a field's size is taken to be at least this share of its range, Dirichlet
    // values included.
    static constexpr double forecast_share = 0.01;
    // A flat field has no other size, and takes this share.
    static constexpr double flat_forecast_share = 0.2;
    // A series is good for a step that shrinks the field by this factor at least.
    static constexpr double least_decay = 10;
    // Its sum errs by this many times the round-off of the field.
    static constexpr double cancellation = 4;

    bool vanishes() const { return history.vanishes != 0; }

    double round_off(const Survey& next) const {
        return std::max(facts_.round_off * std::max(next.magnitude(), field.magnitude()),
                        facts_.tiny);
    }

    double share_of(double scale, double share, const Survey& next) const {
        const double error = std::max(share * std::max(scale, least_scale()), round_off(next));
        if (history.goes_flat == 0) return error;
        return std::max(error, std::min(loose_factor * share, loosest_rtol) * history.marked_size);
    }

    // The e-folds by which the field has shrunk: its range, or if it is flat, its level.
    double efolds_of_decay(const Survey& next) const {
        const bool is_flat = next.range() < next.movement;
        const double before = is_flat ? field.magnitude() : field.range();
        const double after = is_flat ? next.magnitude() : next.range();
        return before > after && after > 0 ? std::log(before / after) : 0;
    }

    // Tells whether a decay is certain to run to its end within the time `left`.
    void forecast_decay(const Survey& next, double size, double dt, double left, double t) {
        const double efolds = efolds_of_decay(next);
        const double rate = std::min(efolds / dt, largest_remembered);
        // A decay that turns round changes its rate on the way.
        const bool is_certain =
            history.decays_steadily(rate, size) || facts_.decay_is_certain || dt < collapse * t;
        const bool nears_zero = next.magnitude() < next.size() / rtol;
        if (size >= decay_depth * history.peak) {
            history.vanishes = 0;
        } else if ((is_certain || vanishes()) &&
                   rate * left > (nears_zero ? underflow_efolds : round_off_efolds)) {
            history.vanishes = slow_steps;
        } else if (vanishes()) {
            // A step of many e-folds understates the rate, and chatter has none.
            const bool is_slow = 0 < efolds && efolds < 1 && next.movement > round_off(next);
            history.vanishes = is_slow ? history.vanishes - 1 : slow_steps;
        }
    }

    void take_pace(const Survey& next, double t, double target) {
        double size = next.deviation;
        for (const double value : facts_.exterior) size += std::abs(next.mean - value);
        const bool pulled = facts_.is_driven && (history.reach != 0 || history.amplification > 1);
        const double needed = std::min(flat_efolds, flat_lifetimes / (2 - facts_.p));
        const bool soon = history.efolds_until(t, target) > needed && facts_.levels_out && !pulled;
        history.take_pace(size, t, soon);
    }

    SpeciesFacts facts_;
    double cusp_share_ = 0;
};

}  // namespace nldiff::bindings
