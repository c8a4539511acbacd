// Proximal Newton steps on a working set. The scores predict every move.
#pragma once

#include "descent.h"
#include "design.h"
#include "extrapolation.h"
#include "loss.h"

namespace linear {

class Newton {
 public:
  size_t threads = 1;

  Newton(std::unique_ptr<Design> design, std::unique_ptr<Loss> loss, Point point,
         bool fit_intercept, Lapack lapack)
      : design_(std::move(design)),
        loss_(std::move(loss)),
        point_(point),
        fit_intercept_(fit_intercept),
        lapack_(lapack),
        shift_(design_->samples),
        column_sweeps_(loss_->is_quadratic() ? 20 : 8) {}

  size_t selected() const { return indices_.size(); }

  // Call it after the point was written from outside.
  void restart() {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    loss_->evaluate(point_.scores, 0, shift_.data(), here_, threads);
    has_slopes_ = false;
  }

  // Writes the gradient at a dual point, and returns the loss.
  double dual_point(double* gradient) {
    loss_->dual_point(here_, fit_intercept_, dual_);
    // With constant curvature, the working set's centred slopes are its part of that gradient.
    std::vector<bool> known(design_->width);
    for (size_t j = 0; has_slopes_ && loss_->is_quadratic() && j < indices_.size(); ++j)
      gradient[indices_[j]] = slopes_[j], known[indices_[j]] = features_[j].count;
    design_->correlate(dual_.data(), known, gradient, threads);
    return here_.value;
  }

  double fenchel_young_gap(double shrink) const {
    require(!dual_.empty(), "there is no dual point yet");
    return loss_->fenchel_young_gap(point_.scores, here_, dual_, shrink);
  }

  void select(std::vector<size_t> indices, std::vector<Group> groups) {
    features_ = design_->features(indices, threads), indices_ = std::move(indices);
    penalty_.groups = std::move(groups);
    stored_ = 0, sweep_cost_ = 0, measured_ = has_slopes_ = false;
    curvature_.select(features_, shift_.size());
    for (const Feature& feature : features_)
      stored_ += feature.count, sweep_cost_ += ColumnModel::cost_of(feature);
  }

  // Steps until an estimate of the duality gap is under `goal`, or the work exceeds `budget`.
  // `thorough` is for when the true gap has belied that estimate.
  void improve(const Strengths& strengths, double goal, double budget, bool thorough) {
    penalty_.strengths = strengths, precise_ |= thorough;
    x_.resize(indices_.size());
    for (size_t j = 0; j < x_.size(); ++j) x_[j] = point_.coefficients[indices_[j]];
    extrapolate_path();
    double last_gap = INFINITY, gain = INFINITY;
    work_ = 0;
    for (size_t steps = 0; steps < MOST_STEPS && work_ < budget; ++steps) {
      check_interrupt();
      penalty_.linearize_at(x_);
      measured_ ? measure_slopes() : measure_curvature();
      const double gap = estimated_gap();
      const bool slow = gap > last_gap / 2;
      if (steps && (gap <= goal || (slow && !gain))) break;
      const bool outdated = !loss_->is_quadratic() && !fresh_;
      if (outdated && (slow || thorough || drift() > allowed_drift())) measure_curvature();
      const double last_gain = gain;
      gain = step(budget < INFINITY ? ROUGH : std::min(0.5 * goal / gap, 0.3), thorough);
      // Small gains that hardly fall are the mark of a Hessian that single precision blurs.
      const bool stagnates = slow && gain > last_gain / 3 && gain < SMALL_GAIN * here_.value;
      if (stagnates && !curvature_.matrix.empty()) precise_ |= ++stagnant_steps_ > 2;
      last_gap = gap;
    }
  }

  // The Hessian of the working set in double precision, and the means of its columns.
  void write_hessian(double* matrix, double* means) {
    x_.resize(indices_.size());
    measure_curvature();
    curvature_.write_matrix<double>(features_, matrix, lapack_, threads);
    for (size_t j = 0; j < x_.size(); ++j) means[j] = features_[j].shift + curvature_.means[j];
  }

 private:
  static constexpr double STRETCH = 1.5;

