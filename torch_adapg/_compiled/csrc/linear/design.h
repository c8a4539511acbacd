// The data matrix: its product with a vector, and its columns. It is never changed.
#pragma once

#include <memory>
#include <unordered_map>
#include <utility>

#include "feature.h"
#include "interrupt.h"

namespace linear {

constexpr size_t ROWS_IN_CACHE = 64;  // So many rows stay in cache from one column to the next.

// With an intercept, every dense column is shifted by one of its own values. That changes no
// product with a vector whose sum is zero.
class Design {
 public:
  const size_t samples, width;

  Design(size_t samples, size_t width, bool shifted)
      : samples(samples), width(width), shifted_(shifted) {}
  virtual ~Design() = default;

  virtual bool is_sparse() const { return false; }

  // It may leave the `known` entries of the product as they are.
  virtual void correlate(const double* v, const std::vector<bool>& known, double* out,
                         size_t threads) const = 0;

  // Columns that do not lie in one piece are `copied`, or else read with a stride.
  std::vector<Feature> features(const std::vector<size_t>& chosen, size_t threads,
                                bool copied = true) {
    copied ? prepare(chosen, threads) : release();
    std::vector<Feature> found;
    for (const size_t j : chosen) {
      Feature& feature = found.emplace_back(column(j));
      if (!feature.rows && feature.is_constant()) feature.count = 0;
    }
    gather(found);
    return found;
  }

 protected:
  virtual void prepare(const std::vector<size_t>&, size_t) {}
  virtual void release() {}
  virtual void gather(std::vector<Feature>&) {}
  virtual Feature column(size_t j) const = 0;

  // The median of three entries, which a single outlier does not move.
  template <class T>
  double shift_of(const T* x, size_t stride) const {
    if (!shifted_) return 0;
    const T a = x[0], b = x[samples / 2 * stride], c = x[(samples - 1) * stride];
    return std::max(std::min(a, b), std::min(std::max(a, b), c));
  }

  Feature dense(const double* x, size_t stride = 1) const {
    return {x, nullptr, nullptr, samples, shift_of(x, stride), stride};
  }
  Feature dense(const float* x, size_t stride = 1) const {
    return {nullptr, x, nullptr, samples, shift_of(x, stride), stride};
  }

  template <class ColumnAt>
  void correlate_columns(const double* v, const std::vector<bool>& known, double* out,
                         size_t stored, size_t threads, const ColumnAt& column_at) const {
    constexpr size_t PARTS_PER_THREAD = 16;
    const size_t parts = PARTS_PER_THREAD * threads;
    spread(threads, parts, stored, [&](size_t index) {
      // Neighbours go to different threads: in text, the first columns are the full ones.
      const size_t part = index % PARTS_PER_THREAD * threads + index / PARTS_PER_THREAD;
      vectorized([&] {
        for (size_t j = width * part / parts; j < width * (part + 1) / parts; ++j)
          if (!known[j]) out[j] = column_at(j).dot(v);
      });
    });
  }

 private:
  const bool shifted_;
};

template <class T>
class ByColumns final : public Design {
 public:
  ByColumns(const T* values, size_t samples, size_t width, bool shifted)
      : Design(samples, width, shifted), values_(values) {}

  void correlate(const double* v, const std::vector<bool>& known, double* out,
                 size_t threads) const override {
    correlate_columns(v, known, out, samples * width, threads, [&](size_t j) { return column(j); });
  }

 private:
  Feature column(size_t j) const override { return dense(values_ + j * samples); }

  const T* values_;
};

// Keeps a copy of each column that has been asked for.
template <class T>
class ByRows final : public Design {
 public:
  ByRows(const T* values, size_t samples, size_t width, bool shifted)
      : Design(samples, width, shifted), values_(values), shifts_(width) {
    for (size_t j = 0; j < width; ++j) shifts_[j] = shift_of(values + j, width);
  }

  void correlate(const double* v, const std::vector<bool>& known, double* out,
                 size_t threads) const override {
    if (std::find(known.begin(), known.end(), false) == known.end()) return;
    constexpr size_t TILE = 1024;
    const size_t bands = std::clamp<size_t>(samples / TILE, 1, 16);
    const size_t tiles = (width + TILE - 1) / TILE;
    Vector partial(bands * width);
    spread(threads, bands * tiles, samples * width, [&](size_t index) {
      const size_t band = index / tiles, left = index % tiles * TILE;
      add_rows(v, samples * band / bands, samples * (band + 1) / bands, left,
               std::min(TILE, width - left), &partial[band * width + left]);
    });
    std::copy_n(partial.data(), width, out);
    for (size_t band = 1; band < bands; ++band) add_multiple(out, 1, &partial[band * width], width);
  }

 private:
  void add_rows(const double* v, size_t row, size_t end, size_t left, size_t count,
                double* total) const {
    const double* by = &shifts_[left];
    const size_t step = width;
    for (; row + 4 <= end; row += 4) {
      const T* x = values_ + row * width + left;
      vector_loop(count, [=, a = v[row], b = v[row + 1], c = v[row + 2], d = v[row + 3]](size_t j) {
        total[j] += ((x[j] - by[j]) * a + (x[j + step] - by[j]) * b) +
                    ((x[j + 2 * step] - by[j]) * c + (x[j + 3 * step] - by[j]) * d);
      });
    }
    for (; row < end; ++row) {
      const T* x = values_ + row * width + left;
      vector_loop(count, [=, a = v[row]](size_t j) { total[j] += (x[j] - by[j]) * a; });
    }
  }

