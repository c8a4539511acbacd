// The Hessian of sparse columns. A panel of them is spread out, and each other column then picks
// its own rows from that. A panel covers one band of rows, so that it stays in cache.
#pragma once

#include <numeric>

#include "feature.h"
#include "interrupt.h"
#include "line.h"

namespace linear {

class SparseProducts {
 public:
  // The fullest columns come first, so that they meet the fewest panels.
  SparseProducts(const std::vector<Feature>& features, size_t samples)
      : order_(features.size()), samples_(samples) {
    std::iota(order_.begin(), order_.end(), 0);
    std::stable_sort(order_.begin(), order_.end(),
                     [&](size_t a, size_t b) { return features[a].count > features[b].count; });
    size_t stored = 0;
    for (size_t rank = 0; rank < order_.size(); ++rank) {
      const Feature& feature = features[order_[rank]];
      cost_ += (20 + 1.2 * feature.count) * (rank / WIDTH + 2) + 0.3 * samples;
      if (feature.narrow || feature.stride > 1) cost_ = INFINITY;
      stored += feature.count;
    }
    // A band must hold enough of a typical column to repay the visit.
    const size_t sparse_band = RUN * samples * features.size() / (stored + 1);
    band_ = std::min(samples, std::max(SHORTEST_BAND, sparse_band));
  }

  double cost(bool in_double) const { return cost_ * (in_double ? 1.6 : 1); }

  // `scales` are about the roots of the diagonal. They keep T in range.
  template <class T>
  void write(const std::vector<Feature>& features, const double* weights, const Vector& means,
             const Vector& scales, double* out, size_t threads) const {
    const size_t size = order_.size(), panels = (size + WIDTH - 1) / WIDTH;
    const size_t parts = std::min(threads, panels);
    const double total = vector_sum(samples_, [=](size_t i) { return weights[i]; });
    const double unit = 1 / std::sqrt(total), least = sizeof(T) == sizeof(float) ? 1e-20 : 0;
    Vector shares(samples_);
    vector_loop(samples_, [=, to = shares.data(), factor = 1 / total](size_t i) {
      to[i] = std::max(weights[i] * factor, least);
    });
    std::vector<Column> columns;
    for (const size_t j : order_)
      columns.push_back({features[j], means[j], 1 / (unit * scales[j])});
    const std::vector<size_t> starts = band_starts(columns);

    const Panels<T> memory(parts, band_);
    std::vector<Sums> all_sums(parts * size);
    Interrupt& interrupt = Interrupt::of_this_thread();
    spread(threads, parts, size_t(cost_), [&](size_t part) {
      T* panel = memory[part];
      Sums* sums = &all_sums[part * size];
      for (size_t first = part * WIDTH; first < size; first += parts * WIDTH) {
        const size_t width = std::min(WIDTH, size - first);
        std::fill(sums + first, sums + size, Sums{});
        for (size_t top = 0; top < samples_ && !interrupt.is_pending(); top += band_) {
          const size_t *begins = &starts[top / band_ * size], *ends = begins + size;
          const Band<T> band{panel, &shares[top], top, std::min(band_, samples_ - top)};
          vectorized([&] {
            band.spread_out(&columns[first], begins + first, ends + first, width);
            for (size_t rank = first; rank < size; ++rank)
              band.pick(columns[rank], begins[rank], ends[rank], sums[rank]);
          });
        }
        for (size_t rank = first; rank < size; ++rank) {
          for (size_t l = 0; l < width && first + l <= rank; ++l) {
            const size_t i = order_[rank], j = order_[first + l];
            out[i * size + j] = out[j * size + i] = sums[rank][l] * scales[i] * scales[j];
          }
        }
      }
    });
    interrupt.check();
    for (size_t j = 0; j < size; ++j) out[j * size + j] = square(scales[j]);
  }

 private:
  // A run of entries is added up in T.
  static constexpr size_t WIDTH = Line<float>::WIDTH, RUN = 128;
  static constexpr size_t SHORTEST_BAND = 384;
  using Sums = std::array<double, WIDTH>;

  struct Column : Feature {
    double mean, factor;  // These standardize it.
  };

  // The rows of a panel from `top` on. Columns come with the range of their entries in those rows.
  template <class T>
  struct Band {
    T* lines;
    const double* shares;
    size_t top, height;

    void spread_out(const Column* columns, const size_t* begins, const size_t* ends,
                    size_t width) const {
      const Band own = *this;
      std::array<T, WIDTH> centres{};
      for (size_t l = 0; l < width; ++l) centres[l] = T(-columns[l].mean * columns[l].factor);
      Line<T> line{};
      line.add(1, centres.data());
      for (size_t row = 0; row < own.height; ++row)
        line.write(T(own.shares[row]), own.lines + row * WIDTH);
      for (size_t l = 0; l < width; ++l) {
        const Column column = columns[l];
        for (size_t k = begins[l], end = ends[l]; k < end; ++k) {
          const size_t row = (column.rows ? column.rows[k] : k) - own.top;
          const double x = (column.wide[k] - column.shift) - column.mean;
          own.lines[row * WIDTH + l] = T(own.shares[row] * column.factor * x);
        }
      }
    }

    // Adds the lines, weighted by a column. The panel is centred, so the column need not be.
    void pick(const Column column, size_t begin, size_t end, Sums& sums) const {
      const auto line = [own = *this](size_t row) { return own.lines + (row - own.top) * WIDTH; };
      for (; begin < end; begin += RUN) {
        const size_t count = std::min(RUN, end - begin);
        T values[RUN], row[WIDTH];
        for (size_t k = 0; k < count; ++k)
          values[k] = T((column.wide[begin + k] - column.shift) * column.factor);
        Line<T> even{}, odd{};
        size_t k = 0;
        for (const int32_t* rows = column.rows; rows && k + 2 <= count; k += 2) {
          even.add(values[k], line(rows[begin + k]));
          odd.add(values[k + 1], line(rows[begin + k + 1]));
        }
        for (; k < count; ++k)
          even.add(values[k], line(column.rows ? column.rows[begin + k] : begin + k));
        odd.write(1, row), even.add(1, row), even.write(1, row);
        for (size_t l = 0; l < WIDTH; ++l) sums[l] += row[l];
      }
    }
  };

  // This says where each column's entries begin in each band, and where they end.
  std::vector<size_t> band_starts(const std::vector<Column>& columns) const {
    const size_t size = columns.size(), bands = (samples_ + band_ - 1) / band_;
    std::vector<size_t> starts((bands + 1) * size);
    for (size_t j = 0; j < size; ++j) {
      const Column& column = columns[j];
      for (size_t band = 1, start = 0; band <= bands; ++band) {
        const int32_t *at = column.rows, top = int32_t(std::min(band * band_, samples_));
        const size_t most = std::min(start + band_, column.count);
        start = at ? std::lower_bound(at + start, at + most, top) - at : most;
        starts[band * size + j] = start;
      }
    }
    return starts;
  }

  std::vector<size_t> order_;
  size_t samples_, band_;
  double cost_ = 0;
};

}  // namespace linear
