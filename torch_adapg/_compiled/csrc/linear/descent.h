// Coordinate and block descent on a penalized model, with momentum between the sweeps, and with a
// Newton step whenever the sweeps have cost as much as one.
#pragma once

#include <random>
#include <type_traits>

#include "support_step.h"

namespace linear {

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
          const std::vector<size_t>& indices, BlockBounds& bounds, const Lapack& lapack,
          bool shuffles)
      : x(start),
        model_(model),
        penalty_(penalty),
        start_(start),
        indices_(indices),
        bounds_(bounds),
        lapack_(lapack),
        shuffles_(shuffles) {}

  double work() const { return work_; }
  size_t sweeps() const { return sweeps_; }

  // Says whether it got there within the budget.
  bool run(const StoppingRule& rule) {
    std::vector<Group> all = penalty_.groups;
    if (is_packed && rule.newton_first && packed_newton_cost() < rule.budget) {
      work_ += packed_newton_cost();
      newton_step();
    }
    const double goal = std::max(square(rule.reduction) * accelerated_sweep(all), rule.negligible);
    if (Model::has_matrix && rule.newton_first && x.size() <= LARGEST_MATRIX) newton_step();
    while (work_ < rule.budget && sweeps_ < MOST_SWEEPS) {
      const Vector before = x;
      const double work_before = work_;
      std::vector<Group> active;
      size_t entries = 0;
      for (const Group& group : all) {
        if (!group.norm(x)) continue;
        active.push_back(group);
        entries += group.size;
      }
      for (size_t count = 0; count < ACTIVE_SWEEPS; ++count)
        if (accelerated_sweep(active) <= goal) break;
      if (Model::has_matrix && work_ - work_at_newton_step_ > SupportStep::cost(entries))
        newton_step();
      if (accelerated_sweep(all) <= goal) return true;
      if constexpr (!Model::has_matrix)
        if (!shuffles_) settle_busy_groups(before, rule, work_ - work_before);
    }
    return false;
  }

  // The same on a packed copy of the model, which repays its making if the columns are short.
  bool run_on_copy(StoppingRule rule) {
    rule.newton_first = false;
    const Result result = descend_on_copy(penalty_.groups, rule);
    sweeps_ = result.sweeps;
    return result.is_finished;
  }

 private:
  static constexpr bool is_packed = std::is_same_v<Model, PackedModel>;
  static constexpr size_t ACTIVE_SWEEPS = 8, MOST_SWEEPS = 500;
  static constexpr double IDLE = 0.01;  // Of the mean squared move.
  static constexpr double FEW = 0.15;
  static constexpr double QUICK = 0.1;  // Sweeps that shrink their moves so fast need no momentum.

  // In sparse data, a few clusters of nearly dependent columns still creep when the rest has long
  // settled. If the moves since `before` are that uneven, those clusters get a descent of their
  // own, on a copy whose sweeps cost nothing that grows with the rest.
  void settle_busy_groups(const Vector& before, StoppingRule rule, double budget) {
    const auto travel = [&](size_t j) { return model_.diagonal(j) * square(x[j] - before[j]); };
    const double least = IDLE * sum_of(x.size(), travel) / penalty_.groups.size();
    std::vector<Group> busy;
    for (const Group& group : penalty_.groups)
      if (sum_of<1>(group.size, [&](size_t i) { return travel(group.begin + i); }) > least)
        busy.push_back(group);
    if (busy.empty() || busy.size() > FEW * penalty_.groups.size()) return;
    rule.budget = budget;
    rule.newton_first = true;  // Between two columns that are all but equal, sweeps creep for ever.
    descend_on_copy(busy, rule);
  }

  struct Result {
    bool is_finished;
    size_t sweeps;
  };

  Result descend_on_copy(const std::vector<Group>& groups, const StoppingRule& rule) {
    Penalty penalty{groups, penalty_.strengths};
    std::vector<size_t> entries, indices;
    Vector start;
    for (Group& group : penalty.groups) {
      const size_t first = std::exchange(group.begin, entries.size());
      for (size_t j = first; j < first + group.size; ++j) {
        entries.push_back(j);
        indices.push_back(indices_[j]);
        start.push_back(x[j]);
      }
    }
    typename Model::Packed model(model_, entries);
    Descent<typename Model::Packed> own(model, penalty, start, indices, bounds_, lapack_, false);
    const bool is_finished = own.run(rule);
    for (size_t k = 0; k < groups.size(); ++k)
      move_group_to(groups[k], &own.x[penalty.groups[k].begin]);
    work_ += own.work();
    streak_ = 0;
    return {is_finished, own.sweeps()};
  }

  // The momentum is the ratio of the last two sweeps' moves, as in Fletcher and Reeves' conjugate
  // gradients. It grows no faster than Nesterov's, and starts again when the model fails to fall.
  double accelerated_sweep(std::vector<Group>& groups) {
    const bool accelerates = streak_ || rate_ > QUICK;
    if (accelerates) extrapolate(std::min(rate_, streak_ / (streak_ + 2.0)));
    if (shuffles_) shuffle(groups);
    const double moves = sweep(groups);
    rate_ = last_moves_ ? moves / last_moves_ : 0;
    last_moves_ = moves;
    if (accelerates) {
      const double value = model_.value(start_, x) + penalty_.change(start_, x);
      streak_ = value <= lowest_ ? streak_ + 1 : 0;
      lowest_ = std::min(lowest_, value);
    }
    return moves;
  }

  // Goes on by this share of the way from the last call. An entry that would pass zero stops there.
  void extrapolate(double momentum) {
    if (!momentum) {
      last_x_ = x;
      last_state_ = model_.state;
      return;
    }
    const auto carry_on = [=](Vector& now, Vector& last) {
      vector_loop(now.size(), [=, now = now.data(), last = last.data()](size_t i) {
        const double change = now[i] - last[i];
        last[i] = now[i];
        now[i] += momentum * change;
      });
    };
    carry_on(x, last_x_);
    carry_on(model_.state, last_state_);  // It is linear in x.
    work_ += model_.state.size();
    for (const Group& group : penalty_.groups) {
      const bool keeps_signs = penalty_.keeps_signs(group);
      // It has no branch, since few entries stop and the rest would be hard to predict.
      const auto stops = [&](size_t j) {
        const double now = x[j], last = last_x_[j];
        return ((now != 0) & (last == 0)) | (keeps_signs & (now * last < 0));
      };
      bool any_stops = false;
      for (size_t i = 0; i < group.size; ++i) any_stops |= stops(group.begin + i);
      if (!any_stops) continue;
      scratch_.resize(group.size);
      for (size_t i = 0, j = group.begin; i < group.size; ++i, ++j)
        scratch_[i] = stops(j) ? 0 : x[j];
      move_group_to(group, scratch_.data());
    }
  }

  // The groups of one output stay together, since they share their memory.
  void shuffle(std::vector<Group>& groups) {
    for (auto first = groups.begin(); first != groups.end();) {
      const auto end = std::find_if(first, groups.end(), [&](const Group& group) {
        return model_.output(group.begin) != model_.output(first->begin);
      });
      std::shuffle(first, end, random_);
      first = end;
    }
  }

  // Returns the squared length of the moves, in the metric of the Hessian's blocks.
  double sweep(const std::vector<Group>& groups) {
    ++sweeps_;
    double squares = 0;
    for (const Group& group : groups) {
      if constexpr (Model::moves_features)
        squares += move_block(group);
      else
        squares += group.size == 1 ? move_entry(group) : move_block(group);
      if (work_ > work_at_check_ + 1e6) {
        check_interrupt();
        work_at_check_ = work_;
      }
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
    if constexpr (Model::moves_features)
      model_.slopes(group.begin, slopes);
    else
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
    move_group_to(group, target);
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

  void move_group_to(const Group& group, const double* target) {
    if constexpr (Model::moves_features) {
      amounts_.resize(group.size);
      for (size_t i = 0; i < group.size; ++i) amounts_[i] = target[i] - x[group.begin + i];
      model_.move(group.begin, amounts_.data());
      std::copy_n(target, group.size, &x[group.begin]);
      work_ += group.size * model_.move_cost(group.begin);
    } else {
      for (size_t i = 0; i < group.size; ++i) move_to(group.begin + i, target[i]);
    }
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
    last_state_ = model_.state;
    for (size_t j = 0; j < x.size(); ++j) move_to(j, y[j]);
    if (model_.value(start_, x) - value + penalty_.change(before, x) <= 0) return true;
    x = before;
    model_.state.swap(last_state_);
    return false;
  }

  // Each row of the Hessian reads half of the columns, and moves none.
  double packed_newton_cost() const {
    const double sweep_cost = sum_of<1>(x.size(), [&](size_t j) { return model_.move_cost(j); });
    return SupportStep::cost(x.size()) + x.size() * sweep_cost / 4;
  }

  void newton_step() {
    if constexpr (Model::has_matrix || is_packed) {
      Vector y = SupportStep(model_, penalty_, x).end(model_, lapack_);
      for (int tries = 0; tries < 4 && !accept_if_lower(y); ++tries)
        for (size_t j = 0; j < x.size(); ++j) y[j] = x[j] + (y[j] - x[j]) / 3;
      work_at_newton_step_ = work_;
      streak_ = 0;
    }
  }

  Model& model_;
  const Penalty& penalty_;
  const Vector& start_;
  const std::vector<size_t>& indices_;
  BlockBounds& bounds_;
  const Lapack& lapack_;
  const bool shuffles_;
  std::minstd_rand random_;
  BlockBound diagonal_;
  Vector scratch_, amounts_;
  Vector last_x_, last_state_;
  double last_moves_ = 0, rate_ = 0, lowest_ = 0;
  size_t streak_ = 0;  // So many sweeps in a row have lowered the model.
  size_t sweeps_ = 0;
  double work_ = 0, work_at_newton_step_ = 0, work_at_check_ = 0;
};

}  // namespace linear
