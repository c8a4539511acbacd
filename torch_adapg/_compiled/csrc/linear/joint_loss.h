// Losses of several outputs. Their arrays have a row of all the samples for each output.
#pragma once

#include "lapack.h"
#include "losses.h"

namespace linear {

// A sample's Hessian is its weight times the identity, or times diag(p) − p·pᵀ if it has chances p.
class JointLoss {
 public:
  const size_t samples, outputs;
  const double* const weights;
  // These hold at the scores of the last evaluation. The slopes are weighted, and the chances not.
  double value = 0;
  Vector slopes, chances;

  JointLoss(const Samples& given, size_t outputs)
      : samples(given.count),
        outputs(outputs),
        weights(given.weights),
        slopes(samples * outputs),
        targets_(given.targets) {}
  virtual ~JointLoss() = default;

  bool is_quadratic() const { return chances.empty(); }

  // Evaluates it at scores + length·shift.
  void evaluate(const double* scores, double length, const double* shift, size_t threads) {
    Vector parts((samples + BAND - 1) / BAND);
    spread(threads, parts.size(), 8 * slopes.size(), [&](size_t band) {
      const size_t first = band * BAND, count = std::min(BAND, samples - first);
      parts[band] = evaluate_band(scores, length, shift, first, count);
    });
    value = sum_of(parts.size(), [&](size_t band) { return parts[band]; });
  }

  // Each sample's second derivative in one output, for a loss that has chances.
  void write_curvatures(size_t output, double* out) const {
    vector_loop(samples, [=, w = weights, p = &chances[output * samples]](size_t i) {
      out[i] = w[i] * p[i] * at_least(1 - p[i], EPS);
    });
  }

  // The slopes after a Newton step on the intercepts, so that each output's add up to zero.
  virtual void dual_point(const Lapack& lapack, double* dual) const = 0;

  // Sums f(s) + f*(θ) − θ·s over the samples, with θ the dual point times `shrink`.
  virtual double fenchel_young_gap(const double* dual, double shrink) const = 0;

 protected:
  static constexpr size_t BAND = 256;
  const double* const targets_;

  virtual double evaluate_band(const double* scores, double length, const double* shift,
                               size_t first, size_t count) = 0;

  double total_slope(size_t k) const {
    return vector_sum(samples, [g = &slopes[k * samples]](size_t i) { return g[i]; });
  }
};

class MultiTask final : public JointLoss {
 public:
  using JointLoss::JointLoss;

  void dual_point(const Lapack&, double* dual) const override {
    std::copy(slopes.begin(), slopes.end(), dual);
    const double total = vector_sum(samples, [w = weights](size_t i) { return w[i]; });
    for (size_t k = 0; k < outputs; ++k)
      add_multiple(dual + k * samples, -total_slope(k) / total, weights, samples);
  }

  double fenchel_young_gap(const double* dual, double shrink) const override {
    return sum_of<1>(outputs, [&](size_t k) {
      const double *theta = dual + k * samples, *g = &slopes[k * samples], *w = weights;
      return vector_sum(samples,
                        [=](size_t i) { return square(shrink * theta[i] - g[i]) / (2 * w[i]); });
    });
  }

 private:
  double evaluate_band(const double* scores, double length, const double* shift, size_t first,
                       size_t count) override {
    return sum_of<1>(outputs, [&](size_t k) {
      const size_t at = k * samples + first;
      const double *s = scores + at, *u = shift + at, *y = targets_ + at, *w = weights + first;
      return vector_sum(count, [=, g = &slopes[at]](size_t i) {
        const double residual = s[i] + length * u[i] - y[i];
        return (g[i] = w[i] * residual) * residual / 2;
      });
    });
  }
};

// Its targets are the numbers of the classes.
class Multinomial final : public JointLoss {
 public:
  Multinomial(const Samples& given, size_t outputs) : JointLoss(given, outputs) {
    chances.resize(slopes.size());
    for (size_t i = 0; i < samples; ++i)
      require(targets_[i] >= 0 && targets_[i] < outputs, "there is no such class");
  }

