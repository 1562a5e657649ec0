// The cells of one patch of a field, sorted into a binary tree of bins by their values.
#pragma once

#include "nldiff/detail/costs.hpp"
#include "nldiff/detail/parallel.hpp"
#include "nldiff/multipole/nodes.hpp"

namespace nldiff::detail::multipole {

// A cell's position in its patch, with a few bits for each axis. Places sort in row-major order.
using Place = std::uint32_t;

class Places {
  public:
    // Any patch of up to this many cells has room in a Place.
    static constexpr Index most_cells = Index{1} << 28;

    explicit Places(const Index3& shape)
        : y_shift_(bits_for(shape[2])), z_shift_(y_shift_ + bits_for(shape[1])) {}

    Place of(Index z, Index y, Index x) const {
        return static_cast<Place>(z << z_shift_ | y << y_shift_ | x);
    }
    bool has_y() const { return z_shift_ > y_shift_; }
    Index z(Place place) const { return place >> z_shift_; }
    Index y(Place place) const { return (place & ((1U << z_shift_) - 1)) >> y_shift_; }
    Index x(Place place) const { return place & ((1U << y_shift_) - 1); }

  private:
    static unsigned bits_for(Index extent) {
        unsigned bits = 0;
        while (Index{1} << bits < extent) ++bits;
        return bits;
    }

    unsigned y_shift_;
    unsigned z_shift_;
};

// A bin covers just the values that it holds, and equal values share a bin.
struct Bin {
    Index first = 0;  // of its cells
    Index count = 0;
    Interval range;
    Index lower = 0;  // its lower half, after which comes the upper; 0 in a leaf

    bool is_leaf() const { return lower == 0; }
    std::array<Index, 2> halves() const { return {lower, lower + 1}; }
    double half_width() const { return range.width() / 2; }
    // A value u lies at (u - range.lo) * scale() - 1, from -1 to 1.
    double scale() const { return range.width() > narrowest ? 2 / range.width() : 0; }

    // The reciprocal of a smaller width could overflow.
    static constexpr double narrowest = 1e-300;
};

// The cells of a leaf stay in row-major order. A bin comes before its halves.
class Bins {
  public:
    // `source` may reach beyond the field along axes that wrap. Absent cells are left out.
    Bins(const Field& field, const Region& source)
        : places_(source.shape()),
          values_(source.size()),
          cells_(source.size()),
          spare_values_(source.size()),
          spare_cells_(source.size()) {
        const auto original = [&](int a, Index i) {
            const Index lo = field.target.lo[a];
            return field.wraps[a] ? lo + wrap(i - lo, field.target.extent(a)) : i;
        };
        std::vector<Index> columns;
        for (Index x = source.lo[2]; x < source.hi[2]; ++x) columns.push_back(original(2, x));
        Index count = 0;
        source.for_each_row([&](Index z, Index y) {
            const double* row = field.at(original(0, z), original(1, y), 0);
            Place place = places_.of(z - source.lo[0], y - source.lo[1], 0);
            for (const Index x : columns) {
                values_[count] = row[x];
                cells_[count] = place++;
                count += std::isnan(row[x]) ? 0 : 1;
            }
        });
        bins_.push_back(bin_of(0, count));
    }

    Index size() const { return ssize(bins_); }
    const Bin& operator[](Index i) const { return bins_[i]; }
    const Places& places() const { return places_; }
    const double* values() const { return values_.data(); }
    const Place* cells() const { return cells_.data(); }

    // Halves these leaves, each of which holds more than one value. Returns the cycles spent.
    double split(const std::vector<Index>& leaves, const Executor& executor) {
        double cycles = 0;
        for (const Index leaf : leaves) {
            bins_[leaf].lower = size();
            bins_.resize(bins_.size() + 2);
            cycles += cost::multipole::split_per_cell * static_cast<double>(bins_[leaf].count);
        }
        constexpr Index most_tasks = 16;
        const Index each = ceil_div(ssize(leaves), most_tasks);
        if (each == 0) return 0;
        executor.for_cost(cycles).for_each(ceil_div(ssize(leaves), each), [&](Index task) {
            for (Index i = task * each; i < std::min((task + 1) * each, ssize(leaves)); ++i)
                halve(bins_[leaves[i]]);
        });
        return cycles;
    }

  private:
    Bin bin_of(Index first, Index count) const {
        return {first, count, survey(&values_[first], count).range};
    }

    // The middle of the range makes bins that interpolate well. It is moved towards the median as
    // far as it takes to keep the tree shallow.
    double cut_of(const Bin& bin) const {
        constexpr Index samples = 9;
        constexpr Index outer = 2;  // samples that lie on each side of the cut
        std::array<double, samples> sample{};
        for (Index k = 0; k < samples; ++k)
            sample[k] = values_[bin.first + (2 * k + 1) * bin.count / (2 * samples)];
        std::sort(sample.begin(), sample.end());
        const double middle = bin.range.lo + bin.half_width();
        const double cut = std::clamp(middle, sample[outer], sample[samples - 1 - outer]);
        if (cut < bin.range.hi) return cut;
        // The cells at the greatest value are split off. A subnormal step would count as none.
        const double just_below = std::min(std::nextafter(bin.range.hi, bin.range.lo),
                                           bin.range.hi - std::numeric_limits<double>::min());
        return std::max(just_below, bin.range.lo);
    }

    // Each cell is written to both halves and counted in one, since a branch would be a guess.
    void halve(const Bin& bin) {
        const double cut = cut_of(bin);
        double* values = &values_[bin.first];
        Place* cells = &cells_[bin.first];
        double* upper_values = &spare_values_[bin.first];
        Place* upper_cells = &spare_cells_[bin.first];
        Index below = 0;
        for (Index i = 0, count = bin.count; i < count; ++i) {
            const double value = values[i];
            const Place cell = cells[i];
            values[below] = upper_values[i - below] = value;
            cells[below] = upper_cells[i - below] = cell;
            below += static_cast<Index>(value <= cut);
        }
        const Index above = bin.count - below;
        std::copy_n(upper_values, above, values + below);
        std::copy_n(upper_cells, above, cells + below);
        bins_[bin.lower] = bin_of(bin.first, below);
        bins_[bin.lower + 1] = bin_of(bin.first + below, above);
    }

    Places places_;
    Buffer<double> values_;
    Buffer<Place> cells_;
    Buffer<double> spare_values_;
    Buffer<Place> spare_cells_;
    std::vector<Bin> bins_;
};

}  // namespace nldiff::detail::multipole
