// The exact sum over the pairs of cells in leaves whose values lie too near for a polynomial.
#pragma once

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
        in_single_ = std::is_same_v<T, float> && range_->is_power() && range_->is_vectorised() &&
                     std::all_of(pairs, pairs + count, [&](BinPair p) { return fits_single(p); });
        const Index batch = range_->is_vectorised() ? cached_batch : called_batch;
        fluxes_ = Buffer<T>(batch);
        if (!in_single_) differences_ = Buffer<double>(batch);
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

    // A power may be taken of differences that are scaled to their span and rounded, unless one
    // with a flux that matters would underflow.
    bool fits_single(BinPair pair) const {
        constexpr double least_exponent = 0.2;
        constexpr double least_value = 1e-20;  // of the span
        const double span = span_of(pair);
        const Interval both{(*bins_)[pair.a].range.lo, (*bins_)[pair.b].range.hi};
        return span > Bin::narrowest && (range_->exponent() >= least_exponent ||
                                         std::abs(both.nearest_to_zero()) >= least_value * span);
    }

    void add(BinPair pair, const Executor& executor) {
        const Index reach = gridding_->reach(0);
        const Bin& a = (*bins_)[pair.a];
        const Bin& b = (*bins_)[pair.b];
        const Index start_a = start_of(pair.a);
        const Index start_b = start_of(pair.b);
        const double scale = in_single_ ? 1 / span_of(pair) : 1;
        const auto factor = static_cast<T>(in_single_ ? (*range_)(span_of(pair)) / flux_scale_ : 1);
        const auto z = [&](const Bin& bin, Index i) {
            return bins_->places().z(bins_->cells()[bin.first + std::min(i, bin.count - 1)]);
        };
        Index first = 0;
        Index last = 0;
        for (Index i = 0; i < a.count; i += block) {
            while (first < b.count && z(b, first + block - 1) < z(a, i) - reach) first += block;
            while (last < b.count && z(b, last) <= z(a, i + block - 1) + reach) last += block;
            for (Index j = pair.a == pair.b ? i : first; j < last;) {
                if (filled_ == fluxes_.size()) {
                    executor.checkpoint();
                    flush();
                }
                const Index end = std::min(last, j + (fluxes_.size() - filled_) / block);
                runs_.push_back({start_a + i, start_b + j, start_b + end, factor});
                if (in_single_) {
                    subtract(runs_.back(), scale, &fluxes_[filled_]);
                } else {
                    subtract(runs_.back(), scale, &differences_[filled_]);
                }
                filled_ += (end - j) * block;
                j = end;
            }
        }
    }

    // Differences are taken before rounding, so that the nearest values keep their order.
    template <class Out>
    void subtract(const Run& run, double scale, Out* out) const {
        std::array<double, block> own{};
        std::copy_n(&values_[run.own], block, own.begin());
        for (Index j = run.first; j < run.last; j += block) {
            std::array<double, block> other{};
            std::copy_n(&values_[j], block, other.begin());
            for (Index i = 0; i < block; ++i, out += block) {
                NLDIFF_UNROLL
                for (Index l = 0; l < block; ++l)
                    out[l] = static_cast<Out>((other[l] - own[i]) * scale);
            }
        }
    }

    void flush() {
        T* fluxes = fluxes_.data();
        if (in_single_) {
            if constexpr (std::is_same_v<T, float>)
                range_->visit<float>([&](const auto& a) { map(fluxes, filled_, a, fluxes); });
        } else {
            range_->apply(differences_.data(), filled_);
            std::transform(
                differences_.data(), differences_.data() + filled_, fluxes,
                [unit = 1 / flux_scale_](double flux) { return static_cast<T>(flux * unit); });
        }
        for (const Run& run : runs_) {
            bins_->places().has_y() ? exchange<true>(run, fluxes) : exchange<false>(run, fluxes);
            fluxes += (run.last - run.first) * block;
        }
        runs_.clear();
        filled_ = 0;
    }

    template <bool has_y>
    void exchange(const Run run, const T* fluxes) {
        const T* z = positions_[0].data();
        const T* y = positions_[1].data();
        const T* x = positions_[2].data();
        T* sums = sums_.data();
        const BellOf<T> bell = bell_;
        std::array<Vec<T>, block> gains;
        gains.fill(Vec<T>(0));
        for (Index j = run.first; j < run.last; j += block) {
            // A block that meets itself has each pair twice.
            const Vec<T> factor(j == run.own ? run.factor / 2 : run.factor);
            const Vec<T> other_z = load(z + j);
            const Vec<T> other_y = load(y + j);
            const Vec<T> other_x = load(x + j);
            Vec<T> loss(0);
            NLDIFF_UNROLL
            for (Index i = 0; i < block; ++i, fluxes += block) {
                const Vec<T> dz = other_z - z[run.own + i];
                const Vec<T> dx = other_x - x[run.own + i];
                Vec<T> square = xsimd::fma(dz, dz, dx * dx);
                if constexpr (has_y) {
                    const Vec<T> dy = other_y - y[run.own + i];
                    square = xsimd::fma(dy, dy, square);
                }
                const Vec<T> flux = bell.halvings(square) * load(fluxes);
                gains[i] = xsimd::fma(flux, factor, gains[i]);
                loss += flux;
            }
            store(sums + j, xsimd::fnma(loss, factor, load(sums + j)));
        }
        store(sums + run.own, load(sums + run.own) + lane_sums(gains));
    }

    const Gridding* gridding_;
    const RangeKernel* range_;
    double flux_scale_;
    const Bins* bins_;
    bool in_single_ = false;
    BellOf<T> bell_{1};
    std::vector<std::pair<Index, Index>> leaves_;  // each with its start in the arrays below
    Buffer<double> values_;
    std::array<Buffer<T>, 3> positions_;
    Buffer<T> sums_;
    std::vector<Run> runs_;  // in the batch
    Index filled_ = 0;
    Buffer<double> differences_;
    Buffer<T> fluxes_;
};

}  // namespace nldiff::detail::multipole
