// Sums over neighbours that hand A many differences at a time. They serve a user's function, which
// may be slow to enter, and weights that vary from cell to cell.
#pragma once

#include "nldiff/convolve/job.hpp"
#include "nldiff/range.hpp"

namespace nldiff::detail {

// Collects rows of differences; then, once A has been applied, gives each back with its note.
template <class Note>
class DifferenceBatch {
  public:
    // Rows may be up to `longest` long.
    DifferenceBatch(const RangeKernel::Batch& range, bool cheap_calls, Index longest)
        : range_(&range), values_(longest + lanes<double> + (cheap_calls ? 1024 : 32768)) {}

    // `centre(i, count)` is the vector to subtract from from[i], from[i + 1], ...
    template <class Centre, class Use>
    NLDIFF_INLINE void add(const double* from, Index count, const Centre& centre, const Note& note,
                           const Use& use) {
        if (used_ + count + lanes<double> > values_.size()) flush(use);
        double* to = &values_[used_];
        for (Index i = 0; i < count; i += lanes<double>) {
            const auto difference =
                load_first(from + i, count - i, absent<double>) - centre(i, count - i);
            store(to + i, zero_if_absent(difference));
        }
        rows_.push_back({note, count});
        used_ += round_up(count, lanes<double>);
    }

    template <class Use>
    void flush(const Use& use) {
        if (used_ > 0) (*range_)(values_.data(), used_);
        const double* fluxes = values_.data();
        for (const auto& [note, count] : rows_) {
            use(note, fluxes, count);
            fluxes += round_up(count, lanes<double>);
        }
        rows_.clear();
        used_ = 0;
    }

  private:
    const RangeKernel::Batch* range_;
    Buffer<double> values_;
    std::vector<std::pair<Note, Index>> rows_;
    Index used_ = 0;
};

inline RangeKernel::Batch batch_of(const RangeKernel& range) {
    return [&range](double* values, Index count) { range.apply(values, count); };
}

// The neighbour at one offset, with a constant weight or else one for each cell of the layout.
struct Link {
    Index3 offset{};
    double weight = 0;
    const double* weights = nullptr;
    bool at_neighbour = false;  // `weights` is indexed by the neighbour, not by the cell
};

// for_each_link(visit) calls visit(link) for each neighbour.
template <class Links>
void batched_pair_sum(const Links& for_each_link, const Field& field,
                      const RangeKernel::Batch& range, bool cheap_calls, double* out,
                      const Executor& executor) {
    struct Note {
        double* sums;
        double weight;
        const double* weights;
    };
    const auto use = [](const Note& note, const double* fluxes, Index count) {
        if (note.weights == nullptr) return add_scaled(note.sums, note.weight, fluxes, count);
        const auto add = [](auto sum, auto weight, auto flux) {
            return xsimd::fma(weight, flux, sum);
        };
        map(note.sums, count, add, note.sums, note.weights, fluxes);
    };
    const Index3 extent = field.target.shape();
    const Index width = even_part(extent[2], 1024);
    const Index rows = std::min(ceil_div(4096, width), extent[1]);
    const Tiling tiles(field.target, {ceil_div(4096, width * rows), rows, width});
    std::fill_n(out, field.target.size(), 0.0);
    executor.for_each(tiles.size(), [&](Index t) {
        DifferenceBatch<Note> batch(range, cheap_calls, width);
        Pacer pacer(executor);
        for_each_link([&](const Link& link) {
            const Index3& d = link.offset;
            const Index3& n = field.shape;
            const Region cells =
                tiles[t].within({{-d[0], -d[1], -d[2]}, {n[0] - d[0], n[1] - d[1], n[2] - d[2]}});
            if (cells.empty()) return;
            cells.for_each_row([&](Index z, Index y) {
                const Index here = flat_index(n, z, y, cells.lo[2]);
                const Index there = here + flat_index(n, d[0], d[1], d[2]);
                const double* centres = field.values + here;
                const Note note{out + field.target.offset(z, y, cells.lo[2]), link.weight,
                                link.weights == nullptr
                                    ? nullptr
                                    : link.weights + (link.at_neighbour ? there : here)};
                batch.add(
                    field.values + there, cells.extent(2),
                    [=](Index i, Index count) { return load_first(centres + i, count); }, note,
                    use);
            });
            pacer.add(16 * cells.size());
        });
        batch.flush(use);
    });
}

}  // namespace nldiff::detail
