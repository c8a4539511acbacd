// The entries of a tensor whose start is kept, as in _methods/minibatch/sample.py.
#pragma once

#include "minibatch_row.h"

using Pattern = std::array<size_t, 3>;  // These are the sample's dimension, first and stride.

// In memory, the entries come in lines of `count_`, which are `gap_` apart within a line. Each
// `row_` entries of the tensor have `lines_` lines, which are `spacing_` apart.
template <class T>
class Sample {
 public:
  Sample(const Tensor& like, nb::handle start, const Pattern& pattern, bool restarts)
      : restarts_(restarts) {
    const auto [dim, first, stride] = pattern;
    require(first < stride && (stride == 1 || dim < like.ndim()), "the sample does not fit");
    size_t length = 1, inner = std::max<size_t>(like.size(), 1);
    if (stride > 1 && like.size())
      length = like.shape(dim), inner = length > 1 ? like.stride(dim) : 1;
    const size_t runs = (length + stride - 1 - first) / stride;
    const Tensor starts = tensor_of(start);
    require(starts.size() == like.size() / length * runs, "the sample does not fit");
    starts_ = const_cast<T*>(starts.read<T>());
    row_ = length * inner, first_ = first * inner, spacing_ = stride * inner;
    if (inner > 1) {
      count_ = inner, gap_ = 1, lines_ = runs;
    } else if (length % stride == 0) {  // Then the rows are as good as one.
      row_ = like.size(), count_ = starts.size(), gap_ = stride, lines_ = 1;
    } else {
      count_ = runs, gap_ = stride, lines_ = 1;
    }
    if (!like.size()) count_ = 0;
  }

  // It walks along the sample, and adds up ⟨h, start - x⟩ and |u|.
  struct Cursor {
    const Sample& sample;
    size_t row, line, place, line_end;
    T* start;
    T correlation = 0, pull = 0;

    // x, g and u point to entry `at`, which follows the last call's entries. u may be left out.
    template <class... Subgradient>
    void add(size_t at, size_t width, const T* x, const T* g, const Subgradient*... u) {
      const size_t gap = sample.gap_;
      prefetch<1>(start);
      while (place < at + width) {
        const size_t end = std::min(line_end - at, width);
        size_t i = place - at;
        for (size_t k = 0; sample.restarts_ && i + k * gap < end; ++k) start[k] = x[i + k * gap];
        for (; i < end; i += gap, ++start) {
          correlation += (g[i] - ... - u[i]) * (*start - x[i]);
          ((pull += std::abs(u[i])), ...);
        }
        place = at + i;
        if (place >= line_end) next_line();
      }
    }

    void next_line() {
      if (++line == sample.lines_) line = 0, ++row;
      place = sample.place_of(row, line), line_end = place + sample.extent();
    }
  };

  // At the first sampled entry that is not before `begin`.
  Cursor from(size_t begin) const {
    if (!count_ || !lines_) return {*this, 0, 0, SIZE_MAX, SIZE_MAX, starts_};
    const size_t row = begin / row_, along = std::max(begin % row_, first_) - first_;
    const size_t line = std::min(along / spacing_, lines_ - 1), place = place_of(row, line);
    const size_t passed = std::min((along - line * spacing_ + gap_ - 1) / gap_, count_);
    T* start = starts_ + (row * lines_ + line) * count_ + passed;
    Cursor cursor{*this, row, line, place + passed * gap_, place + extent(), start};
    if (passed == count_) cursor.next_line();
    return cursor;
  }

 private:
  size_t extent() const { return (count_ - 1) * gap_ + 1; }
  size_t place_of(size_t row, size_t line) const { return row * row_ + first_ + line * spacing_; }

  size_t row_, first_, spacing_, lines_, count_, gap_;
  bool restarts_;
  T* starts_;
};
