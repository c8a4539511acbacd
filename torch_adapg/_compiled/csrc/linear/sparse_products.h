// The Hessian of sparse columns. A panel of them is spread out, and each other column then picks
// its own rows from that.
#pragma once

#include <memory>
#include <numeric>

#include "feature.h"

namespace linear {

// Sixteen numbers that stay in registers. Compilers do not find that by themselves here.
template <class T>
struct Line {
  static constexpr size_t WIDTH = 16;
#ifdef __GNUC__
  typedef T Part __attribute__((vector_size(32), aligned(sizeof(T))));
#else
  using Part = T;
#endif
  static constexpr size_t PARTS = WIDTH * sizeof(T) / sizeof(Part);
  Part parts[PARTS];

  void add(T factor, const T* row) {
    for (size_t k = 0; k < PARTS; ++k) parts[k] += factor * reinterpret_cast<const Part*>(row)[k];
  }
  void write(T factor, T* row) const {
    for (size_t k = 0; k < PARTS; ++k) reinterpret_cast<Part*>(row)[k] = factor * parts[k];
  }
};

class SparseProducts {
 public:
  // The fullest columns come first, so that they meet the fewest panels.
  SparseProducts(const std::vector<Feature>& features, size_t samples)
      : order_(features.size()), samples_(samples) {
    std::iota(order_.begin(), order_.end(), 0);
    std::stable_sort(order_.begin(), order_.end(),
                     [&](size_t a, size_t b) { return features[a].count > features[b].count; });
    for (size_t rank = 0; rank < order_.size(); ++rank) {
      const Feature& feature = features[order_[rank]];
      cost_ += (20 + 1.2 * feature.count) * (rank / WIDTH + 2) + 0.3 * samples;
      if (feature.narrow) cost_ = INFINITY;
    }
  }

  double cost() const { return cost_; }

  // `scales` are about the roots of the diagonal. They keep T in range.
  template <class T>
  void write(const std::vector<Feature>& features, const double* weights, const Vector& means,
             const Vector& scales, double* out, size_t threads) const {
    const size_t size = order_.size(), panels = (size + WIDTH - 1) / WIDTH;
    const size_t parts = std::min(threads, panels), room = samples_ * WIDTH + CACHE_LINE;
    const std::unique_ptr<T[]> memory(new T[parts * room]);
    const double total = vector_sum(samples_, [=](size_t i) { return weights[i]; });
    const double unit = 1 / std::sqrt(total),
                 least = sizeof(T) == sizeof(float) ? 1e-20 * total : 0;
    spread(threads, parts, size_t(cost_), [&](size_t part) {
      T* panel = &memory[part * room];
      panel += -reinterpret_cast<uintptr_t>(panel) % CACHE_LINE / sizeof(T);
      for (size_t first = part * WIDTH; first < size; first += parts * WIDTH) {
        const size_t width = std::min(WIDTH, size - first);
        std::array<T, WIDTH> centres{};
        for (size_t l = 0; l < width; ++l)
          centres[l] = T(-means[order_[first + l]] / (unit * scales[order_[first + l]]));
        vectorized([=, samples = samples_, factor = 1 / total] {
          Line<T> line{};
          line.add(1, centres.data());
          for (size_t row = 0, end = samples; row < end; ++row)
            line.write(T(std::max(weights[row], least) * factor), panel + row * WIDTH);
        });
        for (size_t l = 0; l < width; ++l) {
          const size_t j = order_[first + l];
          features[j].each(
              0, samples_, [=, mean = means[j], factor = unit / scales[j]](size_t row, double x) {
                panel[row * WIDTH + l] = T(std::max(weights[row], least) * factor * (x - mean));
              });
        }
        for (size_t rank = first; rank < size; ++rank) {
          const size_t i = order_[rank];
          const auto sums = picked(panel, features[i], 1 / (unit * scales[i]));
          for (size_t l = 0; l < width && first + l <= rank; ++l) {
            const size_t j = order_[first + l];
            out[i * size + j] = out[j * size + i] = sums[l] * scales[i] * scales[j];
          }
        }
      }
    });
    for (size_t j = 0; j < size; ++j) out[j * size + j] = square(scales[j]);
  }

 private:
  static constexpr size_t WIDTH = Line<float>::WIDTH, RUN = 128;  // entries that are added up in T

  // The panel's rows, weighted by a column. The panel is centred, so the column need not be.
  template <class T>
  static std::array<double, WIDTH> picked(const T* panel, const Feature& feature, double factor) {
    std::array<double, WIDTH> sums{};
    vectorized([&] {
      const T* const lines = panel;
      const Feature own = feature;
      const double unit = factor;
      for (size_t begin = 0; begin < own.count; begin += RUN) {
        const size_t count = std::min(RUN, own.count - begin);
        T values[RUN], row[WIDTH];
        for (size_t k = 0; k < count; ++k) values[k] = T((own.wide[begin + k] - own.shift) * unit);
        Line<T> even{}, odd{};
        size_t k = 0;
        for (const int32_t* rows = own.rows; rows && k + 2 <= count; k += 2) {
          even.add(values[k], lines + size_t(rows[begin + k]) * WIDTH);
          odd.add(values[k + 1], lines + size_t(rows[begin + k + 1]) * WIDTH);
        }
        for (; k < count; ++k)
          even.add(values[k], lines + (own.rows ? own.rows[begin + k] : begin + k) * WIDTH);
        odd.write(1, row), even.add(1, row), even.write(1, row);
        for (size_t l = 0; l < WIDTH; ++l) sums[l] += row[l];
      }
    });
    return sums;
  }

  std::vector<size_t> order_;
  size_t samples_;
  double cost_ = 0;
};

}  // namespace linear
