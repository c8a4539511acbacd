// The Hessian of a working set, with the intercept eliminated: that centres the columns.
#pragma once

#include <memory>
#include <optional>
#include <unordered_map>

#include "feature.h"
#include "lapack.h"
#include "sparse_products.h"

namespace linear {

// A matrix that is at least one group's block of the Hessian.
struct BlockBound {
  Vector values, vectors;  // With no vectors, it is diagonal.
};

using BlockBounds = std::unordered_map<size_t, BlockBound>;  // A group's first index is its key.

constexpr size_t LARGEST_MATRIX = 3000;  // This counts the rows of a Hessian.

struct Curvature {
  Vector weights;  // There is one for each sample.
  double total = 0;
  Vector means, diagonal;
  Vector matrix;  // It is empty until it is asked for.
  bool precise = false;

  // The same pass gives the products of the columns with `slopes`.
  void measure(const std::vector<Feature>& features, const Vector& slopes, Vector& products,
               bool centred, size_t stored, size_t threads) {
    const double* h = weights.data();
    total = vector_sum(weights.size(), [=](size_t i) { return h[i]; });
    means.resize(features.size()), diagonal.resize(features.size()), matrix.clear();
    products.resize(features.size());
    spread(threads, features.size(), 2 * stored, [&](size_t j) {
      const auto [product, weighted, squares] = features[j].moments(slopes.data(), h);
      const double sum = centred ? weighted : 0;
      products[j] = product, means[j] = sum / total;
      diagonal[j] = std::max({squares - sum * means[j], 1e-14 * squares, TINY});
    });
  }

  void select(const std::vector<Feature>& features, size_t samples) {
    const double size = features.size();
    dense_costs_ = {samples * size * (2 + size / 150), samples * size * (3 + size / 75)};
    sparse_.reset();
    if (size <= LARGEST_MATRIX) sparse_.emplace(features, samples);
  }

  double matrix_cost(size_t size, bool in_double) const {
    if (!size || !sparse_) return INFINITY;
    return std::min(dense_costs_[in_double], sparse_->cost(in_double)) + 3 * square(size);
  }

  // Single precision takes half the time, and is enough for a direction in most problems.
  template <class T>
  void write_matrix(const std::vector<Feature>& features, double* out, const Lapack& lapack,
                    size_t threads) const {
    constexpr bool in_double = sizeof(T) == sizeof(double);
    if (!sparse_ || dense_costs_[in_double] < sparse_->cost(in_double))
      return products<T>(features.data(), 0, features.size(), out, lapack, threads);
    Vector scales(diagonal);
    for (double& scale : scales) scale = std::sqrt(scale);
    sparse_->write<T>(features, weights.data(), means, scales, out, threads);
  }

  void fill_matrix(const std::vector<Feature>& features, bool in_double, const Lapack& lapack,
                   size_t threads) {
    matrix.resize(features.size() * features.size()), precise = in_double;
    in_double ? write_matrix<double>(features, matrix.data(), lapack, threads)
              : write_matrix<float>(features, matrix.data(), lapack, threads);
  }

  // The Hessian of `size` features from the `first` on.
  template <class T>
  void products(const Feature* features, size_t first, size_t size, double* out,
                const Lapack& lapack, size_t threads) const {
    // These limit a chunk's samples, and its entries.
    constexpr size_t LONGEST = 2048, IN_CACHE = 65536;
    const size_t length = std::clamp<size_t>(IN_CACHE / size / 64 * 64, 256, LONGEST);
    const size_t samples = weights.size(), chunks = (samples + length - 1) / length;
    const size_t parts = std::clamp<size_t>(samples / 4096, 1, size > 500 ? 2 : 8);
    const size_t room = size * (size + std::min(length, samples));
    const std::unique_ptr<T[]> memory(new T[parts * room]);
    Vector scales(size);
    for (size_t j = 0; j < size; ++j) scales[j] = std::sqrt(diagonal[first + j]);
    Interrupt& interrupt = Interrupt::of_this_thread();
    spread(threads, parts, samples * size, [&](size_t part) {
      T *sums = &memory[part * room], *packed = sums + size * size;
      std::fill_n(sums, size * size, T(0));
      for (size_t chunk = chunks * part / parts; chunk < chunks * (part + 1) / parts; ++chunk) {
        if (interrupt.is_pending()) return;
        const size_t begin = chunk * length, count = std::min(length, samples - begin);
        double roots[LONGEST];
        // The floor keeps single precision clear of its slow, tiny numbers.
        vector_loop(
            count, [=, h = &weights[begin], roots = roots + 0, least = 1e-20 * total](size_t i) {
              roots[i] = std::sqrt(std::max(h[i], sizeof(T) == sizeof(float) ? least : 0.0));
            });
        for (size_t j = 0; j < size; ++j)
          pack(features[first + j], means[first + j], 1 / scales[j], roots, begin, count,
               packed + j * count);
        lapack.add_products(sums, packed, int(count), int(size));
      }
    });
    interrupt.check();
    for (size_t j = 0; j < size; ++j) {
      for (size_t i = j; i < size; ++i) {
        double sum = 0;
        for (size_t part = 0; part < parts; ++part) sum += memory[part * room + j * size + i];
        out[j * size + i] = out[i * size + j] = sum * scales[i] * scales[j];
      }
      out[j * size + j] = std::max(out[j * size + j], TINY);
    }
  }

 private:
  std::optional<SparseProducts> sparse_;
  // The first is for single precision, the second for double.
  std::array<double, 2> dense_costs_{};

  template <class T>
  static void pack(const Feature& feature, double mean, double factor, const double* roots,
                   size_t begin, size_t count, T* out) {
    if (feature.rows || !feature.count)
      vector_loop(count, [=](size_t i) { out[i] = T(-mean * factor * roots[i]); });
    feature.each(begin, begin + count, [=](size_t row, double x) {
      out[row - begin] = T((x - mean) * factor * roots[row - begin]);
    });
  }
};

}  // namespace linear
