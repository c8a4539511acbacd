// The loss as a function of a working set's entries: all that Newton's method needs to know of it.
#pragma once

#include "descent.h"
#include "design.h"
#include "extrapolation.h"

namespace linear {

// Memory that Python holds, and reads between calls.
struct Point {
  double *coefficients, *intercept, *scores;
  double* sizes;  // The size of each column that has been worked on.
};

// A move from the current entries. The restriction keeps the change of the scores that goes with
// it.
struct Move {
  Vector target;
  double slope = 0;  // The loss's derivative along the move.
  double work = 0;
  size_t sweeps = 0;
  bool is_finished = true;  // Whether the descent that found it met its stopping rule.
};

class Restriction {
 public:
  Vector x;  // The entries at the point.
  Penalty penalty;
  size_t threads = 1;
  double sweep_cost = 0;  // Of one pass of descent over the columns, in about nanoseconds.

  Restriction(std::unique_ptr<Design> design, Point point, bool fit_intercept, Lapack lapack)
      : design_(std::move(design)), point_(point), fit_intercept_(fit_intercept), lapack_(lapack) {}
  virtual ~Restriction() = default;

  size_t samples() const { return design_->samples; }
  virtual bool is_quadratic() const = 0;

  // Takes a new working set. The indices are those of the flattened coefficients.
  virtual void select(std::vector<size_t> indices, std::vector<Group> groups) = 0;

  // The loss where it was last evaluated, and the error of that value beyond its own rounding.
  virtual double loss() const = 0;
  virtual double loss_error() const { return 0; }

  // Measures the slopes at the point, and the curvature too if this working set has none yet.
  virtual void measure() = 0;
  virtual double estimated_gap() const = 0;

  // Measures the curvature again if it has drifted far, or if `eagerly`, at all.
  virtual void renew_curvature(bool eagerly) = 0;

  // The Hessian as a matrix. New curvature or a new working set discards it.
  virtual bool has_matrix() const = 0;
  virtual bool has_precise_matrix() const = 0;
  virtual double matrix_cost(bool precise) const = 0;
  virtual bool needs_matrix() const { return false; }  // Whether the columns are slow to read.
  virtual void fill_matrix(bool precise) = 0;

  // Minimizes the penalized quadratic model: on the matrix if there is one, or else on the columns.
  virtual Move descend(const StoppingRule& rule, double damping) = 0;

  // The move to where the last solutions of a path point. Its target is empty if there is none.
  virtual Move extrapolate(PathExtrapolation& path) = 0;

  // Evaluates the loss part of the way along the last move. `accept` or `reject` must follow.
  virtual void evaluate(double length) = 0;
  virtual void accept(const Vector& entries, double length, double change) = 0;
  virtual void reject() = 0;

  // Tells how the last step went, for a loss whose model adapts.
  virtual void adapt(bool /* whole_step */) {}

 protected:
  template <class Model>
  Move descend_on(Model& model, const Penalty& terms, const StoppingRule& rule,
                  BlockBounds& bounds) const {
    // Only columns that overlap can all be correlated, which makes any fixed order slow.
    const bool shuffles = stored_ > 0.1 * x.size() * samples();
    Descent descent(model, terms, x, indices_, bounds, lapack_, shuffles);
    bool is_finished;
    if constexpr (Model::has_matrix || Model::moves_features)
      is_finished = descent.run(rule);
    else if (shuffles || stored_ > QUICKLY_READ * x.size())
      is_finished = descent.run(rule);
    else
      is_finished = descent.run_on_copy(rule);
    return {std::move(descent.x), 0, descent.work(), descent.sweeps(), is_finished};
  }

  const std::unique_ptr<Design> design_;
  const Point point_;
  const bool fit_intercept_;
  const Lapack lapack_;
  std::vector<size_t> indices_;
  size_t stored_ = 0;  // The values of the data that one pass over the entries reads.
};

}  // namespace linear
