// The exchange between bins whose values lie far apart.
//
// Each node has a histogram of the cells around it, which holds the first few moments of each bin.
// The fast multipole method turns that into a polynomial on each bin, which the cells read back.
#pragma once

#include "nldiff/multipole/histograms.hpp"
#include "nldiff/multipole/pairing.hpp"
#include "nldiff/multipole/patch.hpp"

namespace nldiff::detail::multipole {

template <class T, int order>
class FarSum {
  public:
    // A task is a strip of `rows` rows of nodes along z.
    FarSum(const Patch& patch, const Bins& bins, const Pairing<order>& pairing, Index rows)
        : bins_(&bins),
          histograms_(patch.gridding, patch.source, patch.target),
          rows_(rows),
          layers_(std::min(ceil_div(patch.gridding.window(0) - 1, rows) + 1, strips())),
          sums_(layers_ * bins[0].count, 0),
          first_link_(bins.size() + 1),
          shifts_(bins.size()) {
        link(pairing.far());
        for (Index i = 0; i < bins.size(); ++i) {
            if (bins[i].is_leaf()) continue;
            for (const Index half : bins[i].halves()) shifts_[half] = shift(bins[i], bins[half]);
        }
    }

    Index strips() const { return ceil_div(histograms_.along_z().groups(), rows_); }

    void add_strip(Index index, const Executor& executor) {
        Strip strip = lay_out(index);
        if (strip.spans[0].empty()) return;
        Pacer pacer(executor);
        gather(strip, 0, pacer);
        scatter(strip, 0, 0, pacer);
    }

    // Returns the sums at the bins' cells. Call it once, when all strips are added.
    T* join_strips() {
        const Index cells = (*bins_)[0].count;
        for (Index layer = 1; layer < layers_; ++layer)
            add_scaled(sums_.data(), T(1), &sums_[layer * cells], cells);
        return sums_.data();
    }

  private:
    using Matrix = std::array<std::array<T, order>, order>;
    static constexpr Index node_size = Histograms<T, order>::node_size;

    // What a bin gains from the moments of another.
    struct Link {
        Index source;
        Matrix matrix;
    };

    // A bin's part of a strip: the columns that it touches, and for a leaf its cells.
    struct Span {
        Index lo = std::numeric_limits<Index>::max();
        Index hi = 0;
        Index first_cell = 0;
        Index cells = 0;
        Index origin = 0;  // of its moments

        bool empty() const { return lo >= hi; }
    };

    struct Strip {
        Index first_row = 0;
        Index last_row = 0;
        Index column_size = 0;
        T* sums = nullptr;  // Strips that share a cell add to different layers.
        std::vector<Span> spans;
        Buffer<T> all_moments;
        std::vector<Buffer<T>> all_polynomials;  // one for each depth of the tree

        NodeArray<T> moments(Index bin) {
            return {all_moments.data(), spans[bin].origin, first_row, last_row, column_size};
        }
        NodeArray<T> polynomials(Index depth) {
            return {all_polynomials[depth].data(), 0, first_row, last_row, column_size};
        }
    };

    void link(const std::vector<typename Pairing<order>::Far>& pairs) {
        for (const auto& pair : pairs) {
            ++first_link_[pair.a];
            if (pair.b != pair.a) ++first_link_[pair.b];
        }
        std::partial_sum(first_link_.begin(), first_link_.end(), first_link_.begin());
        links_.resize(first_link_.back());
        for (const auto& pair : pairs) {
            Link gain{pair.b, {}};
            Link loss{pair.a, {}};
            for (int k = 0; k < order; ++k) {
                for (int l = 0; l < order; ++l) {
                    gain.matrix[k][l] = static_cast<T>(pair.terms[k][l]);
                    loss.matrix[l][k] = -gain.matrix[k][l];
                }
            }
            links_[--first_link_[pair.a]] = gain;
            if (pair.b != pair.a) links_[--first_link_[pair.b]] = loss;
        }
    }

