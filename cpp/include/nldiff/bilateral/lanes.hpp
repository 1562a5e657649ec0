// Rows of cells as the pair sum stores them.
//
// A row is cut into as many stretches as a vector has lanes, and each lane takes one. Neighbours
// are then whole, aligned vectors, and the same transposition separates interleaved channels.
#pragma once

#include "nldiff/bilateral/pruning.hpp"
#include "nldiff/bilateral/run_sweep.hpp"
#include "nldiff/convolve/transpose.hpp"
#include "nldiff/detail/costs.hpp"

namespace nldiff::detail {

inline constexpr Index vector_bytes = sizeof(Vec<float>);

struct LaneRow {
    std::byte* cells;  // the first one after the margin
    Index stretch;     // cells in a lane
    Index margin;      // further cells on either side, which repeat those of the next lanes
    // Scratch space, each with room for the planes of a row and its margins.
    std::byte* line;
    std::byte* vectors;
};

// The kind of number that the sums are made in, and the loops that depend on it.
class LaneFormat {
  public:
    explicit LaneFormat(const FilterJob& job)
        : job_(&job), layout_{job.guides(), job.values(), job.planes()} {}
    LaneFormat(const LaneFormat&) = delete;
    LaneFormat& operator=(const LaneFormat&) = delete;
    virtual ~LaneFormat() = default;

    const CellLayout& layout() const { return layout_; }
    Index lane_count() const { return lanes_; }
    const PairErrors& errors() const { return errors_; }
    double pair_cycles() const { return pair_cycles_; }

    // Whether the neighbours of each sweep must lie side by side, as for RunSweep.
    bool sweeps_runs() const { return sweeps_runs_; }

    // Reads the planes of `source`, which may be empty, and clears the sums.
    virtual void load_row(const LaneRow& row, const Segment& source) const = 0;
    // Writes the results of `target`, which begins `skipped` cells into the row.
    virtual void finish_row(const LaneRow& row, const Segment& target, Index skipped) const = 0;

    void sweep(const LaneRow& row, const Neighbour* neighbours, Index count) const {
        sweep_(row, neighbours, count);
    }

  protected:
    // The loop for the image's channels if they are among `fixed`, or else that for any layout.
    template <class Bell, int... fixed>
    auto loop_for() const {
        auto loop = &RowSweep<Bell, 0>::run;
        const Index channels = job_->guides_itself() ? job_->values() : 0;
        ((loop = channels == fixed ? &RowSweep<Bell, fixed>::run : loop), ...);
        return loop;
    }

    template <class Bell, class Loop>
    void use(const Bell& bell, Loop loop, const PairErrors& errors,
             const cost::bilateral::Pair& costs) {
        using T = typename Bell::Number;
        sweep_ = [=, layout = layout_](const LaneRow& row, const Neighbour* to, Index count) {
            loop(bell, layout, reinterpret_cast<T*>(row.cells), row.stretch, to, count);
        };
        lanes_ = lanes<T>;
        errors_ = errors;
        const auto planes = static_cast<double>(layout_.guides + 2 * layout_.values);
        pair_cycles_ = (costs.bell + costs.per_plane * planes) / lanes<T>;
    }

    // The planes of a row and its margins, one cell after another.
    template <class T>
    T* read_line(const LaneRow& row, const Segment& source, T missing) const {
        const Index planes = layout_.planes;
        T* const line = reinterpret_cast<T*>(row.line);
        std::fill_n(line, row.margin * planes, missing);
        if (source.count > 0) job_->read(source, line + row.margin * planes);
        std::fill(line + (row.margin + source.count) * planes,
                  line + (lanes<T> * row.stretch + 2 * row.margin) * planes, missing);
        return line;
    }

    // Adds the sums of the margins to the cells that they repeat, which may be margins too.
    template <class T>
    void fold_margins(const LaneRow& row) const {
        constexpr Index n = lanes<T>;
        const Index step = layout_.vectors() * n;
        std::array<T, n> numbers{};
        std::iota(numbers.begin(), numbers.end(), T(0));
        for (const Index side : {-1, 1}) {
            const auto is_beyond = load(numbers.data()) == Vec<T>(side < 0 ? n - 1 : 0);
            for (Index k = row.margin; k > 0; --k) {
                T* from = reinterpret_cast<T*>(row.cells);
                from += (side < 0 ? -k : row.stretch - 1 + k) * step;
                T* to = from - side * row.stretch * step;
                for (Index i = layout_.planes * n; i < step; i += n) {
                    const auto shifted = xsimd::select(is_beyond, Vec<T>(0), load(from + i - side));
                    store(to + i, load(to + i) + shifted);
                }
            }
        }
    }

    const FilterJob* job_;
    CellLayout layout_;
    bool sweeps_runs_ = false;

