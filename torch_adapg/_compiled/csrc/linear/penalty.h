// Σ weight·(l1·‖x‖ + l2/2·‖x‖²) over groups of neighbouring entries, most often of one each.
// The norm may give way to a concave function of it, which each step replaces by its tangent.
// The public members of `Penalty` are all that the solver needs of a penalty.
#pragma once

#include <cmath>

#include "vectors.h"

namespace linear {

struct Group {
  size_t begin, size;
  double weight;
  bool positive;
  double share = 1;  // This much of l1 is left in the tangent of a concave penalty.

  double norm(const Vector& x) const {
    if (size == 1) return std::abs(x[begin]);
    return std::sqrt(sum_of(size, [&](size_t i) { return square(x[begin + i]); }));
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

struct Strengths {
  double l1 = 0, l2 = 0;
  // The slope of MCP and SCAD falls from l1 to zero between these norms.
  double bends_from = INFINITY, flat_from = INFINITY;
};

class Penalty {
 public:
  std::vector<Group> groups;
  Strengths strengths;

  double alpha() const { return strengths.l1 + strengths.l2; }
  bool is_convex() const { return strengths.flat_from == INFINITY; }

  // From here on it stands for a convex bound on itself, which touches it at x.
  void linearize_at(const Vector& x) {
    if (is_convex()) return;
    const double width = strengths.flat_from - strengths.bends_from;
    for (Group& group : groups)
      group.share = std::clamp((strengths.flat_from - group.norm(x)) / width, 0.0, 1.0);
  }

  // A group stays at zero while the norm of its slopes is at most this.
  double threshold(const Group& group) const { return group.weight * group.share * strengths.l1; }

  // Away from zero, the gradient is (radial + ridge)·x, and the Hessian is
  // radial·(I − x·xᵀ/‖x‖²) + ridge·I.
  double radial(const Group& group, double norm) const {
    return norm ? threshold(group) / norm : 0;
  }
  double ridge(const Group& group) const { return group.weight * strengths.l2; }

  // Returns argmin_y d·y²/2 − c·y + the penalty, for a group of one entry.
  double minimize_entry(const Group& group, double c, double d) const {
    const double limit = threshold(group);
    if (!((group.positive ? c : std::abs(c)) > limit)) return 0;
    // The division does not have to wait for c, and so for the last entry's move.
    return (c - std::copysign(limit, c)) * (1 / (d + ridge(group)));
  }

  // Overwrites c with argmin_y Σ (d·y²/2 − c·y) + the penalty, whose norm is near `norm`.
  // It adds the ridge to d.
  void minimize_block(const Group& group, double* c, double* d, double norm) const {
    for (size_t i = 0; i < group.size; ++i) {
      if (group.positive) c[i] = std::max(c[i], 0.0);
      d[i] += ridge(group);
    }
    shrink_group(c, d, group.size, threshold(group), norm);
  }

  // Whether an entry meets a kink or a bound at zero.
  bool keeps_signs(const Group& group) const {
    return group.positive || (group.size == 1 && threshold(group) > 0);
  }

  bool allows(const Vector& x) const {
    for (const Group& group : groups)
      for (size_t i = group.begin; group.positive && i < group.begin + group.size; ++i)
        if (x[i] < 0) return false;
    return true;
  }

  // The change over a move from x to y. It stays exact where the two values would cancel.
  double change(const Vector& x, const Vector& y) const {
    double total = 0;
    for (const Group& group : groups) {
      double squares = 0;
      for (size_t i = group.begin; i < group.begin + group.size; ++i)
        squares += (y[i] - x[i]) * (y[i] + x[i]);
      const double rise = group.size == 1 ? group.norm(y) - group.norm(x)
                                          : squares / std::max(group.norm(x) + group.norm(y), TINY);
      total += threshold(group) * rise + ridge(group) * squares / 2;
    }
    return total;
  }

  double value(const Vector& x) const { return change(Vector(x.size()), x); }

  // Estimates the duality gap from these slopes. `unpenalized` is the intercept's share of it.
  double estimated_gap(const Vector& x, const Vector& slopes, const Vector& curvatures, double loss,
                       double unpenalized) const {
    double excess = 0, by_ridge = 0;
    for (const Group& group : groups) {
      const double distance = violation(group, x, slopes);
      if (!distance) continue;
      if (!group.weight) {
        unpenalized += square(distance) / curvatures[group.begin] / 2;
        continue;
      }
      excess = std::max(excess, distance / (group.weight * strengths.l1));
      by_ridge += square(distance) / (2 * ridge(group));
    }
    excess = std::min(excess, 1.0);
    if (!is_convex()) return unpenalized + excess * (value(x) + loss);
    return unpenalized + std::min(excess * (value(x) + excess * loss), by_ridge);
  }

  // The distance from minus the slopes to the subdifferential of one group.
  double violation(const Group& group, const Vector& x, const Vector& slopes) const {
    const double norm = group.norm(x);
    const double pull = norm ? radial(group, norm) + ridge(group) : 0;
    double squares = 0;
    for (size_t i = group.begin; i < group.begin + group.size; ++i) {
      const double slope = slopes[i] + pull * x[i];
      squares += group.positive && !x[i] && slope > 0 ? 0 : slope * slope;
    }
    return norm ? std::sqrt(squares) : std::max(std::sqrt(squares) - threshold(group), 0.0);
  }
};

}  // namespace linear
