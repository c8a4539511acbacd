// A prediction at the next solution along a path, from the last two.
#pragma once

#include <unordered_map>

#include "penalty.h"

namespace linear {

class PathExtrapolation {
 public:
  struct Prediction {
    Vector x;
    double intercept_move;
  };

  // Takes in the solution for the last alpha, if this is a new one. The prediction is empty if
  // there is none to make. An entry that would pass zero stops there.
  Prediction predict(const std::vector<size_t>& indices, const Penalty& penalty, const Vector& x,
                     double intercept = 0) {
    Prediction prediction{};
    const double alpha = penalty.alpha();
    if (alpha == alpha_) return prediction;
    const double ahead =
        earlier_alpha_ > alpha_ ? std::log(alpha_ / alpha) / std::log(earlier_alpha_ / alpha_) : 0;
    if (ahead > 0 && ahead < 2 && alpha > alpha_ / 2) {
      const double factor = ahead * std::sqrt(alpha_ / earlier_alpha_);
      prediction = {x, factor * (intercept - earlier_intercept_)};
      for (const Group& group : penalty.groups) {
        for (size_t j = group.begin; j < group.begin + group.size; ++j) {
          if (!x[j]) continue;
          const auto earlier = earlier_.find(indices[j]);
          const double y =
              x[j] + factor * (x[j] - (earlier == earlier_.end() ? 0 : earlier->second));
          prediction.x[j] = y * x[j] < 0 && penalty.keeps_signs(group) ? 0 : y;
        }
      }
    }
    earlier_.clear();
    for (size_t j = 0; j < x.size(); ++j)
      if (x[j]) earlier_[indices[j]] = x[j];
    earlier_intercept_ = intercept, earlier_alpha_ = alpha_, alpha_ = alpha;
    return prediction;
  }

 private:
  double alpha_ = 0, earlier_alpha_ = 0, earlier_intercept_ = 0;
  std::unordered_map<size_t, double> earlier_;
};

}  // namespace linear
