// Damped proximal Newton steps on a working set, for any loss and any number of outputs.
#pragma once

#include "restriction.h"

namespace linear {

// How far one round on a working set should go.
struct Round {
  double gap;       // It ends once an estimate of the duality gap is under this.
  double overhead;  // The work of checking all the features between two rounds.
  bool rough;       // The working set is likely to change again, which would waste precision.
  bool thorough;    // The true gap has belied the estimate before.
};

class Newton {
 public:
  explicit Newton(Restriction& problem) : problem_(problem) {}

  // Returns false if the round ended only because it had used up its share of the work.
  bool improve(const Strengths& strengths, const Round& round) {
    if (strengths.l1 + strengths.l2 != problem_.penalty.alpha()) work_ = 0;
    problem_.penalty.strengths = strengths;
    precise_ |= round.thorough;
    // A feature outside the working set may undo all of a round's work. So a round does no more
    // than all those before it, or than repays the check that follows.
    const double share =
        round.rough ? round.overhead : std::max(CHECKS_PER_ROUND * round.overhead, work_);
    work_limit_ = work_ + share;
    follow_path();

    double last_gap = INFINITY;
    double gain = INFINITY;
    for (size_t steps = 0; steps < MOST_STEPS; ++steps) {
      if (work_ > work_limit_) return false;
      check_interrupt();
      problem_.penalty.linearize_at(problem_.x);
      problem_.measure();
      const double gap = problem_.estimated_gap();
      const bool slow = gap > last_gap / 2;
      if (steps && (gap <= round.gap || (slow && !gain))) break;
      problem_.renew_curvature(slow || round.thorough);

      const double last_gain = gain;
      const double reduction = round.rough ? ROUGH : std::min(0.5 * round.gap / gap, ROUGH);
      gain = search_line(solve_model(reduction, round.thorough));
      // Small gains that hardly fall are the mark of a Hessian that single precision blurs.
      const bool stagnates = slow && gain > last_gain / 3 && gain < SMALL_GAIN * problem_.loss();
      if (stagnates && problem_.has_matrix()) precise_ |= ++stagnant_steps_ > 2;
      last_gap = gap;
    }
    return true;
  }

 private:
  static constexpr size_t MOST_STEPS = 25;
  static constexpr double CHECKS_PER_ROUND = 5;
  static constexpr double LEAST_SWEEPS = 10;  // A descent gets so many, even at the end of a round.
  static constexpr double ROUGH = 0.3;        // The least by which descent shrinks its moves.
  static constexpr double SMALL_GAIN = 1e-4;  // Relative to the loss.
  static constexpr double STRETCH = 1.5;

  // A point along a move, and how much higher the objective is there.
  struct Trial {
    Vector entries;
    double length, change;
  };

  double objective() const { return problem_.loss() + problem_.penalty.value(problem_.x); }

  void follow_path() {
    const Move move = problem_.extrapolate(path_);
    if (move.target.empty()) return;
    problem_.penalty.linearize_at(problem_.x);
    const Trial trial = try_length(move, 1, problem_.loss());
    trial.change < 0 ? problem_.accept(trial.entries, 1, trial.change) : problem_.reject();
  }

