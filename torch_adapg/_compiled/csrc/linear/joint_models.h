// Quadratic models of a loss of several outputs, beside the `MatrixModel` of models.h.
#pragma once

#include "joint_hessian.h"
#include "models.h"

namespace linear {

// A multinomial block is at most twice its diagonal, so any step under the diagonal's descends.
inline double block_factor(const JointLoss& loss) {
  return loss.is_quadratic() ? 1 : 1.1 + 1.0 / loss.outputs;
}

// A move and a slope each read one column. It holds no Hessian, and adds `extra` to the diagonal.
class JointColumnModel {
 public:
  static constexpr bool has_matrix = false, has_blocks = false, moves_features = false;
  // It has the change of each score, each sample's mean change under its chances, and the moves.
  Vector& state;

  JointColumnModel(const std::vector<Entry>& entries, const JointLoss& loss, const Vector& slopes,
                   const Vector& diagonal, const Vector& extra, Vector& storage)
      : state(storage),
        entries_(entries),
        loss_(loss),
        first_(slopes),
        diagonal_(diagonal),
        extra_(extra) {
    state.assign(loss.slopes.size() + loss.samples + entries.size(), 0.0);
  }

  static double cost_of(const Feature& feature) {
    return 30 + (feature.rows ? 2.5 : 0.6) * feature.count;
  }

  size_t output(size_t j) const { return entries_[j].output; }
  double diagonal(size_t j) const { return diagonal_[j] + extra_[j]; }
  double move_cost(size_t j) const { return cost_of(entries_[j]); }

  double block_diagonal(size_t j) const { return block_factor(loss_) * diagonal_[j] + extra_[j]; }

  double slope(size_t j) const {
    const Entry& entry = entries_[j];
    const double *u = &state[entry.output * loss_.samples], *w = loss_.weights;
    if (loss_.is_quadratic())
      return first_[j] + entry.sum([=](size_t i, double x) { return x * w[i] * u[i]; });
    const double *p = &loss_.chances[entry.output * loss_.samples], *m = means();
    return first_[j] + extra_[j] * moves()[j] +
           entry.sum([=](size_t i, double x) { return x * w[i] * p[i] * (u[i] - m[i]); });
  }

  void move(size_t j, double amount) {
    const Entry& entry = entries_[j];
    double *u = &state[entry.output * loss_.samples], *m = means();
    moves()[j] += amount;
    if (loss_.is_quadratic())
      return entry.each(0, loss_.samples, [=](size_t i, double x) { u[i] += amount * x; });
    const double* p = &loss_.chances[entry.output * loss_.samples];
    entry.each(0, loss_.samples,
               [=](size_t i, double x) { u[i] += amount * x, m[i] += amount * x * p[i]; });
  }

  double value(const Vector& start, const Vector& x) const {
    const double squares = sum_of<1>(loss_.outputs, [&](size_t k) {
      const double *u = &state[k * loss_.samples], *w = loss_.weights, *m = means();
      if (loss_.is_quadratic())
        return vector_sum(loss_.samples, [=](size_t i) { return w[i] * square(u[i]); });
      return vector_sum(loss_.samples, [=, p = &loss_.chances[k * loss_.samples]](size_t i) {
        return w[i] * p[i] * square(u[i] - m[i]);
      });
    });
    return sum_of(x.size(),
                  [&](size_t j) {
                    return (first_[j] + extra_[j] * moves()[j] / 2) * (x[j] - start[j]);
                  }) +
           squares / 2;
  }

 private:
  double* means() const { return &state[loss_.slopes.size()]; }
  double* moves() const { return means() + loss_.samples; }

  const std::vector<Entry>& entries_;
  const JointLoss& loss_;
  const Vector &first_, &diagonal_, &extra_;
};

// The same for whole features of sparse data. The outputs of a sample lie together here, so each
// value of a column meets one short vector, and not a line of the cache for each output.
class FeatureModel {
 public:
  static constexpr bool has_matrix = false, has_blocks = false, moves_features = true;
  Vector& state;  // As above, but with the changes of the scores sample by sample.

  FeatureModel(const std::vector<Entry>& entries, const JointLoss& loss, const Vector& slopes,
               const Vector& diagonal, const Vector& extra, Vector& storage)
      : state(storage),
        entries_(entries),
        loss_(loss),
        first_(slopes),
        diagonal_(diagonal),
        extra_(extra),
        chances_(loss.chances.size()) {
    state.assign(loss.slopes.size() + loss.samples + entries.size(), 0.0);
    for (size_t i = 0; i < loss.samples && !loss.is_quadratic(); ++i)
      for (size_t k = 0; k < loss.outputs; ++k)
        chances_[i * loss.outputs + k] = loss.chances[k * loss.samples + i];
  }