  void extrapolate_path() {
    double intercept = *point_.intercept;  // The shifts are taken out, as in a Newton step.
    for (size_t j = 0; j < x_.size(); ++j) intercept += features_[j].shift * x_[j];
    const auto [y, intercept_move] = extrapolation_.predict(indices_, penalty_, x_, intercept);
    if (y.empty()) return;
    penalty_.linearize_at(x_);
    write_shift(y, intercept_move);
    loss_->evaluate(point_.scores, 1, shift_.data(), trial_, threads);
    if (trial_.value - here_.value + penalty_.change(x_, y) < 0) accept(y, 1, intercept_move);
  }

  void measure_slopes() {
    const double* g = here_.slopes.data();
    spread(threads, x_.size(), stored_, [&](size_t j) { slopes_[j] = features_[j].dot(g); });
    centre_slopes();
  }

  void centre_slopes() {
    const double* g = here_.slopes.data();
    intercept_slope_ =
        fit_intercept_ ? vector_sum(shift_.size(), [=](size_t i) { return g[i]; }) : 0;
    add_multiple(slopes_.data(), -intercept_slope_, curvature_.means.data(), slopes_.size());
    has_slopes_ = true;
  }

  // It measures the slopes too.
  void measure_curvature() {
    if (!loss_->is_quadratic()) bounds_.clear();
    loss_->model_curvature(point_.scores, here_, majorization_, curvature_.weights);
    curvature_.measure(features_, here_.slopes, slopes_, fit_intercept_, stored_, threads);
    for (size_t j = 0; j < x_.size(); ++j)
      point_.sizes[indices_[j]] =
          std::abs(curvature_.means[j]) + std::sqrt(curvature_.diagonal[j] / curvature_.total);
    measured_ = fresh_ = true;
    centre_slopes();
  }

  // The relative change of the samples' curvature since it was measured.
  double drift() const {
    const double *now = here_.curvatures.data(), *then = curvature_.weights.data();
    return vector_sum(shift_.size(), [=](size_t i) { return std::abs(now[i] - then[i]); }) /
           curvature_.total;
  }
  double allowed_drift() const { return curvature_.matrix.empty() ? 0.03 : 0.1; }

  double estimated_gap() const {
    const double by_intercept = square(intercept_slope_) / curvature_.total / 2;
    return penalty_.estimated_gap(x_, slopes_, curvature_.diagonal, here_.value, by_intercept);
  }

  double matrix_cost() const { return curvature_.matrix_cost(x_.size(), precise_); }

  double least_damping() const { return curvature_.precise ? 1e-14 : 1e-6; }

  // Returns how far the objective fell, or zero if that is only rounding.
  double step(double needed, bool thorough) {
    const double objective = here_.value + penalty_.value(x_);
    largest_ = std::max(largest_, objective);
    const double rounding = 8 * (EPS * std::sqrt(objective * largest_) + loss_->rounding());
    StoppingRule rule{needed, square(EPS) * objective, INFINITY, thorough};
    const bool by_matrix = !curvature_.matrix.empty() ||
                           matrix_cost() < (thorough ? INFINITY : column_sweeps_ * sweep_cost_);
    const Vector y = by_matrix ? solve_by_matrix(rule) : solve_by_columns(rule);

    double intercept_move = -intercept_slope_ / curvature_.total;
    double predicted = intercept_slope_ * intercept_move + penalty_.change(x_, y);
    for (size_t j = 0; j < y.size(); ++j) {
      intercept_move -= curvature_.means[j] * (y[j] - x_[j]);
      predicted += slopes_[j] * (y[j] - x_[j]);
    }
    for (double& each : shift_) each += intercept_move;

    Vector z = y;
    for (double length = 1; length > 1e-12; length /= 3) {
      for (size_t j = 0; length < 1 && j < y.size(); ++j) z[j] = x_[j] + length * (y[j] - x_[j]);
      loss_->evaluate(point_.scores, length, shift_.data(), trial_, threads);
      const double change = trial_.value - here_.value + penalty_.change(x_, z);
      if (change <= 1e-2 * length * predicted + rounding) {
        accept(z, length, intercept_move);
        // A quadratic would fall by half of what its slope predicts.
        const bool flattens = change < 0.54 * predicted && -change > SMALL_GAIN * here_.value;
        if (length == 1 && flattens && !loss_->is_quadratic()) length = stretched(y, change, z);
        adapt(length >= 1);
        return change < -rounding ? -change : 0;
      }
    }
    adapt(false);
    return 0;
  }

