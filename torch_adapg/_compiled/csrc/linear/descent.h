// Coordinate and block descent on a penalized model, with Anderson's extrapolation (as Bertrand and
// Massias use it), and with a Newton step whenever the sweeps have cost as much as one.
#pragma once

#include "support_step.h"

namespace linear {

// What the Newton steps of one output and of several share.
constexpr size_t MOST_STEPS = 25;
constexpr double ROUGH = 0.3;        // A model on a passing working set needs only this accuracy.
constexpr double SMALL_GAIN = 1e-4;  // This is relative to the loss.

// Memory that Python holds, and reads between calls.
struct Point {
  double *coefficients, *intercept, *scores;
  double* sizes;  // It has the size of each column that has been worked on.
};

inline double adapted_damping(double damping, bool whole_step) {
  return whole_step ? damping / 100 : std::clamp(damping * 10, 1e-4, 1.0);
}

struct StoppingRule {
  double reduction;   // A sweep's moves must shrink to this share.
  double negligible;  // A gain under this is only rounding.
  double budget;
  bool newton_first;
};

template <class Model>
class Descent {
 public:
  Vector x;

  Descent(Model& model, const Penalty& penalty, const Vector& start,
          const std::vector<size_t>& indices, BlockBounds& bounds, const Lapack& lapack)
      : x(start),
        model_(model),
        penalty_(penalty),
        start_(start),
        indices_(indices),
        bounds_(bounds),
        lapack_(lapack) {}

  double work() const { return work_; }

  // Says whether it got there within the budget.
  bool run(const StoppingRule& rule) {
    const double goal = std::max(square(rule.reduction) * sweep(penalty_.groups), rule.negligible);
    if (rule.newton_first && x.size() <= LARGEST_MATRIX) newton_step();
    while (work_ < rule.budget && sweeps_ < MOST_SWEEPS) {
      std::vector<Group> active;
      size_t entries = 0;
      for (const Group& group : penalty_.groups)
        if (group.norm(x)) active.push_back(group), entries += group.size;
      history_.assign(1, x);
      for (size_t count = 0; count < 2 * HISTORY && sweep(active) > goal; ++count) {
        history_.push_back(x);
        if (history_.size() > HISTORY) extrapolate();
      }
      if (Model::has_matrix && work_ - work_at_newton_step_ > SupportStep::cost(entries))
        newton_step();
      if (sweep(penalty_.groups) <= goal) return true;
    }
    return false;
  }

 private:
  static constexpr size_t HISTORY = 5, MOST_SWEEPS = 500;

  // Returns the squared length of the moves, in the metric of the Hessian's blocks.
  double sweep(const std::vector<Group>& groups) {
    ++sweeps_;
    double squares = 0;
    for (const Group& group : groups) {
      squares += group.size == 1 ? move_entry(group) : move_block(group);
      if (work_ > work_at_check_ + 1e6) check_interrupt(), work_at_check_ = work_;
    }
    return squares;
  }

  double move_entry(const Group& group) {
    const size_t j = group.begin;
    const double d = model_.diagonal(j);
    const double target = penalty_.minimize_entry(group, d * x[j] - model_.slope(j), d);
    return (d + penalty_.ridge(group)) * square(move_to(j, target));
  }

  double move_block(const Group& group) {
    const size_t size = group.size;
    const double norm = group.norm(x);
    scratch_.resize(4 * size);
    double *slopes = scratch_.data(), *pull = slopes + size, *old = pull + size, *d = old + size;
    for (size_t i = 0; i < size; ++i) slopes[i] = model_.slope(group.begin + i);
    if (!norm && dot(slopes, slopes, size) <= square(penalty_.threshold(group))) return 0;

    const BlockBound& bound = bound_of(group);
    const double *own = &x[group.begin], *vectors = bound.vectors.data();
    const bool rotated = !bound.vectors.empty();
    for (size_t i = 0; i < size; ++i) {
      old[i] = rotated ? dot(vectors + i * size, own, size) : own[i];
      pull[i] =
          bound.values[i] * old[i] - (rotated ? dot(vectors + i * size, slopes, size) : slopes[i]);
      d[i] = bound.values[i];
    }
    penalty_.minimize_block(group, pull, d, norm);
    double* target = pull;
    if (rotated &&
        dot(pull, pull, size)) {  // The move is rotated back, since x may be badly scaled.
      target = std::copy_n(own, size, slopes) - size;
      for (size_t i = 0; i < size; ++i)
        add_multiple(target, pull[i] - old[i], vectors + i * size, size);
    }
    for (size_t i = 0; i < size; ++i) move_to(group.begin + i, target[i]);
    return sum_of(size, [&](size_t i) { return d[i] * square(pull[i] - old[i]); });
  }