    // Row k is the k-th power of the position in `bin`, as a polynomial of that in its half.
    static Matrix shift(const Bin& bin, const Bin& half) {
        const auto slope = static_cast<T>(half.half_width() * bin.scale());
        const auto centre =
            static_cast<T>((half.range.lo - bin.range.lo + half.half_width()) * bin.scale() - 1);
        Matrix powers{{{1}}};
        for (int k = 1; k < order; ++k) {
            for (int l = 0; l <= k; ++l)
                powers[k][l] =
                    centre * powers[k - 1][l] + (l > 0 ? slope * powers[k - 1][l - 1] : 0);
        }
        return powers;
    }

    // The span of a leaf's cells from `lo` to `hi`. A scan in vectors is faster than bisection,
    // whose branches are guesses.
    Span span_of(const Bin& leaf, Place lo, Place hi) const {
        const Places places = bins_->places();
        const Place* cells = bins_->cells() + leaf.first;
        Place before = 0;
        Place within = 0;
        Place least = std::numeric_limits<Place>::max();
        Place greatest = 0;
        for (Index c = 0; c < leaf.count; ++c) {
            const Place inside = -static_cast<Place>(cells[c] - lo < hi - lo);
            const auto x = static_cast<Place>(places.x(cells[c]));
            before += static_cast<Place>(cells[c] < lo);
            within -= inside;
            least = std::min(least, x | ~inside);
            greatest = std::max(greatest, x & inside);
        }
        if (within == 0) return {};
        const NodeAxis<T>& along_x = histograms_.along_x();
        return {along_x.window(least).first, along_x.window(greatest).last, leaf.first + before,
                within};
    }

    Strip lay_out(Index index) {
        const Bins& bins = *bins_;
        Strip strip;
        strip.first_row = index * rows_;
        strip.last_row = std::min(strip.first_row + rows_, histograms_.along_z().groups());
        strip.column_size = histograms_.column_size(strip.last_row - strip.first_row);
        strip.sums = &sums_[index % layers_ * bins[0].count];
        strip.spans.resize(bins.size());
        const auto [first_z, last_z] =
            histograms_.along_z().cells_at(strip.first_row, strip.last_row);
        Index size = 0;
        for (Index i = bins.size() - 1; i >= 0; --i) {
            Span& span = strip.spans[i];
            if (bins[i].is_leaf()) {
                span = span_of(bins[i], bins.places().of(first_z, 0, 0),
                               bins.places().of(last_z, 0, 0));
            } else {
                const auto [lower, upper] = bins[i].halves();
                span = {std::min(strip.spans[lower].lo, strip.spans[upper].lo),
                        std::max(strip.spans[lower].hi, strip.spans[upper].hi)};
            }
            if (span.empty()) continue;
            span.origin = size - span.lo * strip.column_size;
            size += (span.hi - span.lo) * strip.column_size;
        }
        strip.all_moments = Buffer<T>(size);
        return strip;
    }

    enum class Form : std::uint8_t { full, lower_triangle, its_transpose };

    // to += matrix * from at each node of the columns [lo, hi). The transpose overwrites `to`.
    template <Form form>
    NLDIFF_INLINE static void multiply(const Matrix matrix, const NodeArray<T>& source,
                                       const NodeArray<T>& target, Index lo, Index hi) {
        constexpr bool transposed = form == Form::its_transpose;
        if (lo >= hi) return;
        const T* from = source.column(lo);
        for (T *to = target.column(lo), *end = target.column(hi); to < end;
             to += node_size, from += node_size) {
            std::array<Vec<T>, order> in;
            NLDIFF_UNROLL
            for (int l = 0; l < order; ++l) in[l] = load(from + l * lanes<T>);
            NLDIFF_UNROLL
            for (int k = 0; k < order; ++k) {
                Vec<T> sum = transposed ? Vec<T>(0) : load(to + k * lanes<T>);
                NLDIFF_UNROLL
                for (int l = 0; l < order; ++l) {
                    if (form == Form::full || (transposed ? l >= k : l <= k))
                        sum = xsimd::fma(Vec<T>(transposed ? matrix[l][k] : matrix[k][l]), in[l],
                                         sum);
                }
                store(to + k * lanes<T>, sum);
            }
        }
    }

