// The multinomial Hessian on the entries of a working set.
#pragma once

#include <numeric>

#include "feature.h"
#include "interrupt.h"
#include "joint_loss.h"
#include "sparse_products.h"

namespace linear {

// One coefficient or intercept: a column, acting on one output.
struct Entry : Feature {
  size_t output;
};

// This floor keeps single precision clear of its slow, tiny numbers.
template <class T>
constexpr double LEAST_CHANCE = sizeof(T) == sizeof(float) ? 1e-14 : 0;

// Between two classes it is −Σ w·p·p′·x·x′, and within one Σ w·p·(1 − p)·x·x′.
template <class T>
void write_dense_hessian(const std::vector<Entry>& entries, const JointLoss& loss,
                         const Vector& diagonal, const Lapack& lapack, size_t threads,
                         Vector& out) {
  constexpr size_t CHUNK = 256;
  const size_t size = entries.size(), samples = loss.samples;
  std::vector<size_t> order(size), starts(loss.outputs + 1), blocks(loss.outputs + 1);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](size_t a, size_t b) { return entries[a].output < entries[b].output; });
  for (const Entry& entry : entries) ++starts[entry.output + 1];
  for (size_t k = 0; k < loss.outputs; ++k) {
    blocks[k + 1] = blocks[k] + starts[k + 1] * starts[k + 1];
    starts[k + 1] += starts[k];
  }
  Vector scales(size);
  for (size_t a = 0; a < size; ++a) scales[a] = std::sqrt(diagonal[order[a]]);

  const size_t parts = samples * size * size > 1e7 ? 2 : 1;
  const size_t sums = size * size + blocks.back(), room = sums + 2 * size * CHUNK;
  const std::unique_ptr<T[]> memory(new T[parts * room]);
  Interrupt& interrupt = Interrupt::of_this_thread();
  spread(threads, parts, samples * size * size, [&](size_t part) {
    T *across = &memory[part * room], *within = across + size * size;
    T *by_chance = across + sums, *by_variance = by_chance + size * CHUNK;
    std::fill_n(across, sums, T(0));
    const size_t end = samples * (part + 1) / parts;
    for (size_t first = samples * part / parts; first < end; first += CHUNK) {
      if (interrupt.is_pending()) return;
      const size_t count = std::min(CHUNK, end - first);
      for (size_t k = 0; k < loss.outputs; ++k) {
        if (starts[k] == starts[k + 1]) continue;
        double factors[2 * CHUNK], *chance = factors, *deviation = factors + CHUNK;
        const double *w = loss.weights + first, *p = &loss.chances[k * samples + first];
        vector_loop(count, [=](size_t i) {
          chance[i] = std::sqrt(w[i]) * at_least(p[i], LEAST_CHANCE<T>);
          deviation[i] =
              std::sqrt(w[i] * at_least(p[i] * at_least(1 - p[i], EPS), LEAST_CHANCE<T>));
        });
        for (size_t a = starts[k]; a < starts[k + 1]; ++a) {
          const Entry& entry = entries[order[a]];
          T *one = by_chance + a * count, *other = by_variance + a * count;
          if (entry.rows || !entry.count)
            std::fill_n(one, count, T(0)), std::fill_n(other, count, T(0));
          entry.each(first, first + count, [=, factor = 1 / scales[a]](size_t row, double x) {
            const size_t i = row - first;
            one[i] = T(x * factor * chance[i]), other[i] = T(x * factor * deviation[i]);
          });
        }
        lapack.add_products(within + blocks[k], by_variance + starts[k] * count, int(count),
                            int(starts[k + 1] - starts[k]));
      }
      lapack.add_products(across, by_chance, int(count), int(size));
    }
  });
  interrupt.check();

  out.resize(size * size);
  const auto total = [&](size_t at) {
    return double(memory[at]) + (parts > 1 ? memory[room + at] : 0);
  };
  spread(threads, size, 4 * size * size, [&](size_t a) {
    const size_t k = entries[order[a]].output, first = starts[k], width = starts[k + 1] - first;
    double* row = &out[order[a] * size];
    for (size_t b = 0; b < size; ++b) {
      const size_t low = std::min(a, b), high = std::max(a, b);
      const double sum = b - first < width
                             ? total(size * size + blocks[k] + (low - first) * width + high - first)
                             : -total(low * size + high);
      row[order[b]] = sum * (scales[a] * scales[b]);
    }
    row[order[a]] = std::max(row[order[a]], TINY);
  });
}

