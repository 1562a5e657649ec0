// A stable radix sort of values, several times faster than one that compares them.
#pragma once

#include <cstring>
#include <numeric>

#include "nldiff/detail/parallel.hpp"

namespace nldiff::detail::multipole {

class ValueOrder {
  public:
    ValueOrder(const double* values, Index count, const Executor& executor)
        : values_(values), executor_(&executor), items_(count), spare_(count) {
        std::iota(items_.data(), items_.data() + count, Item{0});
        sort(items_.data(), count);
    }

    // The index of the value of this rank.
    Index operator[](Index rank) const { return static_cast<std::uint32_t>(items_[rank]); }

  private:
    // The index of a value, under the 32 leading bits that tell it from the others.
    using Item = std::uint64_t;
    static constexpr unsigned index_bits = 32;
    static constexpr unsigned digit_bits = 11;
    static constexpr unsigned digits = 3;
    static constexpr Index fewest_by_radix = 200;

    double value(Item item) const { return values_[static_cast<std::uint32_t>(item)]; }

    // A whole number in the order of the values. Adding 0 makes both zeros the same.
    std::uint64_t key(Item item) const {
        const double number = value(item) + 0.0;
        std::uint64_t bits = 0;
        std::memcpy(&bits, &number, sizeof bits);
        return bits ^ (-(bits >> 63U) | std::uint64_t{1} << 63U);
    }

    void sort(Item* items, Index count) {
        if (count < fewest_by_radix) {
            std::sort(items, items + count, [&](Item a, Item b) {
                return value(a) < value(b) || (value(a) == value(b) && a < b);
            });
            return;
        }
        std::uint64_t least = key(items[0]);
        std::uint64_t greatest = least;
        for (Index i = 0; i < count; ++i) {
            least = std::min(least, key(items[i]));
            greatest = std::max(greatest, key(items[i]));
        }
        if (least == greatest) return;
        unsigned dropped = 0;
        while ((greatest - least) >> dropped >> index_bits != 0) ++dropped;

        const auto digit = [](Item item, unsigned d) {
            return d << digit_bits |
                   (item >> (index_bits + d * digit_bits) & ((1U << digit_bits) - 1));
        };
        std::vector<std::uint32_t> starts(digits << digit_bits);
        Item* from = spare_.data();
        Item* to = items;
        for (Index i = 0; i < count; ++i) {
            const Item item = (key(items[i]) - least) >> dropped << index_bits |
                              static_cast<std::uint32_t>(items[i]);
            from[i] = item;
            NLDIFF_UNROLL
            for (unsigned d = 0; d < digits; ++d) ++starts[digit(item, d)];
        }
        // An odd number of passes ends in `items`.
        for (unsigned d = 0; d < digits; ++d, std::swap(from, to)) {
            executor_->checkpoint();
            const auto first = starts.begin() + (d << digit_bits);
            std::exclusive_scan(first, first + (1U << digit_bits), first, 0U);
            for (Index i = 0; i < count; ++i) to[starts[digit(from[i], d)]++] = from[i];
        }
        for (Index first = 0, last = 1; first < count && dropped > 0; first = last++) {
            while (last < count && (items[first] ^ items[last]) >> index_bits == 0) ++last;
            if (last > first + 1) sort(items + first, last - first);
        }
    }

    const double* values_;
    const Executor* executor_;
    Buffer<Item> items_;
    Buffer<Item> spare_;
};

}  // namespace nldiff::detail::multipole
