// Scratch space that a thread keeps from tile to tile.
#pragma once

#include "nldiff/detail/simd.hpp"

namespace nldiff::detail {

// Zero bytes make a 0 in every type that is used here.
template <class T>
void clear(T* values, Index count) {
    std::memset(values, 0, count * sizeof(T));
}

// One function allocates for every type and place, which saves much time in compiling.
NLDIFF_COLD inline void* reserve_bytes(Buffer<std::byte>& buffer, Index bytes) {
    return buffer.reserve(bytes);
}

template <class T>
class Space {
  public:
    // Room for at least `count` numbers, with nothing kept of the old ones.
    T* reserve(Index count) { return static_cast<T*>(reserve_bytes(bytes_, count * size)); }

    // At least `count` zeros, in a space that is used for nothing else.
    const T* zeros(Index count) {
        if (count * size > bytes_.size()) clear(reserve(count), count);
        return reserve(count);
    }

  private:
    static constexpr Index size = sizeof(T);

    Buffer<std::byte> bytes_;
};

// Planes that are made when first asked for. Each has a vector of zeros beyond its size.
template <class T>
class Planes {
  public:
    NLDIFF_COLD T* at(Index number, Index size) {
        if (number >= ssize(planes_)) planes_.resize(number + 1);
        // Planes of one size would all begin in the same sets of the cache.
        const Index stagger = number % 16 * 3 * cache_line<T>;
        const Index room = stagger + size + lanes<T>;
        T* plane = static_cast<T*>(reserve_bytes(planes_[number], room * sizeof(T))) + stagger;
        clear(plane + size, lanes<T>);
        return plane;
    }

  private:
    std::vector<Buffer<std::byte>> planes_;
};

}  // namespace nldiff::detail
