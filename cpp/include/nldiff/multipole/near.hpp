// The exact sum over the pairs of cells in leaves whose values lie too near for a polynomial.
#pragma once

#include "nldiff/detail/rough_power.hpp"
#include "nldiff/low_rank/table.hpp"
#include "nldiff/multipole/pairing.hpp"

namespace nldiff::detail::multipole {

// The sums at the cells of a few leaves.
template <class T>
struct NearSums {
    std::vector<std::pair<Index, Index>> leaves;  // each with the start of its sums
    Buffer<T> sums;

    void add_to(const Bins& bins, T* all) const {
        for (const auto& [leaf, start] : leaves)
            add_scaled(all + bins[leaf].first, T(1), &sums[start], bins[leaf].count);
    }
};

// Sums a few pairs of leaves. A leaf is cut into blocks of one vector, and two blocks meet if they
// are within reach along z. Sums are in units of the kernel's peak and the flux's scale.
template <class T>
class NearSum {
  public:
    NearSum(const Gridding& gridding, const RangeKernel& range, double flux_scale, const Bins& bins)
        : gridding_(&gridding), range_(&range), flux_scale_(flux_scale), bins_(&bins) {}

    NearSums<T> run(const BinPair* pairs, Index count, const Executor& executor) && {
        copy_leaves(pairs, count);
        if (std::is_same_v<T, float> && range_->is_power() && range_->is_vectorised()) {
            power_.emplace(range_->exponent());
            for (Buffer<T>& part : parts_) part = Buffer<T>(values_.size());
        }
        const Index batch = range_->is_vectorised() ? cached_batch : called_batch;
        fluxes_ = Buffer<T>(batch);
        differences_ = Buffer<double>(batch);
        for (Index i = 0; i < count; ++i) add(pairs[i], executor);
        flush();
        return {std::move(leaves_), std::move(sums_)};
    }

  private:
    static constexpr Index block = lanes<T>;
    // Differences go through A in batches that stay in the cache, or that repay a user's call.
    static constexpr Index cached_batch = 2048;
    static constexpr Index called_batch = 16384;

    // The block at `own` meets those in [first, last). Their fluxes are multiplied by `factor`.
    struct Run {
        Index own;
        Index first;
        Index last;
        T factor;
    };

    // Positions are scaled so that a weight is 2 to the power of minus the squared distance.
    void copy_leaves(const BinPair* pairs, Index count) {
        constexpr T out_of_reach = 100;
        for (Index i = 0; i < count; ++i)
            leaves_.insert(leaves_.end(), {{pairs[i].a, 0}, {pairs[i].b, 0}});
        std::sort(leaves_.begin(), leaves_.end());
        leaves_.erase(std::unique(leaves_.begin(), leaves_.end()), leaves_.end());
        Index size = 0;
        for (auto& [leaf, start] : leaves_)
            start = std::exchange(size, size + round_up((*bins_)[leaf].count, block));
        values_ = Buffer<double>(size);
        sums_ = Buffer<T>(size, 0);
        std::array<T, 3> unit{};
        for (int a = 0; a < 3; ++a) {
            positions_[a] = Buffer<T>(size, 0);
            const double sigma = gridding_->sigma(a);
            unit[a] =
                sigma > 0 ? static_cast<T>(std::sqrt(0.5 / std::log(2.0)) / sigma) : out_of_reach;
        }
        const Places places = bins_->places();
        for (const auto& [leaf, start] : leaves_) {
            const Bin& bin = (*bins_)[leaf];
            const Place* cells = bins_->cells() + bin.first;
            const auto copy = [&, first = start, size = bin.count](int a, const auto& coordinate) {
                std::transform(
                    cells, cells + size, &positions_[a][first], [&, scale = unit[a]](Place p) {
                        return scale * static_cast<T>(static_cast<std::int32_t>(coordinate(p)));
                    });
            };
            copy(0, [=](Place p) { return places.z(p); });
            copy(1, [=](Place p) { return places.y(p); });
            copy(2, [=](Place p) { return places.x(p); });
            std::copy_n(bins_->values() + bin.first, bin.count, &values_[start]);
            for (Index i = bin.count; i % block != 0; ++i) {
                values_[start + i] = bin.range.lo;
                positions_[2][start + i] = -out_of_reach;
            }
        }
    }

    Index start_of(Index leaf) const {
        return std::lower_bound(leaves_.begin(), leaves_.end(), std::pair<Index, Index>{leaf, 0})
            ->second;
    }

    // The largest difference between two leaves.
    double span_of(BinPair pair) const {
        return (*bins_)[pair.b].range.hi - (*bins_)[pair.a].range.lo;
    }

    // Whether two floats for each value will do. They resolve a small share of the span, which
    // is all the digits of most leaves. In the others that matters only at a steep cusp.
    bool fits_single(BinPair pair) const {
        constexpr double resolution = 0x1p-48;
        constexpr double least_exponent = 0.15;
        const double span = span_of(pair);
        const bool is_exact = epsilon * std::abs(base_of(pair)) >= resolution * span;
        return span > Bin::narrowest && (is_exact || range_->exponent() >= least_exponent);
    }

    double base_of(BinPair pair) const {
        return Interval{(*bins_)[pair.a].range.lo, (*bins_)[pair.b].range.hi}.nearest_to_zero();
    }

    // Writes a leaf's values less the base as two floats, in a `unit` that is a power of two.
    void split_values(Index leaf, double base, double unit) {
        const Index start = start_of(leaf);
        const double scale = 1 / unit;
        const double* NLDIFF_RESTRICT values = &values_[start];
        T* NLDIFF_RESTRICT high = &parts_[0][start];
        T* NLDIFF_RESTRICT low = &parts_[1][start];
        for (Index i = 0; i < round_up((*bins_)[leaf].count, block); ++i) {
            const double value = (values[i] - base) * scale;
            high[i] = static_cast<T>(value);
            low[i] = static_cast<T>(value - double{high[i]});
        }
    }