  const BlockBound& bound_of(const Group& group) {
    if constexpr (Model::has_blocks) {
      BlockBound& bound = bounds_[indices_[group.begin]];
      return bound.values.empty() ? bound = measured_bound(group) : bound;
    } else {
      diagonal_.values.resize(group.size);
      for (size_t i = 0; i < group.size; ++i)
        diagonal_.values[i] = model_.block_diagonal(group.begin + i);
      return diagonal_;
    }
  }

  // In the basis of its eigenvectors, a block's minimum is a root search (Yang and Hastie). Signs
  // allow no rotation, so there Gershgorin's bound on the correlations stands in.
  BlockBound measured_bound(const Group& group) {
    check_interrupt();
    const size_t size = group.size;
    Vector block(size * size), values(size);
    model_.write_block(group.begin, size, block.data());
    Vector vectors = block;
    if (!group.positive && lapack_.diagonalize(vectors.data(), values.data(), int(size))) {
      const double rounding = size * EPS * values.back();
      for (double& value : values) value = std::max(value, 0.0) + rounding;
      return {values, vectors};
    }
    for (size_t i = 0; i < size; ++i) {
      const auto scale = [&](size_t j) { return std::sqrt(block[j * size + j]); };
      values[i] = scale(i) *
                  sum_of(size, [&](size_t j) { return std::abs(block[i * size + j]) / scale(j); });
    }
    return {values, {}};
  }

  double move_to(size_t j, double target) {
    const double amount = target - x[j];
    if (amount) model_.move(j, amount), x[j] = target, work_ += model_.move_cost(j);
    return amount;
  }

  // Moves there if that lowers the model.
  bool accept_if_lower(const Vector& y) {
    const Vector before = x;
    const double value = model_.value(start_, x);
    if constexpr (!Model::has_large_state) saved_state_ = model_.state;
    for (size_t j = 0; j < x.size(); ++j) move_to(j, y[j]);
    if (model_.value(start_, x) - value + penalty_.change(before, x) <= 0) return true;
    if constexpr (Model::has_large_state) {  // It is rebuilt from the start, where it is zero.
      x = start_, std::fill(model_.state.begin(), model_.state.end(), 0.0);
      for (size_t j = 0; j < x.size(); ++j) move_to(j, before[j]);
    } else {
      x = before, model_.state.swap(saved_state_);
    }
    return false;
  }

  // The mix of the last iterates whose moves cancel best.
  void extrapolate() {
    std::array<Vector, HISTORY> moves;
    for (size_t a = 0; a < HISTORY; ++a) {
      moves[a].resize(x.size());
      for (size_t j = 0; j < x.size(); ++j)
        moves[a][j] = (history_[a + 1][j] - history_[a][j]) * std::sqrt(model_.diagonal(j));
    }
    double products[HISTORY * HISTORY], shares[HISTORY];
    for (size_t a = 0; a < HISTORY; ++a) {
      for (size_t b = a; b < HISTORY; ++b)
        products[a * HISTORY + b] = dot(moves[a].data(), moves[b].data(), x.size());
      products[a * HISTORY + a] *= 1 + 1e-10, shares[a] = 1;
    }
    if (lapack_.factorize(products, HISTORY)) {
      lapack_.solve(products, shares, HISTORY);
      const double total = sum_of(HISTORY, [&](size_t a) { return shares[a]; });
      Vector y = x;
      for (size_t a = 0; a + 1 < HISTORY; ++a)
        for (size_t j = 0; j < x.size(); ++j)
          y[j] += shares[a] / total * (history_[a + 1][j] - x[j]);
      for (const Group& group : penalty_.groups) {
        for (size_t j = group.begin; j < group.begin + group.size; ++j)
          if (!x[j] || (penalty_.keeps_signs(group) && y[j] * x[j] < 0)) y[j] = 0;
      }
      accept_if_lower(y);
    }
    history_.assign(1, x);
  }

  void newton_step() {
    if constexpr (Model::has_matrix) {
      Vector y = SupportStep(model_, penalty_, x).end(model_, lapack_);
      for (int tries = 0; tries < 4 && !accept_if_lower(y); ++tries)
        for (size_t j = 0; j < x.size(); ++j) y[j] = x[j] + (y[j] - x[j]) / 3;
      work_at_newton_step_ = work_;
    }
  }

  Model& model_;
  const Penalty& penalty_;
  const Vector& start_;
  const std::vector<size_t>& indices_;
  BlockBounds& bounds_;
  const Lapack& lapack_;
  BlockBound diagonal_;
  std::vector<Vector> history_;
  Vector scratch_, saved_state_;
  size_t sweeps_ = 0;
  double work_ = 0, work_at_newton_step_ = 0, work_at_check_ = 0;
};

}  // namespace linear
