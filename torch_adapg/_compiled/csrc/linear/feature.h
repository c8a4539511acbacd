// One column of the data, dense or sparse.
#pragma once

#include <cmath>
#include <cstdint>

#include "vectors.h"

namespace linear {

// Up to so many entries, finding a column in memory takes longer than reading it.
constexpr size_t QUICKLY_READ = 16;

// A dense column is read less its shift, so that a mean which dwarfs its spread costs no digits.
struct Feature {
  const double* wide = nullptr;
  const float* narrow = nullptr;
  const int32_t* rows = nullptr;  // They ascend, and a dense column has none.
  size_t count = 0;
  double shift = 0;
  size_t stride = 1;  // It is more for a dense column that is read among the rows of the data.
  size_t top = 0;     // A dense column's values begin at this row.

  // The sum of term(row, value) over the stored entries.
  template <class Term>
  double sum(const Term term) const {
    return sum(0, count, term);
  }

  // The same among the rows [begin, end) of a dense column. It must have no stride.
  // A sparse one is always taken whole.
  template <class Term>
  double sum(size_t begin, size_t end, const Term term) const {
    if (rows)
      return sum_of<4>(count, [=, x = wide, at = rows](size_t i) { return term(at[i], x[i]); });
    if (!count) return 0;
    const auto over = [&, by = shift](const auto* values) {
      const auto* x = values + (begin - top);
      return vector_sum(end - begin, [=](size_t i) { return term(begin + i, x[i] - by); });
    };
    return narrow ? over(narrow) : over(wide);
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
    const auto over = [&, by = shift](const auto* values) {
      const auto* x = values + (begin - top) * stride;
      if (stride == 1)
        return vector_loop(end - begin, [=](size_t i) { work(begin + i, x[i] - by); });
      for (size_t i = 0; i < end - begin; ++i) work(begin + i, x[i * stride] - by);
    };
    narrow ? over(narrow) : over(wide);
  }

  // The same on all of a column with no stride, for work that depends on its order.
  template <class Work>
  void each_in_turn(const Work work) const {
    for (size_t i = 0; i < count; ++i)
      work(rows ? rows[i] : i, (narrow ? narrow[i] : wide[i]) - shift);
  }

  double dot(const double* v) const {
    return sum([=](size_t row, double x) { return x * v[row]; });
  }

  // Returns Σ g·x, Σ h·x and Σ h·x², from one reading of a column with no stride.
  std::array<double, 3> moments(const double* g, const double* h) const {
    std::array<double, 3> found;
    const auto add_up = [&](auto lanes, const auto* x, const auto row) {
      constexpr size_t LANES = decltype(lanes)::value;
      double slope[LANES] = {}, first[LANES] = {}, second[LANES] = {};
      const auto take = [&, by = shift](size_t lane, size_t i) {
        const double value = x[i] - by, weighted = h[row(i)] * value;
        slope[lane] += g[row(i)] * value, first[lane] += weighted, second[lane] += weighted * value;
      };
      size_t i = 0;
      for (const size_t end = count; i + LANES <= end; i += LANES) {
        INDEPENDENT_ITERATIONS
        NOT_UNROLLED
        for (size_t lane = 0; lane < LANES; ++lane) take(lane, i + lane);
      }
      for (; i < count; ++i) take(0, i);
      found = {folded<LANES>(slope), folded<LANES>(first), folded<LANES>(second)};
    };
    const auto same = [](size_t i) { return i; };
    constexpr std::integral_constant<size_t, 2> two;
    constexpr std::integral_constant<size_t, 4> four;
    if (rows)
      add_up(two, wide, [at = rows](size_t i) { return at[i]; });
    else
      vectorized([&] { narrow ? add_up(four, narrow, same) : add_up(four, wide, same); });
    return found;
  }

  // Whether a dense column differs from its shift by no more than rounding.
  bool is_constant() const {
    for (size_t i = 0; i < count; ++i)
      if (std::abs((narrow ? narrow[i * stride] : wide[i * stride]) - shift) >
          16 * EPS * std::abs(shift))
        return false;
    return true;
  }
};

}  // namespace linear