  // Far from its minimum, a loss that flattens falls by more than its model. Goes on while it does.
  double stretched(const Vector& y, double change, Vector& best) {
    Vector z(y.size());
    for (double length = 1;; length *= STRETCH) {
      for (size_t j = 0; j < y.size(); ++j) {
        z[j] = x_[j] + length * STRETCH * (y[j] - x_[j]);
        if (penalty_.groups[0].positive && z[j] < 0) return length;
      }
      loss_->evaluate(point_.scores, length * STRETCH, shift_.data(), further_, threads);
      const double further = further_.value - here_.value + penalty_.change(x_, z);
      if (!(further < change) || length > 8) return length;
      change = further, best = z, std::swap(trial_, further_);
    }
  }

  Vector solve_by_matrix(StoppingRule rule) {
    const bool precise = precise_ || shift_.size() * square(x_.size()) < 2e5;
    if (curvature_.matrix.empty() || precise > curvature_.precise)
      curvature_.fill_matrix(features_, precise, lapack_, threads), work_ += matrix_cost();
    damping_ = std::max(damping_, least_damping());
    rule.reduction = std::max(rule.reduction, loss_->is_quadratic() ? 1e-5 : 1e-2);
    MatrixModel model(curvature_.matrix, slopes_, damping_);
    Descent descent(model, penalty_, x_, indices_, bounds_, lapack_);
    descent.run(rule);
    work_ += descent.work() + sweep_cost_;

    write_shift(descent.x, 0);
    return descent.x;
  }

  // The sweeps that this takes are the prediction for the next step's, and may tip it to the
  // matrix.
  Vector solve_by_columns(StoppingRule rule) {
    rule.reduction = std::max(rule.reduction, loss_->is_quadratic() ? 1e-3 : 0.1);
    rule.budget = matrix_cost() + SupportStep::cost(x_.size());
    ColumnModel model(curvature_, slopes_, features_, lapack_);
    Descent descent(model, penalty_, x_, indices_, bounds_, lapack_);
    const bool finished = descent.run(rule);
    column_sweeps_ = (finished ? 1 : 3) * descent.work() / (sweep_cost_ + 1);
    work_ += descent.work() + sweep_cost_;
    model.write_shift(shift_);
    return descent.x;
  }

  // The change of the scores, for a move to y.
  void write_shift(const Vector& y, double intercept_move) {
    const size_t samples = shift_.size();
    spread(threads, count_blocks(samples), stored_, [&](size_t block) {
      const size_t begin = block * BLOCK, end = std::min(samples, begin + BLOCK);
      double* shift = shift_.data();
      std::fill(shift + begin, shift + end, intercept_move);
      for (size_t j = 0; j < x_.size(); ++j)
        if (const double amount = y[j] - x_[j])
          features_[j].each(begin, end, [=](size_t row, double x) { shift[row] += amount * x; });
    });
  }

  void accept(const Vector& x, double length, double intercept_move) {
    add_multiple(point_.scores, length, shift_.data(), shift_.size());
    intercept_move *= length;
    for (size_t j = 0; j < x.size(); ++j) {
      intercept_move -= features_[j].shift * (x[j] - x_[j]);
      point_.coefficients[indices_[j]] = x_[j] = x[j];
    }
    *point_.intercept += intercept_move;
    std::swap(here_, trial_), fresh_ = has_slopes_ = false;
  }

  void adapt(bool whole_step) {
    damping_ = adapted_damping(damping_, whole_step);
    majorization_ = std::clamp(whole_step ? majorization_ / 4 : majorization_ * 4, 1e-9, 1.0);
  }

  const std::unique_ptr<Design> design_;
  const std::unique_ptr<Loss> loss_;
  const Point point_;
  const bool fit_intercept_;
  const Lapack lapack_;
  Derivatives here_, trial_, further_;
  Vector dual_, shift_;
  double largest_ = 0;  // This is the largest objective so far.

  std::vector<size_t> indices_;  // These are the features of the working set.
  std::vector<Feature> features_;
  Penalty penalty_;
  size_t stored_ = 0;
  double sweep_cost_ = 0, intercept_slope_ = 0;
  Vector x_, slopes_;

  PathExtrapolation extrapolation_;
  Curvature curvature_;
  BlockBounds bounds_;
  // They say that the curvature is that of this working set, and of this very point.
  bool measured_ = false, fresh_ = false;
  bool has_slopes_ = false;  // It says that the slopes are up to date.
  bool precise_ = false;
  double work_ = 0;
  size_t stagnant_steps_ = 0;
  double column_sweeps_, damping_ = 0, majorization_ = 1;
};

}  // namespace linear
