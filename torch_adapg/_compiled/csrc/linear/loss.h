// What the solver needs of a loss, and its form for a formula of one sample. See losses.h.
#pragma once

#include <cmath>

#include "vectors.h"

namespace linear {

// The samples of a loss with one output.
struct Samples {
  const double *targets, *weights;
  size_t count;
};

// One sample's loss and its first two derivatives.
struct Terms {
  double value, slope, curvature;
};

// Each sample's derivatives, times its weight.
struct Derivatives {
  double value = 0;
  Vector slopes, curvatures;
};

class Loss {
 public:
  virtual ~Loss() = default;
  virtual bool is_quadratic() const = 0;

  // The error of the value, where that is a difference of larger terms.
  virtual double rounding() const = 0;

  // Evaluates it at scores + length·shift.
  virtual void evaluate(const double* scores, double length, const double* shift, Derivatives& out,
                        size_t threads) const = 0;

  // The curvature that a Newton step assumes. It exceeds the true one where the loss is nearly
  // straight, and more so as `majorization` rises to 1.
  virtual void model_curvature(const double* scores, const Derivatives& at, double majorization,
                               Vector& out) const = 0;

  // The slopes after a Newton step on the intercept, if there is one: a dual point adds up to zero.
  virtual void dual_point(const Derivatives& at, bool has_intercept, Vector& dual) const = 0;

  // Sums f(s) + f*(θ) − θ·s over the samples, with θ the dual point times `shrink`.
  virtual double fenchel_young_gap(const double* scores, const Derivatives& at, const Vector& dual,
                                   double shrink) const = 0;
};

// A formula derives from this, and hides what it has better. It must add two functions:
// terms(i, score), and fenchel_young_gap(i, score, slope, curvature, change of the slope).
// All but `terms` work on derivatives times the sample's weight.
struct Formula {
  static constexpr bool quadratic = false;
  const double *y, *w;
  double rounding = 0;
  double largest_slope = INFINITY;  // The conjugate is finite up to here.

  Formula(const Samples& samples, const Vector& /* parameters */, Vector& /* storage */)
      : y(samples.targets), w(samples.weights) {}

  double model_curvature(size_t, double, double slope, double curvature, double) const {
    constexpr double LONGEST_MOVE = 1e3;  // A score that is a logarithm moves no further at once.
    return std::max(std::max(curvature, std::abs(slope) * (1 / LONGEST_MOVE)), 1e-150);
  }
};

// The loops over the samples. Each copies the formula, so that it vectorizes.
template <class F>
class SampleLoss final : public Loss {
 public:
  SampleLoss(const Samples& samples, const Vector& parameters)
      : count_(samples.count), formula_(samples, parameters, storage_) {}

  bool is_quadratic() const override { return F::quadratic; }
  double rounding() const override { return formula_.rounding; }

  void evaluate(const double* scores, double length, const double* shift, Derivatives& out,
                size_t threads) const override {
    out.slopes.resize(count_), out.curvatures.resize(count_);
    Vector parts(count_blocks(count_));
    spread(threads, parts.size(), 8 * count_, [&](size_t block) {
      const size_t begin = block * BLOCK, count = std::min(BLOCK, count_ - begin);
      double terms[BLOCK];
      vector_loop(count, [=, f = formula_, terms = terms + 0, slopes = out.slopes.data(),
                          curvatures = out.curvatures.data()](size_t k) INLINE_ITS_CALLS {
        const size_t i = begin + k;
        const Terms at = f.terms(i, scores[i] + length * shift[i]);
        terms[k] = f.w[i] * at.value, slopes[i] = f.w[i] * at.slope,
        curvatures[i] = f.w[i] * at.curvature;
      });
      parts[block] = vector_sum(count, [&](size_t k) { return terms[k]; });
    });
    out.value = sum_of(parts.size(), [&](size_t block) { return parts[block]; });
  }

  void model_curvature(const double* scores, const Derivatives& at, double majorization,
                       Vector& out) const override {
    out = at.curvatures;
    if (F::quadratic) return;
    vector_loop(count_, [=, f = formula_, g = at.slopes.data(), h = out.data()](size_t i) {
      h[i] = f.model_curvature(i, scores[i], g[i], h[i], majorization);
    });
  }

  void dual_point(const Derivatives& at, bool has_intercept, Vector& dual) const override {
    dual = at.slopes;
    if (!has_intercept) return;
    const auto total = [&](const double* x) {
      return vector_sum(count_, [=](size_t i) { return x[i]; });
    };
    const double* direction = total(at.curvatures.data()) > 0 ? at.curvatures.data() : formula_.w;
    add_multiple(dual.data(), -total(dual.data()) / total(direction), direction, count_);
    if (formula_.largest_slope == INFINITY) return;
    double excess = 1;
    for (size_t i = 0; i < count_; ++i)
      excess = std::max(excess, std::abs(dual[i]) / (formula_.w[i] * formula_.largest_slope));
    for (double& each : dual) each /= excess;
  }

  double fenchel_young_gap(const double* scores, const Derivatives& at, const Vector& dual,
                           double shrink) const override {
    const double *g = at.slopes.data(), *h = at.curvatures.data(), *theta = dual.data();
    return vector_sum(count_, [=, f = formula_](size_t i) {
      return f.fenchel_young_gap(i, scores[i], g[i], h[i], shrink * theta[i] - g[i]);
    });
  }

 private:
  const size_t count_;
  Vector storage_;
  const F formula_;
};

}  // namespace linear
