// One tile of the filter under an expansion K(a, b) = sum of f(a) f(b), which turns its sums into
// blurs. The expansion leaves a result and a bound on its error at each cell, and the cells whose
// bounds are too large get the exact sum.
#pragma once

#include "nldiff/bilateral/bells.hpp"
#include "nldiff/bilateral/blur.hpp"
#include "nldiff/bilateral/words.hpp"

namespace nldiff::detail {

template <class T>
class FilterTile {
  public:
    // What a thread keeps from tile to tile.
    struct Scratch {
        Planes<T> tile, expansion;
        typename TileBlur<T>::Scratch blur;
        Space<T> line;
        Space<Word> words;
    };

    NLDIFF_COLD FilterTile(const FilterJob& job, const TileBlur<T>& blur, const TileShape& shape,
                           Scratch& scratch, const Executor& executor)
        : job_(&job),
          blur_(&blur),
          shape_(shape),
          scratch_(&scratch),
          executor_(&executor),
          planes_(job.planes()),
          ranges_(job.planes()),
          changes_(job.values()) {
        Index number = 0;
        for (T*& plane : planes_) plane = scratch.tile.at(number++, shape.source_size);
        present_ = scratch.tile.at(number++, shape.source_size);
        for (T*& plane : changes_) plane = scratch.tile.at(number++, shape.target_size);
        bounds_ = scratch.tile.at(number, shape.target_size);
        read();
    }

    const FilterJob& job() const { return *job_; }
    const TileShape& shape() const { return shape_; }

    // These planes cover the source. They hold its numbers less a constant, and 0 at missing cells.
    // `present` is 1 at the others.
    const T* plane(Index p) const { return planes_[p]; }
    const T* value(Index c) const { return planes_[job_->first_value() + c]; }
    const T* present() const { return present_; }
    const Interval& range(Index p) const { return ranges_[p]; }
    const Interval& value_range(Index c) const { return ranges_[job_->first_value() + c]; }

    // These cover the target. They hold the result less the image, and its bound in units of the
    // allowed error.
    T* changes(Index c) { return changes_[c]; }
    T* bounds() { return bounds_; }

    // Scratch planes of an expansion, by any numbers that it likes.
    T* source_plane(Index number) { return scratch_->expansion.at(number, shape_.source_size); }
    T* target_plane(Index number) { return scratch_->expansion.at(number, shape_.target_size); }
    Word* words(Index size) { return scratch_->words.reserve(size); }

    void blur(const T* source, T* target) {
        executor_->checkpoint();
        blur_->apply(shape_, source, target, scratch_->blur);
    }
    void checkpoint() const { executor_->checkpoint(); }
    double blur_error() const { return blur_->plan().error(); }
    double blur_round_off() const {
        return blur_->plan().roundings(shape_) * std::numeric_limits<T>::epsilon();
    }

    // Sets a plane over the source to a function of others, a vector at a time.
    template <class Function, class... Sources>
    NLDIFF_INLINE void map_source(T* to, const Function& function, const Sources*... from) const {
        for (Index i = 0, size = shape_.source_size; i < size; i += n)
            store(to + i, function(load(from + i)...));
    }

    // One over the allowed error of a channel. A constant channel has no error.
    NLDIFF_NOINLINE double strictness(Index c) const {
        return value_range(c).width() > 0 ? 1 / job_->allowed_error(c) : 0;
    }

    // The cells whose bounds exceed `limit` need the exact sum, for the rest to be within tol.
    struct Verdict {
        T limit;
        double cells;
    };

    NLDIFF_NOINLINE Verdict judge() const {
        std::array<T, n> numbers{};
        std::iota(numbers.begin(), numbers.end(), T(0));
        const V lane = load(numbers.data());
        for (T limit = most_slack;; limit = std::max<T>(limit * T(0.7), 1)) {
            std::array<double, 3> totals{};
            for_each_row([&](const Segment& cells, Index t, Index s) {
                std::array<V, 3> sums{0, 0, 0};
                for (Index x = 0; x < cells.count; x += n) {
                    const V present = xsimd::select(lane < V(static_cast<T>(cells.count - x)),
                                                    load(present_ + s + x), V(0));
                    const V bound = load(bounds_ + t + x);
                    const auto passes = bound <= V(limit);
                    sums[0] += present * xsimd::select(passes, bound * bound, V(0));
                    sums[1] += xsimd::select(passes, V(0), present);
                    sums[2] += present;
                }
                for (int k = 0; k < 3; ++k) totals[k] += xsimd::reduce_add(sums[k]);
            });
            if (limit <= 1 || totals[0] <= totals[2]) return {limit, totals[1]};
        }
    }

    // Takes the exact sums, and writes the tile.
    NLDIFF_NOINLINE void finish(const Verdict& verdict) {
        const Index values = job_->values();
        Pacer pacer(*executor_);
        for_each_row([&](const Segment& cells, Index t, Index s) {
            for (Index x = 0; verdict.cells > 0 && x < cells.count; ++x) {
                if (bounds_[t + x] <= verdict.limit || present_[s + x] == 0) continue;
                pacer.add(sum_exactly({cells.z, cells.y, cells.x + x}, t + x));
            }
            if (values == 1) return job_->write(cells, changes_[0] + t);
            T* line = scratch_->line.reserve(cells.count * values);
            for (Index c = 0; c < values; ++c) {
                for (Index x = 0; x < cells.count; ++x) line[x * values + c] = changes_[c][t + x];
            }
            job_->write(cells, line);
        });
    }

