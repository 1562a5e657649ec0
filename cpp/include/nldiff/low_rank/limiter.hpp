// What the exact sum is known to satisfy, imposed on an approximation of it.
#pragma once

#include "nldiff/detail/compensated_sum.hpp"
#include "nldiff/low_rank/pieces.hpp"
#include "nldiff/low_rank/straits.hpp"

namespace nldiff::detail {

// The range of the field in blocks of cells, and around each block as far as the stencil reaches.
class LocalRanges {
  public:
    // With `by_cell` each block is one cell, which is exact but slow.
    LocalRanges(const Stencil& stencil, const Field& field, bool by_cell = false,
                const Executor& executor = Executor()) {
        Index3 reach{};
        for (int a = 0; a < 3; ++a) {
            const Index r = stencil.radius()[a];
            const Index side = std::max(r / blocks_per_radius, smallest_block[a]);
            block_[a] = by_cell ? 1 : a == 2 ? round_up(side, smallest_block[a]) : side;
            counts_[a] = ceil_div(field.shape[a], block_[a]);
            reach[a] = ceil_div(r, block_[a]);
        }
        if (by_cell) {
            around_.resize(volume(counts_));
            std::transform(field.values, field.values + around_.size(), around_.begin(),
                           [](double u) { return std::isnan(u) ? Interval() : Interval{u, u}; });
        } else {
            survey_blocks(field);
            around_ = own_;
        }
        for (int a = 0; a < 3; ++a) spread(a, reach[a], executor);
    }

    const std::vector<Interval>& blocks() const { return own_; }

    // Calls visit(x, count, range around them) for the parts of the cells [lo, hi) of a row.
    template <class Visit>
    void for_each_part(Index z, Index y, Index lo, Index hi, const Visit& visit) const {
        const Interval* row = &around_[flat_index(counts_, z / block_[0], y / block_[1], 0)];
        for (Index b = lo / block_[2], x = lo; x < hi; ++b) {
            const Index end = std::min((b + 1) * block_[2], hi);
            visit(x, end - x, row[b]);
            x = end;
        }
    }

  private:
    static constexpr Index blocks_per_radius = 4;
    static constexpr Index3 smallest_block{4, 4, 16};  // whole vectors along x

    void survey_blocks(const Field& field) {
        own_.resize(volume(counts_));
        const Tiling blocks(whole(field.shape), block_);
        for (Index b = 0; b < blocks.size(); ++b) {
            const Region cells = blocks[b];
            const Index count = cells.extent(2);
            Vec<double> lo(infinity);
            Vec<double> hi(-infinity);
            cells.for_each_row([&](Index z, Index y) {
                const double* row = field.at(z, y, cells.lo[2]);
                for (Index x = 0; x < count; x += lanes<double>) {
                    const Vec<double> u = load_first(row + x, count - x, absent<double>);
                    lo = xsimd::select(u < lo, u, lo);
                    hi = xsimd::select(u > hi, u, hi);
                }
            });
            own_[b] = {xsimd::reduce_min(lo), xsimd::reduce_max(hi)};
        }
    }

    // Widens each block's range by those of the blocks within `reach` along one axis.
    void spread(int axis, Index reach, const Executor& executor) {
        const Index step = axis == 2 ? 1 : axis == 1 ? counts_[2] : counts_[1] * counts_[2];
        const Index count = counts_[axis];
        std::vector<Interval> line(count);
        std::vector<Interval> wider(count);
        Pacer pacer(executor);
        for (Index k = 0; k < ssize(around_) / count && reach > 0; ++k) {
            Interval* const first = &around_[k / step * step * count + k % step];
            for (Index i = 0; i < count; ++i) line[i] = first[i * step];
            // Each round joins three ranges that lie side by side.
            for (Index done = 0; done < reach; line.swap(wider)) {
                const Index jump = std::min(2 * done + 1, reach - done);
                for (Index i = 0; i < count; ++i) {
                    wider[i] = line[i];
                    wider[i].include(line[std::max<Index>(i - jump, 0)]);
                    wider[i].include(line[std::min(i + jump, count - 1)]);
                }
                done += jump;
                pacer.add(count);
            }
            for (Index i = 0; i < count; ++i) first[i * step] = line[i];
        }
    }

    Index3 block_{};
    Index3 counts_{};
    std::vector<Interval> own_;
    std::vector<Interval> around_;
};

// A bound on the flux from a neighbour that is up to s higher, and on that of the wrong sign.
class FluxBound {
  public:
    FluxBound(const RangeKernel& range, double width) : range_(&range) {
        if (range.is_power()) return;
        // A is sampled evenly over the range, and below the first sample in steps of sqrt(2).
        // Between the samples, a smooth A stays well within twice their slope.
        constexpr int even_samples = 256;
        constexpr int finer_samples = 112;
        std::vector<double> s;
        for (int k = 1; k <= even_samples; ++k) s.push_back(width * k / even_samples);
        for (int k = 0; k < finer_samples; ++k) s.push_back(s[0] * std::exp2(-0.5 * k));
        std::vector<double> a = s;
        range.apply(a.data(), ssize(a));
        for (std::size_t k = 0; k < s.size(); ++k) {
            slope_ = std::max(slope_, 2 * a[k] / s[k]);
            backward_slope_ = std::max(backward_slope_, -2 * a[k] / s[k]);
        }
    }