    // Calls pass(first, count, position) for a leaf's cells in the strip, between checkpoints.
    template <class Pass>
    void for_each_stretch(const Bin& leaf, const Span& span, Pacer& pacer, const Pass& pass) const {
        constexpr Index stretch = 4096;
        constexpr Index work_per_cell = 100;
        for (Index done = 0; done < span.cells; done += stretch) {
            const Index first = span.first_cell + done;
            const Index count = std::min(stretch, span.cells - done);
            pass(first, count,
                 [values = bins_->values() + first, lo = leaf.range.lo, scale = leaf.scale()](
                     Index i) { return static_cast<T>((values[i] - lo) * scale - 1); });
            pacer.add(count * work_per_cell);
        }
    }

    // Finds a bin's moments, from its cells or from those of its halves.
    void gather(Strip& strip, Index index, Pacer& pacer) const {
        const Bin& bin = (*bins_)[index];
        const Span& span = strip.spans[index];
        const NodeArray<T> moments = strip.moments(index);
        std::fill(moments.column(span.lo), moments.column(span.hi), T(0));
        pacer.add((span.hi - span.lo) * strip.column_size);
        if (bin.is_leaf()) {
            for_each_stretch(bin, span, pacer, [&](Index first, Index count, const auto& position) {
                histograms_.spread(bins_->cells() + first, count, position, 1, moments);
            });
            return;
        }
        for (const Index half : bin.halves()) {
            const Span& part = strip.spans[half];
            if (part.empty()) continue;
            gather(strip, half, pacer);
            multiply<Form::lower_triangle>(shifts_[half], strip.moments(half), moments, part.lo,
                                           part.hi);
        }
    }

    // Finds a bin's polynomials from those of its parent and from its links, and hands them down.
    void scatter(Strip& strip, Index index, Index depth, Pacer& pacer) const {
        const Bin& bin = (*bins_)[index];
        const Span& span = strip.spans[index];
        if (depth == ssize(strip.all_polynomials))
            strip.all_polynomials.emplace_back(histograms_.along_x().groups() * strip.column_size,
                                               0);
        const NodeArray<T> polynomials = strip.polynomials(depth);
        if (depth > 0)
            multiply<Form::its_transpose>(shifts_[index], strip.polynomials(depth - 1), polynomials,
                                          span.lo, span.hi);
        for (Index l = first_link_[index]; l < first_link_[index + 1]; ++l) {
            const Span& other = strip.spans[links_[l].source];
            multiply<Form::full>(links_[l].matrix, strip.moments(links_[l].source), polynomials,
                                 std::max(span.lo, other.lo), std::min(span.hi, other.hi));
            pacer.add((span.hi - span.lo) * strip.column_size);
        }
        if (bin.is_leaf()) {
            for_each_stretch(bin, span, pacer, [&](Index first, Index count, const auto& position) {
                histograms_.read(bins_->cells() + first, count, position, polynomials,
                                 strip.sums + first);
            });
            return;
        }
        for (const Index half : bin.halves()) {
            if (!strip.spans[half].empty()) scatter(strip, half, depth + 1, pacer);
        }
    }

    const Bins* bins_;
    Histograms<T, order> histograms_;
    Index rows_;
    Index layers_;
    Buffer<T> sums_;
    std::vector<Index> first_link_;  // of each bin
    std::vector<Link> links_;
    std::vector<Matrix> shifts_;  // from each bin to its parent
};

}  // namespace nldiff::detail::multipole
