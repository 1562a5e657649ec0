// Results that an operator keeps between evaluations.
#pragma once

#include <map>
#include <memory>
#include <mutex>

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
    std::size_t capacity_ = 96U << 20U;
    std::mutex mutex_;
    std::map<Key, std::shared_ptr<const Value>> values_;
    std::size_t bytes_ = 0;
};

}  // namespace nldiff::detail