    // Calls visitor(bound), where bound(up, down) is the most that flows in from neighbours which
    // are up to `up` higher or `down` lower.
    template <class Visitor>
    void visit(const Visitor& visitor) const {
        if (!range_->is_power()) {
            visitor([a = slope_, b = backward_slope_](auto up, auto down) {
                return a * up + b * down;
            });
        } else if (range_->is_vectorised()) {
            range_->visit<double>(
                [&](const auto& a) { visitor([&](auto up, auto) { return a(up); }); });
        } else {
            visitor([&](auto up, auto) {
                std::array<double, lanes<double>> values{};
                store(values.data(), up);
                range_->apply(values.data(), lanes<double>);
                return load(values.data());
            });
        }
    }

  private:
    const RangeKernel* range_;
    double slope_ = 0;
    double backward_slope_ = 0;
};

// Sets out = scale * sums, moved into the interval that the values around each cell allow. This can
// only lower the error; it leaves flat regions exactly flat, and makes no new extremes. Sums below
// the `noise` of their cell's piece become 0, unless `pieces` is null; returns their L1 norm.
inline double limit(const Problem& problem, const Field& field, const LocalRanges& ranges,
                    const Pieces* pieces, const std::vector<double>& noise, double scale,
                    const double* sums, double* out, const Executor& executor) {
    const Region& target = field.target;
    const double mass = problem.stencil().total();
    std::vector<double> zeroed(target.extent(0) * target.extent(1));  // in each row
    // Blocks would reach across a strait, as the coarse grid does.
    std::optional<LocalRanges> exact;
    if (has_strait(problem, field)) exact.emplace(problem.stencil(), field, true, executor);
    const LocalRanges& allowed = exact ? *exact : ranges;
    FluxBound(problem.range, field.range.width()).visit([&](const auto& bound) {
        executor.for_each_row(target, [&](Index z, Index y) {
            const Index row = target.offset(z, y, 0);
            const double* values = field.at(z, y, 0);
            if (pieces == nullptr) {
                std::fill_n(out + (row + target.lo[2]), target.extent(2), 0.0);
            } else {
                const Pieces::Id* ids = pieces->ids() + flat_index(field.shape, z, y, 0);
                for (Index x = target.lo[2]; x < target.hi[2]; ++x) out[row + x] = noise[ids[x]];
            }
            Vec<double> lost(0);
            allowed.for_each_part(
                z, y, target.lo[2], target.hi[2], [&](Index x, Index count, Interval near) {
                    const auto limited = [&](const Vec<double>& sum, const Vec<double>& u,
                                             const Vec<double>& floor) NLDIFF_INLINE {
                        const Vec<double> up = zero_if_absent(near.hi - u);
                        const Vec<double> down = zero_if_absent(u - near.lo);
                        const Vec<double> value =
                            above_round_off(sum * scale, Vec<double>(0), floor);
                        lost += xsimd::select(value == Vec<double>(0), xsimd::abs(sum * scale),
                                              Vec<double>(0));
                        return xsimd::min(xsimd::max(value, -mass * bound(down, up)),
                                          mass * bound(up, down));
                    };
                    map(out + (row + x), count, limited, sums + (row + x), values + x,
                        out + (row + x));
                });
            zeroed[target.offset(z, y, target.lo[2]) / target.extent(2)] = xsimd::reduce_add(lost);
        });
    });
    return sum(zeroed);
}

// Zeroes the results that are not wanted. Where nothing flows out, also makes the rest sum to
// zero, by scaling gains against losses, which keeps every sign. Returns the L1 norm.
inline double restore_mass(const Problem& problem, const Field& field, double* out,
                           const Executor& all_threads) {
    const Index size = field.target.size();
    const Executor executor = all_threads.for_pass(size);
    constexpr Index block = 1024;  // Longer sums in double would lose the mass's last digits.
    static_assert(Executor::part_size % block == 0);
    std::vector<std::pair<double, double>> blocks(ceil_div(size, block));
    executor.for_each_part(size, [&](Index first, Index count) {
        for (Index start = first; start < first + count; start += block) {
            double* const values = out + start;
            const Index cells = std::min(block, size - start);
            if (field.wanted != nullptr) {
                const auto kept = [](auto value, auto is_wanted) {
                    return xsimd::select(is_wanted, value, Vec<double>(0));
                };
                map_masked(values, cells, field.wanted + start, kept, values);
            }
            Vec<double> sum(0);
            Vec<double> magnitude(0);
            for (Index i = 0; i < cells; i += lanes<double>) {
                const Vec<double> value = load_first(values + i, cells - i);
                sum += value;
                magnitude += xsimd::abs(value);
            }
            blocks[start / block] = {xsimd::reduce_add(sum), xsimd::reduce_add(magnitude)};
        }
    });
    CompensatedSum excess;
    CompensatedSum norm;
    for (const auto& [sum, magnitude] : blocks) {
        excess.add(sum);
        norm.add(magnitude);
    }
    if (problem.closed && norm.value() > 0) {
        executor.for_each_part(size, [&](Index first, Index count) {
            const Vec<double> share(excess.value() / norm.value());
            const auto balanced = [=](auto value) {
                return xsimd::fnma(share, xsimd::abs(value), value);
            };
            map(out + first, count, balanced, out + first);
        });
    }
    return norm.value();
}

}  // namespace nldiff::detail
