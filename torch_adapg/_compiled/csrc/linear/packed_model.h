// The quadratic model of some sparse columns, copied side by side. It has only the rows that they
// touch, so a sweep costs what these columns hold, and reads its memory in order.
#pragma once

#include <cstdint>

#include "vectors.h"

namespace linear {

// Numbers some rows anew, in the order in which they are met.
class RowNumbering {
 public:
  std::vector<size_t> old_rows;

  explicit RowNumbering(size_t rows) : numbers_(rows, UNMET) {}

  uint32_t of(size_t row) {
    if (numbers_[row] == UNMET) {
      numbers_[row] = uint32_t(old_rows.size());
      old_rows.push_back(row);
    }
    return numbers_[row];
  }

 private:
  static constexpr uint32_t UNMET = UINT32_MAX;
  std::vector<uint32_t> numbers_;
};

// Its Hessian is AᵀA − BᵀB. It can copy any model that lists its columns of those two matrices,
// with a row for each number of its state.
class PackedModel {
 public:
  static constexpr bool has_matrix = false, has_blocks = true, moves_features = false;
  using Packed = PackedModel;
  Vector state;  // A and B times the move.

  // It starts where the source stands.
  template <class Source>
  PackedModel(const Source& source, const std::vector<size_t>& entries) {
    RowNumbering numbering(source.state.size());
    const auto append = [&](size_t row, double value) {
      rows_.push_back(numbering.of(row));
      values_.push_back(value);
    };
    columns_.reserve(entries.size() + 1);
    for (const size_t j : entries) {
      const size_t begin = rows_.size();
      source.each_in_a(j, append);
      signs_.resize(numbering.old_rows.size(), 1.0);
      const size_t middle = rows_.size();
      source.each_in_b(j, append);
      signs_.resize(numbering.old_rows.size(), -1.0);
      columns_.push_back({begin, middle, source.slope(j), source.diagonal(j)});
    }
    columns_.push_back({rows_.size(), rows_.size(), 0, 0});
    state.resize(signs_.size());
  }

  size_t output(size_t) const { return 0; }
  double diagonal(size_t j) const { return columns_[j].diagonal; }
  double move_cost(size_t j) const { return 10 + columns_[j + 1].begin - columns_[j].begin; }
  double slope(size_t j) const { return columns_[j].slope + product(j, state.data()); }

  void move(size_t j, double amount) {
    each(j, [=, moved = state.data()](size_t row, double value) { moved[row] += amount * value; });
  }

  double value(const Vector& start, const Vector& x) const {
    const double *moved = state.data(), *signs = signs_.data();
    const double squares =
        vector_sum(state.size(), [=](size_t i) { return signs[i] * square(moved[i]); });
    const double linear =
        sum_of(x.size(), [&](size_t j) { return columns_[j].slope * (x[j] - start[j]); });
    return linear + squares / 2;
  }

  // It is quickest row by row.
  double entry(size_t i, size_t j) const {
    if (i == j) return diagonal(i);
    if (dense_.empty() || i != dense_column_) {
      dense_.resize(state.size());
      each(dense_column_, [&](size_t row, double) { dense_[row] = 0; });
      each(i, [&](size_t row, double value) { dense_[row] = value; });
      dense_column_ = i;
    }
    return product(j, dense_.data());
  }

  void write_block(size_t first, size_t size, double* out) const {
    for (size_t i = 0; i < size; ++i)
      for (size_t j = 0; j < size; ++j) out[i * size + j] = entry(first + i, first + j);
  }

  template <class Work>
  void each_in_a(size_t j, const Work work) const {
    each_between(columns_[j].begin, columns_[j].middle, work);
  }

  template <class Work>
  void each_in_b(size_t j, const Work work) const {
    each_between(columns_[j].middle, columns_[j + 1].begin, work);
  }

 private:
  struct Column {
    size_t begin, middle;  // Where its values in A begin, and those in B.
    double slope, diagonal;
  };

  template <class Work>
  void each(size_t j, const Work work) const {
    each_between(columns_[j].begin, columns_[j + 1].begin, work);
  }

  template <class Work>
  void each_between(size_t begin, size_t end, const Work work) const {
    for (size_t k = begin; k < end; ++k) work(rows_[k], values_[k]);
  }

  double product(size_t j, const double* v) const {
    double in_a = 0, in_b = 0;
    each_in_a(j, [&](size_t row, double value) { in_a += value * v[row]; });
    each_in_b(j, [&](size_t row, double value) { in_b += value * v[row]; });
    return in_a - in_b;
  }

  std::vector<Column> columns_;
  std::vector<uint32_t> rows_;
  Vector values_, signs_;
  mutable Vector dense_;  // One column, with its zeros.
  mutable size_t dense_column_ = 0;
};

}  // namespace linear