  private:
    std::function<void(const LaneRow&, const Neighbour*, Index)> sweep_;
    Index lanes_ = 1;
    PairErrors errors_;
    double pair_cycles_ = 0;
};

// Lane l of vector i is line[l * pitch + i], for i < count. The blocks go from last to first, so
// that what the last one writes beyond its stretch of the line is overwritten.
template <bool to_lanes, class T>
void transpose_line(T* line, Index pitch, Index count, T* vectors) {
    constexpr Index n = lanes<T>;
    for (Index x = round_up(count, n) - n; x >= 0; x -= n) {
        std::array<Vec<T>, n> block;
        const auto in_line = [&](Index l) { return line + l * pitch + x; };
        const auto in_vectors = [&](Index l) { return vectors + (x + l) * n; };
        NLDIFF_UNROLL
        for (Index l = 0; l < n; ++l) block[l] = load(to_lanes ? in_line(l) : in_vectors(l));
        transpose<T>(block);
        NLDIFF_UNROLL
        for (Index l = 0; l < n; ++l) store(to_lanes ? in_vectors(l) : in_line(l), block[l]);
    }
}

template <class T>
class FloatFormat final : public LaneFormat {
  public:
    // Takes the quickest bell whose error is within `most_error`, in units of the allowed error.
    NLDIFF_COLD FloatFormat(const FilterJob& job, double most_error)
        : LaneFormat(job), scales_(job.planes()), offsets_(job.planes()) {
        const double sigma = job.sigma_range();
        if constexpr (std::is_same_v<T, double>) {
            take(ExactBell<T>(sigma), loop_for<ExactBell<T>, 1>(), {}, cost::bilateral::exact_pair);
        } else if (QuickBell<2>::error * job.deviation() <= most_error) {
            take_quick(QuickBell<2>(sigma));
        } else {
            take_quick(QuickBell<3>(sigma));
        }
    }

    void load_row(const LaneRow& row, const Segment& source) const override {
        const CellLayout layout = layout_;
        const Index planes = layout.planes;
        const Index cells = row.stretch + 2 * row.margin;
        T* const vectors = reinterpret_cast<T*>(row.vectors);
        transpose_line<true>(read_line(row, source, absent<T>), row.stretch * planes,
                             cells * planes, vectors);
        // A missing cell is far from all others in its first plane, and finite in the rest.
        const Index step = layout.vectors() * n;
        T* const first = reinterpret_cast<T*>(row.cells) - row.margin * step;
        const V far(far_);
        for (Index p = 0; p < planes; ++p) {
            const V offset(offsets_[p]);
            const V scale(scales_[p]);
            const T* from = vectors + p * n;
            const Index sum = p < layout.values ? planes + p : layout.norm();
            for (T* cell = first; cell < first + cells * step; cell += step, from += planes * n) {
                const V value = (load(from) - offset) * scale;
                const auto is_there = xsimd::abs(value) < far;
                store(cell, xsimd::select(is_there, p > 0 ? load(cell) : value, far));
                store(cell + (p > 0 ? p : layout.norm()) * n,
                      p > 0 ? xsimd::select(is_there, value, V(0)) : V(0));
                store(cell + sum * n, V(0));
            }
        }
    }

    void finish_row(const LaneRow& row, const Segment& target, Index skipped) const override {
        fold_margins<T>(row);
        const CellLayout layout = layout_;
        const Index step = layout.vectors() * n;
        const T* const first = reinterpret_cast<T*>(row.cells);
        const T* const end = first + row.stretch * step;
        T* const vectors = reinterpret_cast<T*>(row.vectors);
        const V unit(unit_);
        const bool sums_values = sweeps_runs_;
        for (Index c = 0; c < layout.values; ++c) {
            const V scale(scales_[layout.first_value() + c]);
            T* to = vectors + c * n;
            for (const T* cell = first; cell < end; cell += step, to += layout.values * n) {
                const V norm = load(cell + layout.norm() * n);
                V sum = load(cell + (layout.planes + c) * n);
                if (sums_values)
                    sum = xsimd::select(load(cell) < V(far_),
                                        xsimd::fnma(norm, load(cell + c * n), sum), V(0));
                store(to, sum / ((unit + norm) * scale));
            }
        }
        T* const line = reinterpret_cast<T*>(row.line);
        const Index count = row.stretch * layout.values;
        transpose_line<false>(line, count, count, vectors);
        job_->write(target, line + skipped * layout.values);
    }

  private:
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;

    static constexpr Index least_run_radius = 9;  // Shorter runs lose too much at their ends.
    // The round-off of sums of values may take this share of the allowed error.
    static constexpr double run_round_off = 0.015;

    template <class Bell>
    NLDIFF_COLD void take_quick(const Bell& bell) {
        const FilterJob& job = *job_;
        // A sum is rounded about once for every two neighbours, and so is the norm.
        const double round_off = 2 * single_round_off * summation_roundings(job.window() / 2);
        sweeps_runs_ =
            job.guides_itself() && job.values() == RunSweep<Bell>::channels &&
            job.radius()[2] >= least_run_radius &&
            round_off * job.guide_range().width() <= run_round_off * job.allowed_error(0);
        take(bell, sweeps_runs_ ? &RunSweep<Bell>::run : loop_for<Bell, 1, 3>(), {Bell::error, 0},
             sweeps_runs_ ? cost::bilateral::run_pair : cost::bilateral::float_pair);
    }

    template <class Bell, class Loop>
    NLDIFF_COLD void take(const Bell& bell, Loop loop, const PairErrors& errors,
                          const cost::bilateral::Pair& costs) {
        use(bell, loop, errors, costs);
        unit_ = Bell::unit;
        far_ = Bell::far;
        for (Index p = 0; p < layout_.planes; ++p) {
            // Scaling rounds, and would lose small differences beside a large offset.
            const bool scaled = p < layout_.guides && bell.scale() != 1;
            scales_[p] = static_cast<T>(scaled ? bell.scale() : 1);
            offsets_[p] = static_cast<T>(scaled ? job_->range(p).nearest_to_zero() : 0);
        }
    }

    T unit_ = 1;
    T far_ = 0;
    std::vector<T> scales_;
    std::vector<T> offsets_;
};

}  // namespace nldiff::detail
