// One column of the data, dense or sparse.
#pragma once

#include <cmath>
#include <cstdint>

#include "vectors.h"

namespace linear {

// A dense column is read less its shift, so that a mean which dwarfs its spread costs no digits.
struct Feature {
  const double* wide = nullptr;
  const float* narrow = nullptr;
  const int32_t* rows = nullptr;  // ascending; none if the column is dense
  size_t count = 0;
  double shift = 0;

  // The sum of term(row, value) over the stored entries.
  template <class Term>
  double sum(const Term term) const {
    const double by = shift;
    if (rows)
      return sum_of<4>(count, [=, x = wide, at = rows](size_t i) { return term(at[i], x[i]); });
    if (narrow) return vector_sum(count, [=, x = narrow](size_t i) { return term(i, x[i] - by); });
    return vector_sum(count, [=, x = wide](size_t i) { return term(i, x[i] - by); });
  }

  // Calls work(row, value) on the stored entries among the rows [begin, end).
  template <class Work>
  void each(size_t begin, size_t end, const Work work) const {
    if (!count) return;
    if (rows) {
      const double* x = wide;
      const int32_t* at = rows;
      const auto place = [&](size_t row) {
        return std::lower_bound(at, at + count, int32_t(row)) - at;
      };
      const size_t last = size_t(at[count - 1]) < end ? count : place(end);
      for (size_t i = begin ? place(begin) : 0; i < last; ++i) work(at[i], x[i]);
      return;
    }
    const auto over = [&](const auto* x) {
      vector_loop(end - begin, [=, by = shift](size_t i) { work(begin + i, x[begin + i] - by); });
    };
    narrow ? over(narrow) : over(wide);
  }

  double dot(const double* v) const {
    return sum([=](size_t row, double x) { return x * v[row]; });
  }

  // Whether a dense column differs from its shift by no more than rounding.
  bool is_constant() const {
    for (size_t i = 0; i < count; ++i)
      if (std::abs((narrow ? narrow[i] : wide[i]) - shift) > 16 * EPS * std::abs(shift))
        return false;
    return true;
  }
};

}  // namespace linear