  void dual_point(const Lapack& lapack, double* dual) const override {
    const Vector moves = intercept_moves(lapack);
    Vector means(samples);
    // Measuring from the move of a sample's own class keeps the digits of its small chances.
    Vector own(samples);
    for (size_t i = 0; i < samples; ++i) own[i] = moves[size_t(targets_[i])];
    const double *from = own.data(), *w = weights;
    for (size_t k = 0; k < outputs; ++k)
      vector_loop(samples, [=, p = &chances[k * samples], m = means.data(),
                            v = moves[k]](size_t i) { m[i] += p[i] * (v - from[i]); });
    for (size_t k = 0; k < outputs; ++k) {
      const double *p = &chances[k * samples], *g = &slopes[k * samples], *m = means.data();
      vector_loop(samples, [=, out = dual + k * samples, v = moves[k]](size_t i) {
        out[i] = g[i] - w[i] * p[i] * ((v - from[i]) - m[i]);
      });
    }
  }

  double fenchel_young_gap(const double* dual, double shrink) const override {
    return sum_of<1>(outputs, [&](size_t k) {
      const double *theta = dual + k * samples, *g = &slopes[k * samples], *w = weights;
      return vector_sum(samples, [=, p = &chances[k * samples]](size_t i) {
        return kl_divergence(w[i] * p[i], shrink * theta[i] - g[i]);
      });
    });
  }

 private:
  // The floor keeps products of chances clear of slow, tiny numbers.
  static constexpr double LEAST_EXPONENT = -200;

  double evaluate_band(const double* scores, double length, const double* shift, size_t first,
                       size_t count) override {
    double tops[BAND], others[BAND] = {}, inverses[BAND], total = 0;
    std::fill_n(tops, count, -INFINITY);
    const double *w = weights + first, *y = targets_ + first;
    for (size_t at = first; at < slopes.size(); at += samples)
      vector_loop(count, [=, s = scores + at, u = shift + at, top = tops + 0](size_t i) {
        top[i] = at_least(s[i] + length * u[i], top[i]);
      });
    for (size_t at = first; at < slopes.size(); at += samples) {
      const double *s = scores + at, *u = shift + at, *top = tops;
      vector_loop(count,
                  [=, k = double(at / samples), p = &chances[at], rest = others + 0](size_t i) {
                    p[i] = bounded_exp(at_least(s[i] + length * u[i] - top[i], LEAST_EXPONENT));
                    rest[i] += p[i] * (y[i] == k ? 0.0 : 1.0);
                  });
    }
    for (size_t i = 0; i < count; ++i) {
      const size_t at = size_t(y[i]) * samples + first + i;
      const double behind = tops[i] - (scores[at] + length * shift[at]);
      total += w[i] * (behind + std::log1p(others[i] + (chances[at] - 1)));
      inverses[i] = 1 / (others[i] + chances[at]);
    }
    // One less a chance near 1 would lose the digits of the other chances.
    for (size_t at = first; at < slopes.size(); at += samples) {
      const double *rest = others, *inverse = inverses;
      vector_loop(
          count, [=, k = double(at / samples), p = &chances[at], g = &slopes[at]](size_t i) {
            const double own = y[i] == k ? 1.0 : 0.0;
            g[i] = w[i] * inverse[i] * (p[i] * (1 - own) - rest[i] * own), p[i] *= inverse[i];
          });
    }
    return total;
  }

  // Their Hessian is a graph's Laplacian, so one class is held still.
  Vector intercept_moves(const Lapack& lapack) const {
    Vector hessian(outputs * outputs), packed(outputs * BAND), moves(outputs);
    for (size_t first = 0; first < samples; first += BAND) {
      const size_t count = std::min(BAND, samples - first);
      double roots[BAND];
      vector_loop(count,
                  [w = weights + first, to = roots + 0](size_t i) { to[i] = std::sqrt(w[i]); });
      for (size_t k = 0; k < outputs; ++k)
        vector_loop(count, [p = &chances[k * samples + first], to = &packed[k * count],
                            root = roots + 0](size_t i) { to[i] = root[i] * p[i]; });
      lapack.add_products(hessian.data(), packed.data(), int(count), int(outputs));
    }
    Vector degrees(outputs);
    for (size_t k = 0; k < outputs; ++k) {
      for (size_t l = k + 1; l < outputs; ++l) {
        double& entry = hessian[k * outputs + l];
        degrees[k] += entry, degrees[l] += entry, entry = -entry;
      }
    }
    const size_t held = std::max_element(degrees.begin(), degrees.end()) - degrees.begin();
    for (size_t k = 0; k < outputs; ++k) {
      hessian[k * outputs + k] = degrees[k] * (k == held ? 2 : 1 + 4 * EPS);
      moves[k] = total_slope(k);
    }
    if (!lapack.factorize(hessian.data(), int(outputs))) return Vector(outputs, NAN);
    lapack.solve(hessian.data(), moves.data(), int(outputs));
    return moves;
  }
};

}  // namespace linear