  private:
    using V = Vec<T>;
    static constexpr Index n = lanes<T>;

    // visit(cells, t, s) for each row of the target, with its places in both kinds of plane.
    template <class Visit>
    void for_each_row(const Visit& visit) const {
        const Region& target = shape_.target;
        Index t = 0;
        target.for_each_row([&](Index z, Index y) {
            visit(Segment{z, y, target.lo[2], target.extent(2)}, t,
                  shape_.in_source(z, y, target.lo[2]));
            t += shape_.target_pitch;
        });
    }

    NLDIFF_NOINLINE void read() {
        const Region& source = shape_.source;
        const Index planes = job_->planes();
        const Index width = source.extent(2);
        const Index size = shape_.source_size;
        T* line = scratch_->line.reserve(width * planes);
        source.for_each_row([&](Index z, Index y) {
            const Index s = shape_.in_source(z, y, source.lo[2]);
            for (T* plane : planes_) store(plane + s + shape_.source_pitch - n, V(absent<T>));
            job_->read({z, y, source.lo[2], width}, planes == 1 ? planes_[0] + s : line);
            for (Index p = 0; planes > 1 && p < planes; ++p) {
                for (Index x = 0; x < width; ++x) planes_[p][s + x] = line[x * planes + p];
            }
        });
        // A cell that is missing in one plane is missing in all.
        for (Index p = 1; p < 2 * planes - 1; ++p) {
            T* to = planes_[p % planes];
            map_source(
                to, [](V own, V other) { return xsimd::select(xsimd::isnan(other), other, own); },
                to, planes_[(p - 1) % planes]);
        }
        for (Index p = 0; p < planes; ++p) {
            T* const plane = planes_[p];
            Interval range = survey(plane, size).range;
            if (!(range.width() >= 0)) range = {0, 0};
            const double offset = range.nearest_to_zero();
            ranges_[p] = {range.lo - offset, range.hi - offset};
            T* const present = present_;
            const V shift(static_cast<T>(offset));
            for (Index i = 0; i < size; i += n) {
                const V value = load(plane + i);
                store(present + i, xsimd::select(xsimd::isnan(value), V(0), V(1)));
                store(plane + i, zero_if_absent(value - shift));
            }
        }
    }

    // Sets the changes at place t from the defining sum, and returns the number of its terms.
    NLDIFF_NOINLINE Index sum_exactly(const Index3& cell, Index t) {
        const FilterJob& job = *job_;
        const Region around = single_cell(cell).grown(job.radius()).within(shape_.source);
        const Index own = shape_.in_source(cell[0], cell[1], cell[2]);
        const Index width = round_up(around.extent(2), n);
        const ExactBell<T> bell(job.sigma_range());
        constexpr Index together = 2;
        const Index room = round_up(width, together * n);
        T* const starts = scratch_->line.reserve(2 * room);
        T* const weights = starts + room;
        for (Index x = 0; x < room; ++x) {
            const Index dx = around.lo[2] + x - cell[2];
            starts[x] = bell.start(x < around.extent(2) ? job.log_weight(2, dx) : -infinity);
        }
        double norm = 0;
        std::vector<double> sums(job.values());
        around.for_each_row([&](Index z, Index y) {
            const Index s = shape_.in_source(z, y, around.lo[2]);
            const V across(
                bell.start(job.log_weight(0, z - cell[0]) + job.log_weight(1, y - cell[1])));
            V total(0);
            for (Index x = 0, guides = job.guides(); x < width; x += together * n) {
                // Vectors beyond the window repeat its last one, and count for nothing.
                const auto at = [&](Index k) { return s + std::min(x + k * n, width - n); };
                std::array<V, together> weight;
                NLDIFF_UNROLL
                for (Index k = 0; k < together; ++k) weight[k] = across + load(starts + x + k * n);
                for (Index p = 0; p < guides; ++p) {
                    NLDIFF_UNROLL
                    for (Index k = 0; k < together; ++k)
                        weight[k] =
                            bell.narrowed(weight[k], load(planes_[p] + at(k)) - planes_[p][own]);
                }
                bell.weigh(weight);
                NLDIFF_UNROLL
                for (Index k = 0; k < together; ++k) {
                    weight[k] *= load(present_ + at(k));
                    store(weights + x + k * n, weight[k]);
                    total += weight[k];
                }
            }
            norm += xsimd::reduce_add(total);
            for (Index c = 0; c < ssize(sums); ++c) {
                const T* values = value(c);
                total = V(0);
                for (Index x = 0; x < width; x += n)
                    total =
                        xsimd::fma(load(weights + x), load(values + s + x) - values[own], total);
                sums[c] += xsimd::reduce_add(total);
            }
        });
        for (Index c = 0; c < ssize(sums); ++c) changes_[c][t] = static_cast<T>(sums[c] / norm);
        return around.size();
    }

    const FilterJob* job_;
    const TileBlur<T>* blur_;
    TileShape shape_;
    Scratch* scratch_;
    const Executor* executor_;
    std::vector<T*> planes_;
    std::vector<Interval> ranges_;
    T* present_ = nullptr;
    std::vector<T*> changes_;
    T* bounds_ = nullptr;
};

}  // namespace nldiff::detail
