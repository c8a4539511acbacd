// The quadratic model of the loss, in two forms. Each tracks its slopes as single entries move.
#pragma once

#include "curvature.h"
#include "packed_model.h"

namespace linear {

// With the Hessian at hand, a move costs nothing that grows with the samples.
class MatrixModel {
 public:
  static constexpr bool has_matrix = true, has_blocks = true, moves_features = false;
  Vector state;  // These are the slopes.

  MatrixModel(const Vector& matrix, const Vector& slopes, double damping)
      : state(slopes), matrix_(matrix.data()), first_(slopes), damping_(damping) {}

  double entry(size_t i, size_t j) const {
    return matrix_[i * state.size() + j] * (i == j ? 1 + damping_ : 1);
  }
  size_t output(size_t) const { return 0; }
  double diagonal(size_t j) const { return entry(j, j); }
  double slope(size_t j) const { return state[j]; }
  // All costs are in about nanoseconds.
  double move_cost(size_t) const { return 5 + 0.2 * state.size(); }

  void move(size_t j, double amount) {
    const double* column = matrix_ + j * state.size();
    add_multiple(state.data(), amount, column, state.size());
    state[j] += amount * damping_ * column[j];
  }

  double value(const Vector& start, const Vector& x) const {
    return sum_of(x.size(), [&](size_t j) { return (first_[j] + state[j]) * (x[j] - start[j]); }) /
           2;
  }

  void write_block(size_t first, size_t size, double* out) const {
    for (size_t i = 0; i < size; ++i)
      for (size_t j = 0; j < size; ++j) out[i * size + j] = entry(first + i, first + j);
  }

 private:
  const double* matrix_;
  const Vector& first_;
  const double damping_;
};

// Without it, a move and a slope each read one column.
class ColumnModel {
 public:
  static constexpr bool has_matrix = false, has_blocks = true, moves_features = false;
  using Packed = PackedModel;
  Vector state;  // It has each sample's change of score times its curvature, and then their sum.

  ColumnModel(const Curvature& curvature, const Vector& slopes,
              const std::vector<Feature>& features, const Lapack& lapack)
      : state(curvature.weights.size() + 1),
        curvature_(curvature),
        first_(slopes),
        features_(features),
        lapack_(lapack) {}

  static double cost_of(const Feature& feature) {
    return 20 + (feature.rows ? 1.5 : 0.6) * feature.count;
  }

  size_t output(size_t) const { return 0; }
  double diagonal(size_t j) const { return curvature_.diagonal[j]; }
  double move_cost(size_t j) const { return cost_of(features_[j]); }

  double slope(size_t j) const {
    return first_[j] + (features_[j].dot(state.data()) - curvature_.means[j] * state.back());
  }

  void move(size_t j, double amount) {
    double* pulls = state.data();
    const double* h = curvature_.weights.data();
    features_[j].each(0, state.size() - 1,
                      [=](size_t row, double x) { pulls[row] += amount * x * h[row]; });
    state.back() += amount * curvature_.means[j] * curvature_.total;
  }

  double value(const Vector& start, const Vector& x) const {
    const double *pulls = state.data(), *h = curvature_.weights.data();
    const double squares =
        vector_sum(state.size() - 1, [=](size_t i) { return pulls[i] * (pulls[i] / h[i]); });
    const double linear = sum_of(x.size(), [&](size_t j) { return first_[j] * (x[j] - start[j]); });
    return linear + (squares - square(state.back()) / curvature_.total) / 2;
  }

  void write_block(size_t first, size_t size, double* out) const {
    curvature_.products<double>(features_.data(), first, size, out, lapack_, 1);
  }

  template <class Work>
  void each_in_a(size_t j, const Work work) const {
    const double* h = curvature_.weights.data();
    features_[j].each_in_turn([=](size_t row, double x) { work(row, x * std::sqrt(h[row])); });
  }

  // The one row of B centres the columns.
  template <class Work>
  void each_in_b(size_t j, const Work work) const {
    work(state.size() - 1, curvature_.means[j] * std::sqrt(curvature_.total));
  }

  // X times the move, with no intercept.
  void write_shift(Vector& shift) const {
    const double *pulls = state.data(), *h = curvature_.weights.data();
    vector_loop(shift.size(), [=, out = shift.data()](size_t i) { out[i] = pulls[i] / h[i]; });
  }

 private:
  const Curvature& curvature_;
  const Vector& first_;
  const std::vector<Feature>& features_;
  const Lapack& lapack_;
};

}  // namespace linear
