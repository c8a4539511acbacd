// The formulas of the losses in linear_model/_losses, and their table.
#pragma once

#include <memory>
#include <string>

#include "elementary.h"
#include "loss.h"

namespace linear {

// A bound on q·log(q / p) − q + p for q = p + change. It is tight for a small change.
inline double kl_divergence(double p, double change) {
  constexpr double LARGEST_LOGARITHM = 750;
  const double ratio = change / at_least(p, TINY);
  const double bound =
      ratio < 0 ? ratio * (1 - ratio) / 2 : clamped(ratio / 2, 0.0, LARGEST_LOGARITHM);
  return ratio >= -1 - 4 * EPS ? change * bound : INFINITY;
}

struct Squared : Formula {
  using Formula::Formula;
  static constexpr bool quadratic = true;

  Terms terms(size_t i, double s) const { return {square(s - y[i]) / 2, s - y[i], 1}; }

  double fenchel_young_gap(size_t i, double, double, double, double change) const {
    return square(change) / (2 * w[i]);
  }
};

struct Logistic : Formula {
  using Formula::Formula;

  Terms terms(size_t i, double s) const {
    const double margin = y[i] * s, odds = bounded_exp(-std::abs(margin));
    const double larger = 1 / (1 + odds), smaller = odds * larger;
    return {unit_log1p(odds) + at_least(-margin, 0.0), -y[i] * (margin < 0 ? larger : smaller),
            larger * smaller};
  }

  double fenchel_young_gap(size_t i, double, double slope, double curvature, double change) const {
    const double wrong = std::abs(slope), odds = w[i] / wrong, signed_change = y[i] * change;
    const double right = odds < 2 ? curvature * odds : w[i] - wrong;
    return kl_divergence(wrong, -signed_change) + kl_divergence(right, signed_change);
  }
};

struct Poisson : Formula {
  const double* logs;

  Poisson(const Samples& samples, const Vector& parameters, Vector& storage)
      : Formula(samples, parameters, storage) {
    for (size_t i = 0; i < samples.count; ++i) {
      storage.push_back(y[i] > 0 ? std::log(y[i]) : 0);
      rounding += EPS * w[i] * y[i];
    }
    logs = storage.data();
  }

  Terms terms(size_t i, double s) const {
    const double mean = bounded_exp(s), beyond = s > 700 ? INFINITY : 0.0;
    return {(mean - y[i]) - y[i] * (s - logs[i]) + beyond, mean - y[i], mean};
  }

  double fenchel_young_gap(size_t, double, double, double curvature, double change) const {
    return kl_divergence(curvature, change);
  }
};

struct Huber : Formula {
  Huber(const Samples& samples, const Vector& parameters, Vector& storage)
      : Formula(samples, parameters, storage) {
    largest_slope = parameters.at(0);
  }

  Terms terms(size_t i, double s) const {
    const double r = s - y[i], slope = clamped(r, -largest_slope, largest_slope);
    return {slope * (r - slope / 2), slope, slope == r ? 1.0 : 0.0};
  }

  // At a majorization of 1, the model lies above the loss.
  double model_curvature(size_t i, double s, double slope, double curvature,
                         double majorization) const {
    return curvature ? curvature : std::max(majorization * slope / (s - y[i]), TINY);
  }

  double fenchel_young_gap(size_t i, double s, double slope, double, double change) const {
    return change * (change / 2 + slope - w[i] * (s - y[i])) / w[i];
  }
};

inline std::unique_ptr<Loss> loss_named(const std::string& name, const Samples& samples,
                                        const Vector& parameters) {
  if (name == "squared") return std::make_unique<SampleLoss<Squared>>(samples, parameters);
  if (name == "logistic") return std::make_unique<SampleLoss<Logistic>>(samples, parameters);
  if (name == "poisson") return std::make_unique<SampleLoss<Poisson>>(samples, parameters);
  require(name == "huber", "there is no such loss");
  return std::make_unique<SampleLoss<Huber>>(samples, parameters);
}

}  // namespace linear
