// The quadratic model of a loss of several outputs, on whole features of sparse data.
#pragma once

#include "joint_models.h"

namespace linear {

// The outputs of a sample lie together here, so each value of a column meets one short vector, and
// not a line of the cache for each output.
class FeatureModel {
  // What a copy owns, and the whole model only borrows.
  struct {
    std::vector<int32_t> rows;
    Vector values, state;
  } copy_;

 public:
  static constexpr bool has_matrix = false, has_blocks = false, moves_features = true;
  using Packed = FeatureModel;
  Vector& state;  // As in `JointColumnModel`, but with the changes of the scores sample by sample.

  FeatureModel(const std::vector<Entry>& entries, const JointLoss& loss, const Vector& slopes,
               const Vector& diagonal, const Vector& extra, Vector& storage)
      : state(storage),
        outputs_(loss.outputs),
        block_factor_(block_factor(loss)),
        first_(slopes),
        diagonal_(diagonal),
        extra_(extra),
        weights_(loss.weights, loss.weights + loss.samples),
        chances_(loss.chances.size()) {
    for (size_t j = 0; j < entries.size(); j += outputs_) columns_.push_back(entries[j]);
    for (size_t i = 0; i < loss.samples && !loss.is_quadratic(); ++i)
      for (size_t k = 0; k < outputs_; ++k)
        chances_[i * outputs_ + k] = loss.chances[k * loss.samples + i];
    clear_state();
  }

  // A copy of some features, with only the samples that they touch. It starts where the source
  // stands.
  FeatureModel(const FeatureModel& source, const std::vector<size_t>& entries)
      : state(copy_.state),
        outputs_(source.outputs_),
        block_factor_(source.block_factor_),
        first_(entries.size()) {
    RowNumbering numbering(source.weights_.size());
    for (size_t j = 0; j < entries.size(); j += outputs_) {
      source.slopes(entries[j], &first_[j]);
      source.column_of(entries[j]).each_in_turn([&](size_t row, double value) {
        copy_.rows.push_back(int32_t(numbering.of(row)));
        copy_.values.push_back(value);
      });
    }
    for (size_t j = 0, begin = 0; j < entries.size(); j += outputs_) {
      const size_t count = source.column_of(entries[j]).count;
      columns_.push_back({copy_.values.data() + begin, nullptr, copy_.rows.data() + begin, count});
      begin += count;
    }
    for (const size_t j : entries) {
      diagonal_.push_back(source.diagonal_[j]);
      extra_.push_back(source.extra_[j]);
    }
    for (const size_t i : numbering.old_rows) {
      weights_.push_back(source.weights_[i]);
      if (const double* p = source.chances_of(i)) chances_.insert(chances_.end(), p, p + outputs_);
    }
    clear_state();
  }

  size_t output(size_t) const { return 0; }
  double diagonal(size_t j) const { return diagonal_[j] + extra_[j]; }
  double move_cost(size_t j) const { return 15 + column_of(j).count * (0.6 + 8.0 / outputs_); }
  double block_diagonal(size_t j) const { return block_factor_ * diagonal_[j] + extra_[j]; }

  // Writes the slopes of the feature whose entries begin at `first`.
  void slopes(size_t first, double* out) const {
    const size_t outputs = outputs_;
    std::fill_n(out, outputs, 0.0);
    each_row(first, [&](size_t i, double value) {
      const double *u = &state[i * outputs], *p = chances_of(i);
      const double factor = value * weights_[i], mean = means()[i];
      if (p)
        inline_loop(outputs, [=](size_t k) { out[k] += factor * p[k] * (u[k] - mean); });
      else
        inline_loop(outputs, [=](size_t k) { out[k] += factor * u[k]; });
    });
    for (size_t k = 0, j = first; k < outputs; ++k, ++j)
      out[k] += first_[j] + extra_[j] * moves()[j];
  }

  void move(size_t first, const double* amounts) {
    const size_t outputs = outputs_;
    each_row(first, [&](size_t i, double value) {
      double* u = &state[i * outputs];
      inline_loop(outputs, [=](size_t k) { u[k] += value * amounts[k]; });
      if (const double* p = chances_of(i))
        means()[i] += value * sum_of(outputs, [=](size_t k) { return p[k] * amounts[k]; });
    });
    for (size_t k = 0; k < outputs; ++k) moves()[first + k] += amounts[k];
  }

  double value(const Vector& start, const Vector& x) const {
    const size_t outputs = outputs_;
    const double squares = vector_sum(weights_.size(), [&](size_t i) {
      const double *u = &state[i * outputs], *p = chances_of(i), mean = means()[i];
      const double sum = p ? sum_of(outputs, [=](size_t k) { return p[k] * square(u[k] - mean); })
                           : sum_of(outputs, [=](size_t k) { return square(u[k]); });
      return weights_[i] * sum;
    });
    return squares / 2 + sum_of(x.size(), [&](size_t j) {
             return (first_[j] + extra_[j] * moves()[j] / 2) * (x[j] - start[j]);
           });
  }

 private:
  void clear_state() { state.assign(weights_.size() * (outputs_ + 1) + first_.size(), 0.0); }
  double* means() const { return &state[weights_.size() * outputs_]; }
  double* moves() const { return means() + weights_.size(); }
  const Feature& column_of(size_t j) const { return columns_[j / outputs_]; }
  const double* chances_of(size_t i) const {
    return chances_.empty() ? nullptr : &chances_[i * outputs_];
  }

  template <class Work>
  void each_row(size_t first, const Work work) const {
    const Feature column = column_of(first);
    vectorized([&]() INLINE_ITS_CALLS { column.each_in_turn(work); });
  }

  const size_t outputs_;
  const double block_factor_;
  std::vector<Feature> columns_;
  Vector first_, diagonal_, extra_;
  Vector weights_, chances_;
};

}  // namespace linear