  // Takes the matrix if it costs less than the sweeps over the columns would, at their last rate.
  Move solve_model(double reduction, bool thorough) {
    const double size = problem_.x.size();
    const bool precise = precise_ || problem_.samples() * square(size) < 2e5;
    const double matrix_cost = problem_.matrix_cost(precise);
    // One matrix serves the rest of the round, or about three decades if the curvature drifts.
    const double decades = std::min(-std::log10(reduction), problem_.is_quadratic() ? 5.0 : 3.0);
    const double columns_cost = (2 + sweeps_per_decade_ * decades) * problem_.sweep_cost;
    const bool at_any_cost = thorough || problem_.needs_matrix();
    const bool by_matrix =
        problem_.has_matrix() || matrix_cost < (at_any_cost ? INFINITY : columns_cost);
    if (by_matrix && (!problem_.has_matrix() || precise > problem_.has_precise_matrix())) {
      problem_.fill_matrix(precise);
      work_ += matrix_cost;
    }

    // Beyond these reductions, the model's own error outweighs that of its solution.
    const double finest =
        problem_.is_quadratic() ? (by_matrix ? 1e-5 : 1e-3) : (by_matrix ? 1e-2 : 0.1);
    // On tall data, solving the model in full costs less than the passes of one more step.
    if (by_matrix && SupportStep::cost(problem_.x.size()) < problem_.sweep_cost) reduction = finest;
    StoppingRule rule{std::max(reduction, finest), square(EPS) * objective(), INFINITY, thorough};
    const double switch_cost = matrix_cost + SupportStep::cost(problem_.x.size());
    if (by_matrix)
      damping_ = std::max(damping_, problem_.has_precise_matrix() ? 1e-14 : 1e-6);
    else
      rule.budget =
          std::min(switch_cost, std::max(work_limit_ - work_, LEAST_SWEEPS * problem_.sweep_cost));

    const Move move = problem_.descend(rule, damping_);
    work_ += move.work + problem_.sweep_cost;
    precise_ |= by_matrix && !move.is_finished;  // Single precision needs a damping that slows it.
    const double rate = (move.sweeps - 1) / -std::log10(rule.reduction);
    sweeps_per_decade_ = move.is_finished ? rate : std::max(sweeps_per_decade_, 3 * rate);
    return move;
  }

  // Returns how far the objective fell, or zero if that is only rounding.
  double search_line(const Move& move) {
    const double loss = problem_.loss();
    largest_ = std::max(largest_, objective());
    const double rounding = 8 * (EPS * std::sqrt(objective() * largest_) + problem_.loss_error());
    const double predicted =
        std::min(move.slope + problem_.penalty.change(problem_.x, move.target), 0.0);
    for (double length = 1; length > 1e-12; length /= 3) {
      Trial trial = try_length(move, length, loss);
      if (!(trial.change <= 1e-2 * length * predicted + rounding)) continue;
      // A quadratic would fall by half of what its slope predicts.
      const bool flattens = trial.change < 0.54 * predicted && -trial.change > SMALL_GAIN * loss;
      if (length == 1 && flattens && !problem_.is_quadratic()) stretch(move, loss, trial);
      problem_.accept(trial.entries, trial.length, trial.change);
      adapt(length == 1);
      return trial.change < -rounding ? -trial.change : 0;
    }
    problem_.reject();
    adapt(false);
    return 0;
  }

  // Far from its minimum, a loss that flattens falls by more than its model. Goes on while it does.
  void stretch(const Move& move, double loss, Trial& best) {
    while (best.length < 8) {
      Trial further = try_length(move, best.length * STRETCH, loss);
      if (!(further.change < best.change && problem_.penalty.allows(further.entries)))
        return problem_.evaluate(best.length);
      best = std::move(further);
    }
  }

  Trial try_length(const Move& move, double length, double loss) {
    const Vector& x = problem_.x;
    Vector entries = move.target;
    for (size_t j = 0; length != 1 && j < x.size(); ++j)
      entries[j] = x[j] + length * (move.target[j] - x[j]);
    problem_.evaluate(length);
    const double change = problem_.loss() - loss + problem_.penalty.change(x, entries);
    return {std::move(entries), length, change};
  }

  void adapt(bool whole_step) {
    damping_ = whole_step ? damping_ / 100 : std::clamp(damping_ * 10, 1e-4, 1.0);
    problem_.adapt(whole_step);
  }

  Restriction& problem_;
  PathExtrapolation path_;
  double largest_ = 0;                // The largest objective so far.
  double work_ = 0, work_limit_ = 0;  // The work at this alpha, and where this round ends.
  double sweeps_per_decade_ = 4;      // In the last descent, to shrink its moves tenfold.
  double damping_ = 0;
  bool precise_ = false;  // Whether the Hessian needs double precision.
  size_t stagnant_steps_ = 0;
};

}  // namespace linear
