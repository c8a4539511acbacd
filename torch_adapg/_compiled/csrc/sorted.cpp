// The simplex, the L1 ball, SLOPE and the k largest entries, each with at most one sort.
#include <functional>
#include <numeric>

#include "pools.h"
#include "ranking.h"
#include "rows.h"

namespace {

constexpr double WORTH_ANOTHER_ROUND = 0.9;  // A round may keep this share of the candidates.

// The level above which the candidates add up to `total`.
double water_level(std::vector<double>& candidates, double total) {
  // The level of them all is a lower bound, so those under it need no sorting (Michelot).
  for (size_t before = candidates.size();; before = candidates.size()) {
    const double bound =
        (std::accumulate(candidates.begin(), candidates.end(), 0.0) - total) / before;
    size_t kept = 0;
    for (const double value : candidates) candidates[kept] = value, kept += value >= bound;
    if (kept == before || !kept) return bound;
    candidates.resize(kept);
    if (kept > WORTH_ANOTHER_ROUND * before) break;
  }
  std::sort(candidates.begin(), candidates.end(), std::greater<>());
  double sum = 0, count = 0, level = -INFINITY;
  for (const double value : candidates) level = std::max(level, ((sum += value) - total) / ++count);
  return level;
}

// Calls put(i, p) with the projection of value(0), ..., value(length - 1) on the simplex.
template <class Value, class Put>
void project_on_simplex(size_t length, double total, std::vector<double>& candidates, Value value,
                        Put put) {
  // Measuring from the top keeps far-away input from rounding the sum off.
  double top = value(0);
  for (size_t i = 1; i < length; ++i) top = std::max(top, value(i));
  candidates.resize(length);
  size_t kept = 0;
  for (size_t i = 0; i < length; ++i)
    candidates[kept] = value(i) - top, kept += value(i) - top >= -total;
  candidates.resize(kept);
  const double level = water_level(candidates, total);
  const auto above = [&](size_t i) { return std::max(value(i) - top - level, 0.0); };
  double sum = 0;
  for (size_t i = 0; i < length; ++i) sum += above(i);
  const double factor = sum > 0 ? total / sum : 0;
  for (size_t i = 0; i < length; ++i) put(i, above(i) * factor);
}

bool project_simplex(nb::handle out, nb::handle rows, double total) {
  return for_each_row(Tensor(out), Tensor(rows), [=](auto zero) {
    using T = decltype(zero);
    return [=, scratch = std::vector<double>()](const T* x, T* p, size_t length) mutable {
      project_on_simplex(
          length, total, scratch, [&](size_t i) { return double(x[i]); },
          [&](size_t i, double value) { p[i] = T(value); });
    };
  });
}

bool project_l1_ball(nb::handle out, nb::handle rows, double radius) {
  return for_each_row(Tensor(out), Tensor(rows), [=](auto zero) {
    using T = decltype(zero);
    return [=, scratch = std::vector<double>()](const T* x, T* p, size_t length) mutable {
      const auto size = [&](size_t i) { return double(std::abs(x[i])); };
      double norm = 0;
      for (size_t i = 0; i < length && norm <= radius; ++i) norm += size(i);
      if (norm <= radius)
        std::copy_n(x, length, p);
      else
        project_on_simplex(length, radius, scratch, size,
                           [&](size_t i, double value) { p[i] = std::copysign(T(value), x[i]); });
    };
  });
}

bool slope(nb::handle out, nb::handle rows, nb::handle weights, double step) {
  const Tensor input(rows), penalties(weights);
  const size_t columns = input.ndim() ? input.shape(input.ndim() - 1) : 0;
  require(penalties.size() == columns, "the weights do not fit the rows");
  return for_each_row(Tensor(out), input, [&](auto zero) {
    using T = decltype(zero);
    const T* weight = penalties.read<T>();
    return [=, ranking = Ranking(), pools = Pools()](const T* x, T* p, size_t length) mutable {
      const auto& ranked = ranking.of(x, length);
      pools.fit(
          length, [&](size_t k) { return step * weight[k] - ranked[k].size; },
          [&](size_t k, double excess) { p[ranked[k].place] = T(std::max(-excess, 0.0)); });
      for (size_t i = 0; i < length; ++i) p[i] = std::copysign(p[i], x[i]);
    };
  });
}

// Leaves the k largest sizes in `largest`, the least of them last. It needs 0 < k <= length.
template <class T>
void find_largest(const T* x, size_t length, size_t k, std::vector<T>& largest) {
  const auto trim = [&] {
    std::nth_element(largest.begin(), largest.begin() + k - 1, largest.end(), std::greater<>());
    largest.resize(k);
    return largest.back();
  };
  largest.clear();
  T bound = -1;
  for (size_t i = 0; i < length; ++i) {
    if (std::abs(x[i]) <= bound) continue;
    largest.push_back(std::abs(x[i]));
    if (largest.size() == 4 * k) bound = trim();
  }
  trim();
}

// Among entries of equal size, it keeps the first.
bool keep_largest(nb::handle out, nb::handle rows, size_t k) {
  const Tensor input(rows);
  require(input.ndim() && k <= size_t(input.shape(input.ndim() - 1)), "k exceeds a row's length");
  return for_each_row(Tensor(out), input, [=](auto zero) {
    using T = decltype(zero);
    return [=, largest = std::vector<T>()](const T* x, T* p, size_t length) mutable {
      if (!k) return void(std::fill_n(p, length, zero));
      find_largest(x, length, k, largest);
      const T least = largest.back();
      for (size_t i = 0; i < length; ++i) p[i] = std::abs(x[i]) > least ? x[i] : zero;
      auto ties = std::count(largest.begin(), largest.end(), least);
      for (size_t i = 0; ties && i < length; ++i)
        if (std::abs(x[i]) == least) p[i] = x[i], --ties;
    };
  });
}

}  // namespace

void bind_sorted(nb::module_& module) {
  const auto out = "out"_a, rows = "rows"_a;
  module.def("project_simplex", project_simplex, out, rows, "total"_a);
  module.def("project_l1_ball", project_l1_ball, out, rows, "radius"_a);
  module.def("slope", slope, out, rows, "weights"_a, "step"_a);
  module.def("keep_largest", keep_largest, out, rows, "k"_a);
}
