// A Newton step on the nonzero entries of a penalized model, where the penalty is smooth.
#pragma once

#include <utility>

#include "models.h"
#include "penalty.h"

namespace linear {

class SupportStep {
 public:
  template <class Model>
  SupportStep(const Model& model, const Penalty& penalty, const Vector& x) : x_(x) {
    for (const Group& group : penalty.groups) {
      const double norm = group.norm(x);
      const size_t first = entries_.size();
      for (size_t j = group.begin; j < group.begin + group.size; ++j)
        if (x[j] || !(group.positive || (penalty.threshold(group) > 0 && !norm)))
          entries_.push_back(j);
      if (entries_.size() > first)
        parts_.push_back({first, entries_.size(), norm, penalty.radial(group, norm),
                          penalty.ridge(group), group.positive});
    }
    for (const size_t j : entries_) pull_.push_back(-model.slope(j));
    for (const Part& part : parts_)
      for (size_t a = part.begin; a < part.end; ++a)
        pull_[a] -= (part.radial + part.ridge) * x[entries_[a]];
  }

  static double cost(size_t entries) {
    return entries > LARGEST_MATRIX ? INFINITY : 2000 + square(entries) * (4 + entries / 100.0);
  }

  // Where the step ends. Entries and groups that reach zero stay there, and the rest go on.
  template <class Model>
  Vector end(const Model& model, const Lapack& lapack) {
    Vector y = x_;
    const size_t size = entries_.size();
    if (!size || !factorize(model, lapack)) return y;
    is_held_.assign(size, false);
    for (size_t stops = 0; stops <= size; ++stops) {
      check_interrupt();
      Vector direction = pull_;
      lapack.solve(factor_.data(), direction.data(), int(size));
      const Stop stop = first_stop(y, direction);
      for (size_t a = 0; a < size; ++a) {
        y[entries_[a]] += stop.length * direction[a];
        pull_[a] *= 1 - stop.length;
      }
      if (stop.begin == stop.end) break;
      for (size_t a = stop.begin; a < stop.end; ++a) {
        // A group only passes near zero. The other entries make up for the jump there.
        const double jump = -std::exchange(y[entries_[a]], 0.0);
        for (size_t b = 0; stop.end - stop.begin > 1 && b < size; ++b)
          if (!is_held_[b]) pull_[b] -= jump * model.entry(entries_[a], entries_[b]);
        hold(a);
      }
    }
    for (const Part& part : parts_)
      for (size_t a = part.begin; part.positive && a < part.end; ++a)
        y[entries_[a]] = std::max(y[entries_[a]], 0.0);
    return y;
  }

 private:
  struct Part {
    size_t begin, end;  // These are positions among the entries.
    double norm, radial, ridge;
    bool positive;
  };
  struct Stop {
    double length;
    size_t begin, end;
  };

  template <class Model>
  bool factorize(const Model& model, const Lapack& lapack) {
    const size_t size = entries_.size();
    factor_.resize(size * size);
    for (const double damping : {0.0, 1e-12, 1e-9, 1e-5, 1e-3}) {
      check_interrupt();
      for (size_t a = 0; a < size; ++a) {
        for (size_t b = a; b < size; ++b)
          factor_[a * size + b] = model.entry(entries_[a], entries_[b]);
        factor_[a * size + a] *= 1 + damping;
      }
      for (const Part& part : parts_) {
        // A norm curves across its own direction, and not along it.
        const double across = part.end - part.begin > 1 ? part.radial : 0;
        for (size_t a = part.begin; a < part.end; ++a) {
          factor_[a * size + a] += part.ridge;
          for (size_t b = a; across && b < part.end; ++b)
            factor_[a * size + b] +=
                across * ((a == b) - x_[entries_[a]] * x_[entries_[b]] / square(part.norm));
        }
      }
      if (lapack.factorize(factor_.data(), int(size))) return true;
    }
    return false;
  }

  Stop first_stop(const Vector& y, const Vector& direction) const {
    Stop first{1, 0, 0};
    const auto consider = [&](size_t begin, size_t end) {
      double ahead = 0, speed = 0;
      for (size_t a = begin; a < end; ++a)
        ahead += x_[entries_[a]] * y[entries_[a]], speed -= x_[entries_[a]] * direction[a];
      if (speed > 0 && ahead < first.length * speed)
        first = {std::max(ahead / speed, 0.0), begin, end};
    };
    for (const Part& part : parts_) {
      if (part.positive)
        for (size_t a = part.begin; a < part.end; ++a) consider(a, a + 1);
      else if (part.radial)
        consider(part.begin, part.end);
    }
    return first;
  }

  // Takes an entry out of the system: its column goes into the later ones by plane rotations.
  void hold(size_t entry) {
    const size_t size = entries_.size();
    double* spare = &factor_[entry * size];
    for (size_t a = entry + 1; a < size; ++a) {
      double* column = &factor_[a * size];
      const double radius = std::sqrt(square(column[a]) + square(spare[a]));
      const double cosine = column[a] / radius, sine = spare[a] / radius;
      vector_loop(size - a, [=, own = column + a, other = spare + a](size_t b) {
        const double first = own[b], second = other[b];
        own[b] = cosine * first + sine * second, other[b] = cosine * second - sine * first;
      });
    }
    for (size_t a = 0; a < size; ++a) factor_[a * size + entry] = spare[a] = 0;
    spare[entry] = 1;
    pull_[entry] = 0;
    is_held_[entry] = true;
  }

  const Vector& x_;
  std::vector<size_t> entries_;
  std::vector<Part> parts_;
  Vector pull_, factor_;
  std::vector<bool> is_held_;
};

}  // namespace linear
