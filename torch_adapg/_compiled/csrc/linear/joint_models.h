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
  using Packed = PackedModel;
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

  // Each entry also has a row of its own, for `extra`.
  template <class Work>
  void each_in_a(size_t j, const Work work) const {
    const size_t first = output(j) * loss_.samples;
    entries_[j].each_in_turn([&](size_t i, double x) {
      const double chance = loss_.is_quadratic() ? 1 : loss_.chances[first + i];
      work(first + i, x * std::sqrt(loss_.weights[i] * chance));
    });
    work(loss_.slopes.size() + loss_.samples + j, std::sqrt(extra_[j]));
  }

  template <class Work>
  void each_in_b(size_t j, const Work work) const {
    if (loss_.is_quadratic()) return;
    const double* p = &loss_.chances[output(j) * loss_.samples];
    entries_[j].each_in_turn([&](size_t i, double x) {
      work(loss_.slopes.size() + i, x * std::sqrt(loss_.weights[i]) * p[i]);
    });
  }

 private:
  double* means() const { return &state[loss_.slopes.size()]; }
  double* moves() const { return means() + loss_.samples; }

  const std::vector<Entry>& entries_;
  const JointLoss& loss_;
  const Vector &first_, &diagonal_, &extra_;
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
