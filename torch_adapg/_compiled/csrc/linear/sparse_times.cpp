// Products of sparse columns with a dense matrix of several outputs. They go by bands of rows, so
// that the rows which a column meets stay in cache however many there are.
#include "line.h"
#include "vectors.h"

namespace {

using namespace linear;

constexpr size_t WIDTH = Line<float>::WIDTH;
constexpr size_t SHORTEST_BAND = 2048, RUN = 64;  // A column has about RUN entries in a band.

template <class T>
using Array = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using Matrix = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;

// Sums within a band are taken in T.
template <class T>
class Bands {
 public:
  Bands(const Array<int32_t>& starts, const Array<int32_t>& rows, const Array<double>& values,
        size_t samples, size_t width)
      : starts_(starts.data()),
        rows_(rows.data()),
        values_(values.data()),
        samples_(samples),
        width_(width),
        stored_(rows.size()),
        band_(std::min(samples, std::max(SHORTEST_BAND, RUN * samples * width / (stored_ + 1)))),
        threads_(torch_threads()) {
    require(samples && starts.size() == width + 1 && values.size() == stored_ && !starts_[0] &&
                size_t(starts_[width]) == stored_ && std::is_sorted(starts_, starts_ + width + 1),
            "the sparse matrix does not fit the dense ones");
  }

  // Each thread has its own rows of the result.
  void times(const Matrix<double>& out, const Matrix<const double>& dense) const {
    const size_t outputs = out.shape(1), parts = std::min(threads_, 1 + samples_ / SHORTEST_BAND);
    const Panels<T> panels(parts, band_);
    std::vector<int32_t> cursors(parts * width_);
    run(parts, outputs, [&, to = out.view(), from = dense.view()](size_t part, size_t first) {
      const size_t count = std::min(WIDTH, outputs - first), end = samples_ * (part + 1) / parts;
      size_t top = samples_ * part / parts;
      int32_t* next = &cursors[part * width_];
      for (size_t j = 0; j < width_; ++j) next[j] = first_entry(j, top);
      for (T* panel = panels[part]; top < end; top += band_) {
        const size_t height = std::min(band_, end - top);
        std::fill_n(panel, height * WIDTH, T(0));
        T row[WIDTH] = {};
        for (size_t j = 0; j < width_; ++j) {
          for (size_t l = 0; l < count; ++l) row[l] = T(from(j, first + l));
          Line<T> line{};
          line.add(1, row);
          visit(j, next[j], top, height, [&](size_t i, T x) { line.add_to(x, panel + i * WIDTH); });
        }
        for (size_t i = 0; i < height; ++i)
          for (size_t l = 0; l < count; ++l) to(top + i, first + l) = panel[i * WIDTH + l];
      }
    });
  }

  // Each thread has its own columns, and adds their bands up in order.
  template <bool Squared>
  void transposed_times(const Matrix<double>& out, const Matrix<const double>& dense) const {
    const size_t outputs = out.shape(1), parts = std::min(threads_, 1 + stored_ / (4 * samples_));
    const Panels<T> panels(parts, band_);
    std::vector<int32_t> next(width_);
    run(parts, outputs, [&, to = out.view(), from = dense.view()](size_t part, size_t first) {
      const size_t count = std::min(WIDTH, outputs - first), begin = first_column(part, parts);
      const size_t end = part + 1 < parts ? first_column(part + 1, parts) : width_;
      std::copy(starts_ + begin, starts_ + end, next.data() + begin);
      T* panel = panels[part];
      if (count < WIDTH) std::fill_n(panel, band_ * WIDTH, T(0));
      for (size_t top = 0; top < samples_; top += band_) {
        const size_t height = std::min(band_, samples_ - top);
        for (size_t i = 0; i < height; ++i)
          for (size_t l = 0; l < count; ++l) panel[i * WIDTH + l] = T(from(top + i, first + l));
        for (size_t j = begin; j < end; ++j) {
          Line<T> line{};
          visit(j, next[j], top, height,
                [&](size_t i, T x) { line.add(Squared ? x * x : x, panel + i * WIDTH); });
          T sums[WIDTH];
          line.write(1, sums);
          for (size_t l = 0; l < count; ++l)
            to(j, first + l) = top ? to(j, first + l) + sums[l] : sums[l];
        }
      }
    });
  }

 private:
  // Calls work(part, first output) for each part and each line of outputs.
  template <class Work>
  void run(size_t parts, size_t outputs, const Work& work) const {
    nb::gil_scoped_release released;
    spread(threads_, parts, stored_, [&](size_t part) {
      for (size_t first = 0; first < outputs; first += WIDTH)
        vectorized([&] { work(part, first); });
    });
  }

  // Calls work(row within the band, value) on a column's entries from `next` on, and advances that.
  template <class Work>
  void visit(size_t j, int32_t& next, size_t top, size_t height, const Work work) const {
    const int32_t *rows = rows_, end = starts_[j + 1];
    const double* values = values_;
    int32_t k = next;
    for (; k < end && size_t(rows[k]) - top < height; ++k) work(rows[k] - top, T(values[k]));
    next = k;
  }

  int32_t first_entry(size_t j, size_t row) const {
    const int32_t *begin = rows_ + starts_[j], *end = rows_ + starts_[j + 1];
    return int32_t((row ? std::lower_bound(begin, end, int32_t(row)) : begin) - rows_);
  }

  // The parts have about as many entries each.
  size_t first_column(size_t part, size_t parts) const {
    return std::lower_bound(starts_, starts_ + width_, int32_t(stored_ * part / parts)) - starts_;
  }

  const int32_t *starts_, *rows_;
  const double* values_;
  size_t samples_, width_, stored_, band_, threads_;
};

void sparse_times(Matrix<double> out, Array<int32_t> starts, Array<int32_t> rows,
                  Array<double> values, Matrix<const double> dense, bool transposed, bool squared,
                  bool rough) {
  require(out.shape(1) == dense.shape(1) && (transposed || !squared), "there is no such product");
  const size_t samples = (transposed ? dense.shape(0) : out.shape(0));
  const size_t width = (transposed ? out.shape(0) : dense.shape(0));
  const auto take = [&](auto zero) {
    const Bands<decltype(zero)> bands(starts, rows, values, samples, width);
    if (squared) return bands.template transposed_times<true>(out, dense);
    transposed ? bands.template transposed_times<false>(out, dense) : bands.times(out, dense);
  };
  rough ? take(0.0f) : take(0.0);
}

}  // namespace

void bind_sparse_times(nb::module_& module) {
  module.def("sparse_times", sparse_times, "out"_a.noconvert(), "starts"_a, "rows"_a, "values"_a,
             "dense"_a, "transposed"_a, "squared"_a, "rough"_a);
}