// The same for sparse columns. It copies each entry's column, times the chances of its class.
template <class T>
void write_sparse_hessian(const std::vector<Entry>& entries, const JointLoss& loss,
                          const Vector& diagonal, size_t threads, Vector& out) {
  const size_t size = entries.size(), samples = loss.samples;
  const auto products = [&](const std::vector<Feature>& columns, const double* weights,
                            const Vector& scales, Vector& matrix) {
    matrix.resize(columns.size() * columns.size());
    const Vector means(columns.size());
    SparseProducts(columns, samples)
        .write<T>(columns, weights, means, scales, matrix.data(), threads);
  };

  std::vector<Feature> columns(entries.begin(), entries.end());
  std::vector<Vector> copies(size);
  std::vector<std::vector<size_t>> classes(loss.outputs);
  Vector scales(size);
  for (size_t j = 0; j < size; ++j) {
    const double* p = &loss.chances[entries[j].output * samples];
    copies[j].reserve(entries[j].count);
    entries[j].each_in_turn(
        [&](size_t i, double x) { copies[j].push_back(x * at_least(p[i], LEAST_CHANCE<T>)); });
    columns[j].wide = copies[j].data();
    scales[j] = std::sqrt(diagonal[j]);
    classes[entries[j].output].push_back(j);
  }
  products(columns, loss.weights, scales, out);
  vector_loop(out.size(), [matrix = out.data()](size_t i) { matrix[i] = -matrix[i]; });

  Vector variances(samples), block;
  for (size_t k = 0; k < loss.outputs; ++k) {
    const std::vector<size_t>& members = classes[k];
    if (members.empty()) continue;
    loss.write_curvatures(k, variances.data());
    columns.clear();
    scales.clear();
    for (const size_t j : members) {
      columns.push_back(entries[j]);
      scales.push_back(std::sqrt(diagonal[j]));
    }
    products(columns, variances.data(), scales, block);
    for (size_t a = 0; a < members.size(); ++a)
      for (size_t b = 0; b < members.size(); ++b)
        out[members[a] * size + members[b]] = block[a * members.size() + b];
  }
}

// It takes the cheaper of those two ways.
struct JointHessian {
  const std::vector<Entry>& entries;
  const JointLoss& loss;
  const Vector& diagonal;
  bool may_be_sparse;  // Whether the columns are sparse, and there is room for their copies.

  double cost(bool precise) const { return std::min(dense_cost(precise), sparse_cost(precise)); }

  void write(bool precise, const Lapack& lapack, size_t threads, Vector& out) const {
    const auto sparse = precise ? write_sparse_hessian<double> : write_sparse_hessian<float>;
    const auto dense = precise ? write_dense_hessian<double> : write_dense_hessian<float>;
    if (sparse_cost(precise) < dense_cost(precise))
      sparse(entries, loss, diagonal, threads, out);
    else
      dense(entries, loss, diagonal, lapack, threads, out);
  }

  double dense_cost(bool precise) const {
    const double size = entries.size();
    return loss.samples * size * (1 + size / (precise ? 75 : 150));
  }

  double sparse_cost(bool precise) const {
    if (!may_be_sparse) return INFINITY;
    const SparseProducts products({entries.begin(), entries.end()}, loss.samples);
    return products.cost(precise) + 3 * square(entries.size());
  }
};

}  // namespace linear
