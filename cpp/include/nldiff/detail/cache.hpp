// Results and scratch space that an operator keeps between evaluations.
#pragma once

#include <map>
#include <memory>
#include <mutex>

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// A thread-safe memo that starts afresh when full. Values have `bytes()`.
template <class Key, class Value>
class Cache {
  public:
    Cache() = default;
    explicit Cache(std::size_t capacity) : capacity_(capacity) {}

    std::size_t capacity() const { return capacity_; }  // in bytes

    template <class Make>
    std::shared_ptr<const Value> get(const Key& key, const Make& make) {
        {
            const std::scoped_lock lock(mutex_);
            if (const auto found = values_.find(key); found != values_.end()) return found->second;
        }
        auto value = std::make_shared<const Value>(make());
        const std::scoped_lock lock(mutex_);
        if (bytes_ + value->bytes() > capacity_) {
            values_.clear();
            bytes_ = 0;
        }
        if (values_.emplace(key, value).second) bytes_ += value->bytes();
        return value;
    }

  private:
    static constexpr std::size_t default_capacity = 96U << 20U;

    std::size_t capacity_ = default_capacity;
    std::mutex mutex_;
    std::map<Key, std::shared_ptr<const Value>> values_;
    std::size_t bytes_ = 0;
};

// An array that one evaluation leaves for the next. The allocator would return it to the system,
// and to fault its pages in again can take longer than the sums.
template <class T>
class Scratch {
  public:
    // Has the array to itself for as long as it lives. Loans that overlap get new arrays.
    class Loan {
      public:
        explicit Loan(Scratch& owner) : owner_(&owner) { owner_->swap(buffer_); }
        Loan(const Loan&) = delete;
        Loan& operator=(const Loan&) = delete;
        ~Loan() {
            if (buffer_.size() > 0 && buffer_.size() * sizeof(T) <= most_kept)
                owner_->swap(buffer_);
        }

        Buffer<T>& buffer() { return buffer_; }

      private:
        Scratch* owner_;
        Buffer<T> buffer_;
    };

  private:
    // Larger arrays get huge pages, whose faults cost little beside the work on them.
    static constexpr std::size_t most_kept = 32U << 20U;

    void swap(Buffer<T>& other) {
        const std::scoped_lock lock(mutex_);
        std::swap(kept_, other);
    }

    std::mutex mutex_;
    Buffer<T> kept_;
};

}  // namespace nldiff::detail
