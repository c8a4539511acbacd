// A loss of one output on a working set. The intercept is eliminated, which centres the columns.
#pragma once

#include "loss.h"
#include "restriction.h"

namespace linear {

class OneOutput final : public Restriction {
 public:
  OneOutput(std::unique_ptr<Design> design, std::unique_ptr<Loss> loss, Point point,
            bool fit_intercept, Lapack lapack)
      : Restriction(std::move(design), point, fit_intercept, lapack),
        loss_(std::move(loss)),
        shift_(samples()) {}

  // Writes the gradient at a dual point.
  void dual_point(double* gradient) {
    loss_->dual_point(here_, fit_intercept_, dual_);
    // With constant curvature, the working set's centred slopes are its part of that gradient.
    std::vector<bool> known(design_->width);
    for (size_t j = 0; has_slopes_ && is_quadratic() && j < indices_.size(); ++j) {
      gradient[indices_[j]] = slopes_[j];
      known[indices_[j]] = features_[j].count;
    }
    design_->correlate(dual_.data(), known, gradient, threads);
  }

  double fenchel_young_gap(double shrink) const {
    require(!dual_.empty(), "there is no dual point yet");
    return loss_->fenchel_young_gap(point_.scores, here_, dual_, shrink);
  }

  // The Hessian of the working set in double precision, and the means of its columns.
  void write_hessian(double* matrix, double* means) {
    measure_curvature();
    curvature_.write_matrix<double>(features_, matrix, lapack_, threads);
    for (size_t j = 0; j < x.size(); ++j) means[j] = features_[j].shift + curvature_.means[j];
  }

  bool is_quadratic() const override { return loss_->is_quadratic(); }
  double loss() const override { return here_.value; }
  double loss_error() const override { return loss_->rounding(); }

  void select(std::vector<size_t> indices, std::vector<Group> groups) override {
    features_ = design_->features(indices, threads);
    indices_ = std::move(indices);
    penalty.groups = std::move(groups);
    curvature_.select(features_, samples());
    x.resize(indices_.size());
    stored_ = 0;
    sweep_cost = 0;
    for (size_t j = 0; j < x.size(); ++j) {
      x[j] = point_.coefficients[indices_[j]];
      stored_ += features_[j].count;
      sweep_cost += ColumnModel::cost_of(features_[j]);
    }
    has_curvature_ = has_slopes_ = false;
  }

  void measure() override {
    if (!has_curvature_) return measure_curvature();
    if (has_slopes_) return;
    const double* g = here_.slopes.data();
    spread(threads, x.size(), stored_, [&](size_t j) { slopes_[j] = features_[j].dot(g); });
    centre_slopes();
  }

  double estimated_gap() const override {
    const double by_intercept = square(intercept_slope_) / curvature_.total / 2;
    return penalty.estimated_gap(x, slopes_, curvature_.diagonal, here_.value, by_intercept);
  }

  void renew_curvature(bool eagerly) override {
    if (is_quadratic() || !has_moved_) return;
    if (eagerly || drift() > (has_matrix() ? 0.1 : 0.03)) measure_curvature();
  }

  bool has_matrix() const override { return !curvature_.matrix.empty(); }
  bool has_precise_matrix() const override { return curvature_.precise; }
  double matrix_cost(bool precise) const override {
    return curvature_.matrix_cost(x.size(), precise);
  }
  void fill_matrix(bool precise) override {
    curvature_.fill_matrix(features_, precise, lapack_, threads);
  }

  Move descend(const StoppingRule& rule, double damping) override {
    Move move;
    if (has_matrix()) {
      MatrixModel model(curvature_.matrix, slopes_, damping);
      move = descend_on(model, penalty, rule, bounds_);
      write_shift(move.target);
    } else {
      ColumnModel model(curvature_, slopes_, features_, lapack_);
      move = descend_on(model, penalty, rule, bounds_);
      model.write_shift(shift_);
    }
    double intercept_move = -intercept_slope_ / curvature_.total;
    move.slope = intercept_slope_ * intercept_move;
    for (size_t j = 0; j < x.size(); ++j) {
      intercept_move -= curvature_.means[j] * (move.target[j] - x[j]);
      move.slope += slopes_[j] * (move.target[j] - x[j]);
    }
    add_to_shift(intercept_move);
    return move;
  }