    void add(BinPair pair, const Executor& executor) {
        const Index reach = gridding_->reach(0);
        const Bin& a = (*bins_)[pair.a];
        const Bin& b = (*bins_)[pair.b];
        const Index start_a = start_of(pair.a);
        const Index start_b = start_of(pair.b);
        T factor = 1;
        const DampedPower* power = power_ && fits_single(pair) ? &*power_ : nullptr;
        if (power != nullptr) {
            const double unit = std::ldexp(1.0, 1 + std::ilogb(span_of(pair)));
            split_values(pair.a, base_of(pair), unit);
            if (pair.b != pair.a) split_values(pair.b, base_of(pair), unit);
            factor = static_cast<T>(std::pow(unit, range_->exponent()) / flux_scale_);
        }
        const auto z = [&](const Bin& bin, Index i) {
            return bins_->places().z(bins_->cells()[bin.first + std::min(i, bin.count - 1)]);
        };
        Pacer pacer(executor);
        Index first = 0;
        Index last = 0;
        for (Index i = 0; i < a.count; i += block) {
            while (first < b.count && z(b, first + block - 1) < z(a, i) - reach) first += block;
            while (last < b.count && z(b, last) <= z(a, i + block - 1) + reach) last += block;
            const Run run{start_a + i, start_b + (pair.a == pair.b ? i : first), start_b + last,
                          factor};
            power != nullptr ? add_powers(run, *power) : add_to_batch(run);
            pacer.add((last - first) * block);
        }
    }

    void add_powers([[maybe_unused]] const Run& run, [[maybe_unused]] const DampedPower& a) {
        if constexpr (std::is_same_v<T, float>) {
            const T* high = parts_[0].data();
            const T* low = parts_[1].data();
            exchange(run, [&, own = run.own, power = a](Index i, Index j,
                                                        const Vec<T>& halvings) NLDIFF_INLINE {
                return power((load(high + j) - high[own + i]) + (load(low + j) - low[own + i]),
                             halvings);
            });
        }
    }

    // Differences are taken before rounding, so that the nearest values keep their order.
    void add_to_batch(Run run) {
        for (const Index last = run.last; run.first < last; run.first = run.last) {
            if (filled_ == fluxes_.size()) flush();
            run.last = std::min(last, run.first + (fluxes_.size() - filled_) / block);
            runs_.push_back(run);
            for (Index j = run.first; j < run.last; j += block) {
                for (Index i = 0; i < block; ++i, filled_ += block) {
                    map(
                        &differences_[filled_], block,
                        [own = values_[run.own + i]](auto other) { return other - own; },
                        &values_[j]);
                }
            }
        }
    }

    void flush() {
        if (filled_ == 0) return;
        range_->apply(differences_.data(), filled_);
        std::transform(
            differences_.data(), differences_.data() + filled_, fluxes_.data(),
            [unit = 1 / flux_scale_](double flux) { return static_cast<T>(flux * unit); });
        const T* fluxes = fluxes_.data();
        for (const Run& run : runs_) {
            exchange(
                run, [&, bell = bell_](Index i, Index j, const Vec<T>& halvings) NLDIFF_INLINE {
                    return bell.halvings(halvings) * load(fluxes + (j - run.first + i) * block);
                });
            fluxes += (run.last - run.first) * block;
        }
        runs_.clear();
        filled_ = 0;
    }

    // flux(i, j, halvings) is the weighted flux from the block at j to cell i of the run's own.
    template <class Flux>
    void exchange(const Run run, const Flux flux) {
        const T* z = positions_[0].data();
        const T* y = positions_[1].data();
        const T* x = positions_[2].data();
        const bool has_y = bins_->places().has_y();
        T* sums = sums_.data();
        std::array<Vec<T>, block> gains = zero_vectors<T, block>();
        for (Index j = run.first; j < run.last; j += block) {
            const Vec<T> other_z = load(z + j);
            const Vec<T> other_x = load(x + j);
            Vec<T> loss(0);
            for (Index i = 0; i < block; ++i) {
                const Vec<T> dz = other_z - z[run.own + i];
                const Vec<T> dx = other_x - x[run.own + i];
                Vec<T> square = xsimd::fma(dz, dz, dx * dx);
                if (has_y) {
                    const Vec<T> dy = load(y + j) - y[run.own + i];
                    square = xsimd::fma(dy, dy, square);
                }
                const Vec<T> weighted = flux(i, j, square);
                gains[i] += weighted;
                loss += weighted;
            }
            // A block that meets itself has each pair twice, so its gains are all of its sums.
            if (j != run.own)
                store(sums + j, xsimd::fnma(loss, Vec<T>(run.factor), load(sums + j)));
        }
        store(sums + run.own,
              xsimd::fma(lane_sums(gains), Vec<T>(run.factor), load(sums + run.own)));
    }

    const Gridding* gridding_;
    const RangeKernel* range_;
    double flux_scale_;
    const Bins* bins_;
    std::optional<DampedPower> power_;  // if A may be taken in single precision
    BellOf<T> bell_{1};
    std::vector<std::pair<Index, Index>> leaves_;  // each with its start in the arrays below
    Buffer<double> values_;
    std::array<Buffer<T>, 2> parts_;  // of the values, for `power_`
    std::array<Buffer<T>, 3> positions_;
    Buffer<T> sums_;
    std::vector<Run> runs_;  // in the batch
    Index filled_ = 0;
    Buffer<double> differences_;
    Buffer<T> fluxes_;
};

}  // namespace nldiff::detail::multipole
