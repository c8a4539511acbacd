// The weighted losses of linear_model/_losses.py, for one output.
#pragma once

#include <string>

#include "elementary.h"
#include "vectors.h"

namespace linear {

// Each sample's derivatives, times its weight.
struct Derivatives {
  double value = 0;
  Vector slopes, curvatures;
};

class Loss {
 public:
  Loss(const std::string& name, double delta, const double* targets, const double* weights,
       size_t samples)
      : kind_(kind_named(name)), delta_(delta), y_(targets), w_(weights), samples_(samples) {
    for (size_t i = 0; kind_ == Kind::poisson && i < samples; ++i) {
      logs_.push_back(y_[i] > 0 ? std::log(y_[i]) : 0);
      rounding_ += EPS * w_[i] * y_[i];
    }
  }

  bool is_quadratic() const { return kind_ == Kind::squared; }

  // Of the value, where that is a difference of larger terms.
  double rounding() const { return rounding_; }

  // At scores + length·shift.
  void evaluate(const double* scores, double length, const double* shift, Derivatives& out,
                size_t threads) const {
    out.slopes.resize(samples_), out.curvatures.resize(samples_);
    const auto run = [&](const auto formula) {
      Vector parts(count_blocks(samples_));
      spread(threads, parts.size(), 8 * samples_, [&](size_t block) {
        const size_t begin = block * BLOCK, count = std::min(BLOCK, samples_ - begin);
        double terms[BLOCK];
        vector_loop(count, [=, terms = terms + 0, w = w_, slopes = out.slopes.data(),
                            curvatures = out.curvatures.data()](size_t k) {
          const size_t i = begin + k;
          const Terms at = formula(i, scores[i] + length * shift[i]);
          terms[k] = w[i] * at.value, slopes[i] = w[i] * at.slope,
          curvatures[i] = w[i] * at.curvature;
        });
        parts[block] = vector_sum(count, [&](size_t k) { return terms[k]; });
      });
      out.value = sum_of(parts.size(), [&](size_t block) { return parts[block]; });
    };
    const double *y = y_, *logs = logs_.data(), delta = delta_;
    switch (kind_) {
      case Kind::squared:
        return run([=](size_t i, double s) { return Terms{square(s - y[i]) / 2, s - y[i], 1}; });
      case Kind::logistic:
        return run([=](size_t i, double s) {
          const double margin = y[i] * s, odds = bounded_exp(-std::abs(margin));
          const double larger = 1 / (1 + odds), smaller = odds * larger;
          return Terms{unit_log1p(odds) + at_least(-margin, 0.0),
                       -y[i] * (margin < 0 ? larger : smaller), larger * smaller};
        });
      case Kind::poisson:
        return run([=](size_t i, double s) {
          const double mean = bounded_exp(s), beyond = s > 700 ? INFINITY : 0.0;
          return Terms{(mean - y[i]) - y[i] * (s - logs[i]) + beyond, mean - y[i], mean};
        });
      case Kind::huber:
        return run([=](size_t i, double s) {
          const double r = s - y[i], slope = clamped(r, -delta, delta);
          return Terms{slope * (r - slope / 2), slope, slope == r ? 1.0 : 0.0};
        });
    }
  }

  // The curvature that a Newton step assumes: more than the true one where the loss is nearly
  // straight. At a majorization of 1, Huber's model lies above the loss.
  void model_curvature(const double* scores, const Derivatives& at, double majorization,
                       Vector& out) const {
    constexpr double LONGEST_MOVE = 1e3;  // of a score that is a logarithm
    out = at.curvatures;
    double* h = out.data();
    const double *g = at.slopes.data(), *y = y_;
    if (kind_ == Kind::huber) {
      vector_loop(samples_, [=](size_t i) {
        h[i] = h[i] ? h[i] : std::max(majorization * g[i] / (scores[i] - y[i]), TINY);
      });
    } else if (kind_ != Kind::squared) {
      vector_loop(samples_, [=](size_t i) {
        h[i] = std::max(std::max(h[i], std::abs(g[i]) * (1 / LONGEST_MOVE)), 1e-150);
      });
    }
  }

  // The slopes after a Newton step on the intercept, if there is one: a dual point adds up to zero.
  void dual_point(const Derivatives& at, bool balanced, Vector& dual) const {
    dual = at.slopes;
    if (!balanced) return;
    const auto total = [&](const double* x) {
      return vector_sum(samples_, [=](size_t i) { return x[i]; });
    };
    const double* direction = total(at.curvatures.data()) > 0 ? at.curvatures.data() : w_;
    add_multiple(dual.data(), -total(dual.data()) / total(direction), direction, samples_);
    if (kind_ != Kind::huber) return;
    double excess = 1;
    for (size_t i = 0; i < samples_; ++i)
      excess = std::max(excess, std::abs(dual[i]) / (w_[i] * delta_));
    for (double& each : dual) each /= excess;
  }

  // f(s) + f*(θ) − θ·s, summed over the samples, with θ the dual point times `shrink`.
  double fenchel_young_gap(const double* scores, const Derivatives& at, const Vector& dual,
                           double shrink) const {
    const double *g = at.slopes.data(), *h = at.curvatures.data(), *w = w_;
    const auto miss = [=, theta = dual.data()](size_t i) { return shrink * theta[i] - g[i]; };
    const double* y = y_;
    switch (kind_) {
      case Kind::squared:
        return vector_sum(samples_, [=](size_t i) { return square(miss(i)) / (2 * w[i]); });
      case Kind::huber:
        return vector_sum(samples_, [=](size_t i) {
          return miss(i) * (miss(i) / 2 + g[i] - w[i] * (scores[i] - y[i])) / w[i];
        });
      case Kind::poisson:
        return vector_sum(samples_, [=](size_t i) { return divergence(h[i], miss(i)); });
      default:
        return vector_sum(samples_, [=](size_t i) {
          const double wrong = std::abs(g[i]), odds = w[i] / wrong, change = y[i] * miss(i);
          const double right = odds < 2 ? h[i] * odds : w[i] - wrong;
          return divergence(wrong, -change) + divergence(right, change);
        });
    }
  }

 private:
  enum class Kind { squared, logistic, poisson, huber };
  struct Terms {
    double value, slope, curvature;
  };

  static Kind kind_named(const std::string& name) {
    if (name == "squared") return Kind::squared;
    if (name == "logistic") return Kind::logistic;
    require(name == "poisson" || name == "huber", "there is no such loss");
    return name == "poisson" ? Kind::poisson : Kind::huber;
  }

  // A bound on q·log(q / p) − q + p for q = p + change. It is tight for a small change.
  static double divergence(double p, double change) {
    constexpr double LARGEST_LOGARITHM = 750;
    const double ratio = change / at_least(p, TINY);
    const double bound =
        ratio < 0 ? ratio * (1 - ratio) / 2 : clamped(ratio / 2, 0.0, LARGEST_LOGARITHM);
    return ratio >= -1 - 4 * EPS ? change * bound : INFINITY;
  }

  const Kind kind_;
  const double delta_, *y_, *w_;
  const size_t samples_;
  Vector logs_;
  double rounding_ = 0;
};

}  // namespace linear