  Move extrapolate(PathExtrapolation& path) override {
    double intercept = *point_.intercept;  // The shifts are taken out, as in a Newton step.
    for (size_t j = 0; j < x.size(); ++j) intercept += features_[j].shift * x[j];
    auto [target, intercept_move] = path.predict(indices_, penalty, x, intercept);
    if (target.empty()) return {};
    write_shift(target);
    add_to_shift(intercept_move);
    return {std::move(target)};
  }

  void evaluate(double length) override {
    loss_->evaluate(point_.scores, length, shift_.data(), here_, threads);
  }

  void accept(const Vector& entries, double length, double) override {
    add_multiple(point_.scores, length, shift_.data(), samples());
    double intercept_move = length * intercept_move_;
    for (size_t j = 0; j < x.size(); ++j) {
      intercept_move -= features_[j].shift * (entries[j] - x[j]);
      point_.coefficients[indices_[j]] = entries[j];
    }
    *point_.intercept += intercept_move;
    x = entries;
    has_moved_ = true;
    has_slopes_ = false;
  }

  void reject() override {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    evaluate(0);
  }

  void adapt(bool whole_step) override {
    majorization_ = std::clamp(whole_step ? majorization_ / 4 : majorization_ * 4, 1e-9, 1.0);
  }

 private:
  // It measures the slopes too.
  void measure_curvature() {
    if (!is_quadratic()) bounds_.clear();
    loss_->model_curvature(point_.scores, here_, majorization_, curvature_.weights);
    curvature_.measure(features_, here_.slopes, slopes_, fit_intercept_, stored_, threads);
    for (size_t j = 0; j < x.size(); ++j)
      point_.sizes[indices_[j]] =
          std::abs(curvature_.means[j]) + std::sqrt(curvature_.diagonal[j] / curvature_.total);
    has_curvature_ = true;
    has_moved_ = false;
    centre_slopes();
  }

  void centre_slopes() {
    const double* g = here_.slopes.data();
    intercept_slope_ = fit_intercept_ ? vector_sum(samples(), [=](size_t i) { return g[i]; }) : 0;
    add_multiple(slopes_.data(), -intercept_slope_, curvature_.means.data(), slopes_.size());
    has_slopes_ = true;
  }

  // The relative change of the samples' curvature since it was measured.
  double drift() const {
    const double *now = here_.curvatures.data(), *then = curvature_.weights.data();
    return vector_sum(samples(), [=](size_t i) { return std::abs(now[i] - then[i]); }) /
           curvature_.total;
  }

  // The change of the scores, for a move of the coefficients to `target`.
  void write_shift(const Vector& target) {
    spread(threads, count_blocks(samples()), stored_, [&](size_t block) {
      const size_t begin = block * BLOCK, end = std::min(samples(), begin + BLOCK);
      double* shift = shift_.data();
      std::fill(shift + begin, shift + end, 0.0);
      for (size_t j = 0; j < x.size(); ++j)
        if (const double amount = target[j] - x[j])
          features_[j].each(begin, end,
                            [=](size_t row, double value) { shift[row] += amount * value; });
    });
  }

  void add_to_shift(double intercept_move) {
    intercept_move_ = intercept_move;
    vector_loop(samples(), [=, shift = shift_.data()](size_t i) { shift[i] += intercept_move; });
  }

  const std::unique_ptr<Loss> loss_;
  Derivatives here_;
  Vector dual_;
  Vector shift_;  // The change of the scores along the last move.
  double intercept_move_ = 0;

  std::vector<Feature> features_;
  Vector slopes_;
  double intercept_slope_ = 0;
  Curvature curvature_;
  BlockBounds bounds_;
  double majorization_ = 1;
  bool has_curvature_ = false, has_slopes_ = false;
  bool has_moved_ = false;  // Since the curvature was measured.
};

}  // namespace linear
