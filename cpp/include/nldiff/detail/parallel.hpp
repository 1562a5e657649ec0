// The parallel loop.
#pragma once

#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>
#include <vector>

#include "nldiff/detail/costs.hpp"
#include "nldiff/detail/simd.hpp"
#include "nldiff/detail/workers.hpp"

namespace nldiff::detail {

// Runs the loops of one evaluation. Results never depend on which thread takes which task.
class Executor {
  public:
    // `poll` is called now and then on the constructing thread; it may throw to stop the work.
    explicit Executor(int threads = 1, std::function<void()> poll = {})
        : shared_(std::make_shared<Shared>()), threads_(std::max(threads, 1)) {
        shared_->poll = std::move(poll);
    }

    int threads() const { return threads_; }

    // The same executor with no more threads than work of this many cycles repays.
    Executor for_cost(double cycles) const {
        Executor fewer = *this;
        fewer.threads_ = static_cast<int>(std::clamp<double>(cycles / cost::thread, 1, threads_));
        return fewer;
    }

    // The same for a light pass over this many values.
    Executor for_pass(Index size) const {
        return for_cost(cost::pass::per_cell * static_cast<double>(size));
    }

    // The same for work on a field that other loops have just read or will read. A small field lies
    // in this core's cache, and only heavy work repays moving it to another's and back.
    Executor for_field(double cycles, Index cells) const {
        const bool is_light = cycles < cost::pass::light_per_cell * static_cast<double>(cells);
        return is_light && cells <= cost::pass::most_cached_cells ? serial() : for_cost(cycles);
    }

    Executor serial() const { return for_cost(0); }

    // Long tasks call this at least every few milliseconds.
    void checkpoint() const {
        if (shared_->failed.load(std::memory_order_relaxed)) throw Abandoned{};
        if (!shared_->poll || std::this_thread::get_id() != shared_->owner) return;
        const auto now = Clock::now();
        if (now < shared_->next_poll) return;
        shared_->next_poll = now + poll_interval;
        shared_->poll();
    }

    // task(i) for each i < count, started in that order. Rethrows the first exception.
    void for_each(Index count, const std::function<void(Index)>& task) const {
        std::atomic<Index> next{0};
        const auto drain = [&] {
            const FlushSubnormals mode;
            for (Index i = next++; i < count; i = next++) {
                checkpoint();
                task(i);
            }
        };
        const Index helpers = std::min<Index>(threads_, count) - 1;
        if (helpers > 0) {
            run_with_helpers(helpers, drain);
        } else {
            drain();
        }
    }

    // take(make(i)) for each i < count, with the calls of `take` one at a time and in order. A
    // thread may run a little ahead, so that a slow core does not set the pace of all.
    template <class Make, class Take>
    void for_each_in_order(Index count, const Make& make, const Take& take) const {
        const Index window = 2 * Index{threads_};
        std::vector<std::optional<decltype(make(count))>> waiting(window);
        std::atomic<Index> turn{0};
        std::mutex mutex;
        for_each(count, [&](Index i) {
            wait_for_turn(turn, i - window + 1);
            auto result = make(i);
            const std::scoped_lock lock(mutex);
            waiting[i % window] = std::move(result);
            for (; auto& next = waiting[turn % window]; ++turn) {
                take(*next);
                next.reset();
            }
        });
    }

    // task(first, count) for parts of [0, size) that do not depend on the number of threads.
    // Part i starts at i * part_size.
    static constexpr Index part_size = 1 << 13;
    template <class Task>
    void for_each_part(Index size, const Task& task) const {
        if (size <= part_size) return task(Index{0}, size);
        for_each(ceil_div(size, part_size),
                 [&](Index i) { task(i * part_size, std::min(part_size, size - i * part_size)); });
    }

    // task(z, y) for each row of a region.
    template <class Task>
    void for_each_row(const Region& region, const Task& task) const {
        const Index rows = region.extent(0) * region.extent(1);
        const Index batch = ceil_div(Index{1} << 15, region.extent(2));
        for_each(ceil_div(rows, batch), [&](Index i) {
            for (Index row = i * batch; row < std::min(rows, (i + 1) * batch); ++row) {
                task(region.lo[0] + row / region.extent(1), region.lo[1] + row % region.extent(1));
            }
        });
    }

    // Blocks a task until `turn` reaches its number.
    void wait_for_turn(const std::atomic<Index>& turn, Index mine) const {
        while (turn.load(std::memory_order_acquire) < mine) {
            checkpoint();
            std::this_thread::yield();
        }
    }

  private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::milliseconds poll_interval{50};

    // Ends a task after another has failed.
    struct Abandoned : std::exception {};

    struct Shared {
        std::function<void()> poll;
        std::thread::id owner = std::this_thread::get_id();
        Clock::time_point next_poll = Clock::now() + poll_interval;
        std::atomic<bool> failed{false};
    };

    void run_with_helpers(Index helpers, const std::function<void()>& work) const {
        std::exception_ptr error;
        const auto guarded = [&](const auto& action) {
            try {
                action();
            } catch (...) {
                if (!shared_->failed.exchange(true)) error = std::current_exception();
            }
        };
        const std::function<void()> job = [&] { guarded(work); };
        const Crew crew(helpers);
        for (const auto& worker : crew) worker->offer(job);
        job();
        const auto deadline = Clock::now() + Worker::patience;
        for (const auto& worker : crew) {
            while (!worker->release()) {
                if (Clock::now() < deadline) {
                    std::this_thread::yield();
                    continue;
                }
                if (!shared_->failed) guarded([&] { checkpoint(); });
                std::this_thread::sleep_for(Worker::patience / 4);
            }
        }
        if (error) std::rethrow_exception(error);
    }

    std::shared_ptr<Shared> shared_;
    int threads_;
};

inline void fill_with_zeros(double* values, Index size, const Executor& executor) {
    executor.for_pass(size).for_each_part(
        size, [=](Index first, Index count) { std::fill_n(values + first, count, 0.0); });
}

// Reaches a checkpoint once per million units of work, for loops whose steps may be tiny.
class Pacer {
  public:
    explicit Pacer(const Executor& executor) : executor_(&executor) {}

    void add(Index work) {
        work_ += work;
        if (work_ < (Index{1} << 20)) return;
        work_ = 0;
        executor_->checkpoint();
    }

  private:
    const Executor* executor_;
    Index work_ = 0;
};

}  // namespace nldiff::detail