  size_t output(size_t) const { return 0; }
  double diagonal(size_t j) const { return diagonal_[j] + extra_[j]; }
  double move_cost(size_t j) const { return 15 + entries_[j].count * (0.6 + 8.0 / loss_.outputs); }
  double block_diagonal(size_t j) const { return block_factor(loss_) * diagonal_[j] + extra_[j]; }

  // Writes the slopes of the feature whose entries begin at `first`.
  void slopes(size_t first, double* out) const {
    const size_t outputs = loss_.outputs;
    std::fill_n(out, outputs, 0.0);
    each_row(first, [&](size_t i, double value) {
      const double *u = &state[i * outputs], *p = chances_of(i);
      const double factor = value * loss_.weights[i], mean = means()[i];
      if (p)
        inline_loop(outputs, [=](size_t k) { out[k] += factor * p[k] * (u[k] - mean); });
      else
        inline_loop(outputs, [=](size_t k) { out[k] += factor * u[k]; });
    });
    for (size_t k = 0, j = first; k < outputs; ++k, ++j)
      out[k] += first_[j] + extra_[j] * moves()[j];
  }

  void move(size_t first, const double* amounts) {
    const size_t outputs = loss_.outputs;
    each_row(first, [&](size_t i, double value) {
      double* u = &state[i * outputs];
      inline_loop(outputs, [=](size_t k) { u[k] += value * amounts[k]; });
      if (const double* p = chances_of(i))
        means()[i] += value * sum_of(outputs, [=](size_t k) { return p[k] * amounts[k]; });
    });
    for (size_t k = 0; k < outputs; ++k) moves()[first + k] += amounts[k];
  }

  double value(const Vector& start, const Vector& x) const {
    const size_t outputs = loss_.outputs;
    const double squares = vector_sum(loss_.samples, [&](size_t i) {
      const double *u = &state[i * outputs], *p = chances_of(i), mean = means()[i];
      const double sum = p ? sum_of(outputs, [=](size_t k) { return p[k] * square(u[k] - mean); })
                           : sum_of(outputs, [=](size_t k) { return square(u[k]); });
      return loss_.weights[i] * sum;
    });
    return squares / 2 + sum_of(x.size(), [&](size_t j) {
             return (first_[j] + extra_[j] * moves()[j] / 2) * (x[j] - start[j]);
           });
  }

 private:
  double* means() const { return &state[loss_.slopes.size()]; }
  double* moves() const { return means() + loss_.samples; }
  const double* chances_of(size_t i) const {
    return chances_.empty() ? nullptr : &chances_[i * loss_.outputs];
  }

  template <class Work>
  void each_row(size_t first, const Work work) const {
    const Feature column = entries_[first];
    vectorized([&]() INLINE_ITS_CALLS {
      for (size_t i = 0; i < column.count; ++i)
        work(column.rows ? column.rows[i] : i, column.wide[i] - column.shift);
    });
  }

  const std::vector<Entry>& entries_;
  const JointLoss& loss_;
  const Vector &first_, &diagonal_, &extra_;
  Vector chances_;
};

// All tasks of least squares share the Gram matrix of the columns.
class GramModel {
 public:
  static constexpr bool has_matrix = true, has_blocks = false, moves_features = false;
  Vector state;  // It has the change of the slopes, with a row of all the columns for each task.

  // `columns` gives each entry's place in the matrix, which has `size` rows.
  GramModel(const std::vector<Entry>& entries, const std::vector<size_t>& columns, size_t size,
            size_t outputs, const Vector& matrix, const Vector& slopes, double damping)
      : state(outputs * size),
        entries_(entries),
        columns_(columns),
        size_(size),
        matrix_(matrix),
        first_(slopes),
        damping_(damping) {}

  double entry(size_t i, size_t j) const {
    if (entries_[i].output != entries_[j].output) return 0;
    return matrix_[columns_[i] * size_ + columns_[j]] * (i == j ? 1 + damping_ : 1);
  }
  size_t output(size_t j) const { return entries_[j].output; }
  double diagonal(size_t j) const { return entry(j, j); }
  double block_diagonal(size_t j) const { return entry(j, j); }
  double slope(size_t j) const {
    return first_[j] + state[entries_[j].output * size_ + columns_[j]];
  }
  static double cost_of(size_t columns) { return 15 + 0.1 * columns; }
  double move_cost(size_t) const { return cost_of(size_); }

  void move(size_t j, double amount) {
    const double* column = &matrix_[columns_[j] * size_];
    double* slopes = &state[entries_[j].output * size_];
    add_multiple(slopes, amount, column, size_);
    slopes[columns_[j]] += amount * damping_ * column[columns_[j]];
  }

  double value(const Vector& start, const Vector& x) const {
    return sum_of(x.size(), [&](size_t j) { return (first_[j] + slope(j)) * (x[j] - start[j]); }) /
           2;
  }

 private:
  const std::vector<Entry>& entries_;
  const std::vector<size_t>& columns_;
  const size_t size_;
  const Vector &matrix_, &first_;
  const double damping_;
};

}  // namespace linear
