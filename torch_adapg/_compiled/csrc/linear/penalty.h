// Σ weight·(l1·‖x‖ + l2/2·‖x‖²) over groups of neighbouring entries, most often of one each.
#pragma once

#include <cmath>

#include "vectors.h"

namespace linear {

struct Group {
  size_t begin, size;
  double weight;

  double norm(const Vector& x) const {
    if (size == 1) return std::abs(x[begin]);
    return std::sqrt(sum_of(size, [&](size_t i) { return square(x[begin + i]); }));
  }
};

struct Penalty {
  std::vector<Group> groups;
  double l1 = 0, l2 = 0;
  bool positive = false;

  // Whether an entry meets a kink or a bound at zero.
  bool keeps_signs(const Group& group) const {
    return positive || (group.size == 1 && group.weight * l1 > 0);
  }

  // Of a move from x to y. It stays exact where the two values would cancel.
  double change(const Vector& x, const Vector& y) const {
    double total = 0;
    for (const Group& group : groups) {
      double squares = 0;
      for (size_t i = group.begin; i < group.begin + group.size; ++i)
        squares += (y[i] - x[i]) * (y[i] + x[i]);
      if (squares)
        total += group.weight * squares * (l1 / (group.norm(x) + group.norm(y)) + l2 / 2);
    }
    return total;
  }

  double value(const Vector& x) const { return change(Vector(x.size()), x); }

  // The distance from minus the slopes to the subdifferential of one group.
  double violation(const Group& group, const Vector& x, const Vector& slopes) const {
    const double norm = group.norm(x), threshold = group.weight * l1;
    const double pull = norm ? threshold / norm + group.weight * l2 : 0;
    double squares = 0;
    for (size_t i = group.begin; i < group.begin + group.size; ++i) {
      const double slope = slopes[i] + pull * x[i];
      squares += positive && !x[i] && slope > 0 ? 0 : slope * slope;
    }
    return norm ? std::sqrt(squares) : std::max(std::sqrt(squares) - threshold, 0.0);
  }
};

// Overwrites c with argmin_y Σ (d·y²/2 − c·y) + threshold·‖y‖, whose norm is near `norm`.
inline void shrink_group(double* c, const double* d, size_t size, double threshold, double norm) {
  if (dot(c, c, size) <= square(threshold)) return void(std::fill_n(c, size, 0.0));
  if (!threshold) norm = 1;
  // The norm ρ solves Σ (c / (d·ρ + threshold))² = 1. One over the root of that sum is concave in
  // ρ, so after its first step Newton's method climbs to the solution.
  for (int steps = 0; threshold && steps < 60; ++steps) {
    double total = 0, slope = 0;
    for (size_t i = 0; i < size; ++i) {
      const double inverse = 1 / (d[i] * norm + threshold), term = square(c[i] * inverse);
      total += term, slope += term * d[i] * inverse;
    }
    const double excess = std::sqrt(total) - 1, step = excess * total / slope;
    norm = std::max(norm + step, 0.0);
    if (std::abs(step) <= 1e-7 * norm || std::abs(excess) <= 4 * EPS) break;
  }
  for (size_t i = 0; i < size; ++i) c[i] *= norm / (d[i] * norm + threshold);
}

}  // namespace linear
