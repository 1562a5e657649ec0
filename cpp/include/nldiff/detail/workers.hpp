// The threads that help with parallel loops.
//
// To start a thread takes as long as a light pass over a small field. So a worker waits a moment
// for the next loop before it ends. It never sleeps, and none is left waiting at a fork or an exit.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <cstdlib>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "nldiff/detail/platform.hpp"

namespace nldiff::detail {

class Worker {
  public:
    using Clock = std::chrono::steady_clock;
    // How long a thread waits without sleeping. After a longer gap, a new start weighs little.
    static constexpr std::chrono::microseconds patience{1000};

    Worker() = default;
    Worker(const Worker&) = delete;
    Worker& operator=(const Worker&) = delete;
    ~Worker() {
        state_ = State::ended;
        if (thread_.joinable()) thread_.join();
    }

    // `job` must not throw. It is never run if the system has no thread to spare.
    void offer(const std::function<void()>& job) {
        job_ = &job;
        if (change(State::idle, State::offered)) return;
        if (thread_.joinable()) thread_.join();
        state_ = State::offered;
        try {
            thread_ = std::thread([this] { serve(); });
        } catch (const std::exception&) {
            state_ = State::ended;
        }
    }

    // Takes back the job unless it has begun. Returns false for as long as it runs.
    bool release() { return change(State::offered, State::idle) || state_ != State::busy; }

  private:
    enum class State : std::uint8_t { idle, offered, busy, ended };

    bool change(State from, State to) { return state_.compare_exchange_strong(from, to); }

    void serve() {
        for (auto deadline = Clock::now() + patience; state_ != State::ended;) {
            if (state_ == State::offered && change(State::offered, State::busy)) {
                (*job_)();
                state_ = State::idle;
                deadline = Clock::now() + patience;
            } else if (Clock::now() < deadline) {
                std::this_thread::yield();
            } else {
                change(State::idle, State::ended);
            }
        }
    }

    std::atomic<State> state_{State::ended};
    const std::function<void()>* job_ = nullptr;
    std::thread thread_;
};

// Workers that one loop has to itself for as long as this lives. All must be released by then.
class Crew {
  public:
    explicit Crew(std::size_t size) : workers_(size) {
        Pool& shared = pool();
        const std::scoped_lock lock(shared.mutex);
        for (auto& worker : workers_) {
            if (shared.spare.empty()) {
                worker = std::make_unique<Worker>();
            } else {
                worker = std::move(shared.spare.back());
                shared.spare.pop_back();
            }
        }
    }
    Crew(const Crew&) = delete;
    Crew& operator=(const Crew&) = delete;
    ~Crew() {
        Pool& shared = pool();
        const std::scoped_lock lock(shared.mutex);
        shared.spare.insert(shared.spare.end(), std::make_move_iterator(workers_.rbegin()),
                            std::make_move_iterator(workers_.rend()));
    }

    auto begin() const { return workers_.begin(); }
    auto end() const { return workers_.end(); }

  private:
    struct Pool {
        std::mutex mutex;
        std::vector<std::unique_ptr<Worker>> spare;
    };

    // It is never destroyed, since other threads may still run loops while the process exits.
    static Pool& pool() {
        static Pool* const shared = [] {
            std::atexit([] {
                lock_and_dismiss();
                unlock();
            });
            around_forks(lock_and_dismiss, unlock);
            return new Pool;
        }();
        return *shared;
    }

    static void lock_and_dismiss() {
        pool().mutex.lock();
        pool().spare.clear();
    }
    static void unlock() { pool().mutex.unlock(); }

    std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace nldiff::detail