  void prepare(const std::vector<size_t>& chosen, size_t threads) override {
    constexpr size_t BAND = ROWS_IN_CACHE;
    std::vector<std::pair<size_t, T*>> missing;
    for (const size_t j : chosen) {
      auto& copy = copies_[j];
      if (!copy) copy.reset(new T[samples]), missing.emplace_back(j, copy.get());
    }
    Interrupt& interrupt = Interrupt::of_this_thread();
    spread(threads, (samples + BAND - 1) / BAND, samples * missing.size(), [&](size_t band) {
      if (!missing.empty() && interrupt.is_pending()) return;
      const size_t end = std::min(samples, (band + 1) * BAND);
      for (const auto& [j, copy] : missing)
        for (size_t row = band * BAND; row < end; ++row) copy[row] = values_[row * width + j];
    });
    interrupt.check();
  }

  void release() override { copies_.clear(); }

  Feature column(size_t j) const override {
    return copies_.empty() ? dense(values_ + j, width) : dense(copies_.at(j).get());
  }

  const T* values_;
  Vector shifts_;
  std::unordered_map<size_t, std::unique_ptr<T[]>> copies_;
};

class Sparse final : public Design {
 public:
  Sparse(const int32_t* starts, const int32_t* rows, const double* values, size_t stored,
         size_t samples, size_t width, bool shifted)
      : Design(samples, width, shifted), starts_(starts), rows_(rows), values_(values) {
    const bool ordered = starts[0] == 0 && std::is_sorted(starts, starts + width + 1);
    require(ordered && size_t(starts[width]) <= stored, "the sparse matrix has broken offsets");
    if (size_t(starts[width]) < SHORT_COLUMN * width) find_columns();
  }

  void correlate(const double* v, const std::vector<bool>& known, double* out,
                 size_t threads) const override {
    if (columns_.empty())
      return correlate_columns(v, known, out, starts_[width], threads,
                               [&](size_t j) { return column(j); });
    spread(threads, threads, columns_.size(), [&](size_t part) {
      const size_t first = width * part / threads, end = width * (part + 1) / threads;
      std::fill(out + first, out + end, 0.0);
      for (int32_t k = starts_[first], last = starts_[end]; k < last; ++k)
        out[columns_[k]] += values_[k] * v[rows_[k]];
      for (const size_t j : full_columns_)
        if (j >= first && j < end) out[j] = column(j).dot(v);
    });
  }

  bool is_sparse() const override { return true; }

  // Whether the rows of each column ascend, within the matrix. Every loop counts on it.
  bool is_sound() const {
    const size_t stored = starts_[width];
    if (!columns_.empty()) {
      bool is_sound = size_t(rows_[0]) < samples;
      for (size_t k = 1; k < stored; ++k)
        is_sound &= (size_t(rows_[k]) < samples) &
                    ((rows_[k] > rows_[k - 1]) | (columns_[k] != columns_[k - 1]));
      return is_sound;
    }
    int32_t falls = 0;
    vectorized([&, at = rows_] {
      int32_t count = 0;
      for (size_t i = 1; i < stored; ++i) count += at[i] <= at[i - 1];
      falls = count;
    });
    for (size_t j = 0; j < width; ++j) {
      const int32_t first = starts_[j], last = starts_[j + 1] - 1;
      if (first > last) continue;
      if (rows_[first] < 0 || size_t(rows_[last]) >= samples) return false;
      falls -= first && rows_[first] <= rows_[first - 1];
    }
    return !falls;
  }

 private:
  // The end of a loop over so few entries is mispredicted, which costs more than the loop.
  static constexpr size_t SHORT_COLUMN = 6;

  // So one loop takes all the entries, and looks up the column of each.
  void find_columns() {
    columns_.assign(starts_[width] + 1, 0);
    for (size_t j = 0; j < width; ++j) {
      columns_[starts_[j]] = int32_t(j);  // An empty column gives way to the next.
      if (size_t(starts_[j + 1] - starts_[j]) == samples) full_columns_.push_back(j);
    }
    columns_.pop_back();
    for (size_t k = 1; k < columns_.size(); ++k)
      columns_[k] = std::max(columns_[k], columns_[k - 1]);
  }

  // Copies the short columns side by side, in the order in which every pass takes them.
  void gather(std::vector<Feature>& features) override {
    const auto is_short = [](const Feature& each) {
      return each.rows && each.count <= QUICKLY_READ;
    };
    size_t stored = 0;
    for (const Feature& feature : features) stored += is_short(feature) ? feature.count : 0;
    gathered_values_.resize(stored);
    gathered_rows_.resize(stored);
    double* values = gathered_values_.data();
    int32_t* rows = gathered_rows_.data();
    for (Feature& feature : features) {
      if (!is_short(feature)) continue;
      feature.wide = std::exchange(values, std::copy_n(feature.wide, feature.count, values));
      feature.rows = std::exchange(rows, std::copy_n(feature.rows, feature.count, rows));
    }
  }

  // Only a column with no zeros can have a mean that dwarfs its spread.
  Feature column(size_t j) const override {
    const size_t first = starts_[j], count = starts_[j + 1] - first;
    if (count == samples) return dense(values_ + first);
    return {values_ + first, nullptr, rows_ + first, count, 0};
  }

  const int32_t *starts_, *rows_;
  const double* values_;
  std::vector<int32_t> columns_;  // Of each entry, if the columns are short.
  std::vector<size_t> full_columns_;
  Vector gathered_values_;
  std::vector<int32_t> gathered_rows_;
};

}  // namespace linear
