// The inner solver of the estimators, on NumPy arrays. Its Python side is coordinate_descent.py.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "losses.h"
#include "newton.h"

namespace {

using namespace linear;

constexpr size_t LEAST_THREADED = 1 << 20;  // Data with fewer entries gets one thread.

template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Matrix = nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>;

template <class T>
T* data_of(nb::handle source, size_t size) {
  const auto array = nb::cast<Array<T>>(source, false);  // A converted copy would not last.
  require(array.size() == size, "an array does not fit the data");
  return array.data();
}

template <class T>
std::unique_ptr<Design> dense_design(const Matrix& matrix, bool shifted) {
  const size_t samples = matrix.shape(0), width = matrix.shape(1);
  const auto has_strides = [&](size_t down, size_t across) {
    return (samples == 1 || size_t(matrix.stride(0)) == down) &&
           (width == 1 || size_t(matrix.stride(1)) == across);
  };
  const T* values = static_cast<const T*>(matrix.data());
  require(matrix.dtype() == nb::dtype<T>(), "the data must be float32 or float64");
  if (has_strides(1, samples))
    return std::make_unique<ByColumns<T>>(values, samples, width, shifted);
  require(has_strides(width, 1), "the data must fill its memory");
  return std::make_unique<ByRows<T>>(values, samples, width, shifted);
}

std::unique_ptr<Design> design_of(const nb::tuple& arrays, size_t samples, size_t width,
                                  bool shifted) {
  require(samples && width, "the data is empty");
  if (arrays.size() == 1) {
    const auto matrix = nb::cast<Matrix>(arrays[0], false);
    require(matrix.shape(0) == samples && matrix.shape(1) == width, "the data has another shape");
    return matrix.dtype() == nb::dtype<float>() ? dense_design<float>(matrix, shifted)
                                                : dense_design<double>(matrix, shifted);
  }
  const size_t stored = nb::len(nb::handle(arrays[2]));
  auto sparse = std::make_unique<Sparse>(
      data_of<const int32_t>(arrays[0], width + 1), data_of<const int32_t>(arrays[1], stored),
      data_of<const double>(arrays[2], stored), stored, samples, width, shifted);
  require(sparse->is_sound(), "the sparse matrix has indices out of order or out of range");
  return sparse;
}

class LinearFit {
 public:
  LinearFit(nb::tuple data, const std::string& loss, const Vector& parameters, nb::handle targets,
            nb::handle weights, bool fit_intercept, nb::handle coefficients, nb::handle intercept,
            nb::handle scores, nb::handle sizes, const nb::dict& lapack)
      : arrays_(nb::make_tuple(data, targets, weights, coefficients, intercept, scores, sizes)),
        samples_(nb::len(scores)),
        width_(nb::len(coefficients)),
        newton_(design_of(data, samples_, width_, fit_intercept),
                loss_named(loss,
                           {data_of<const double>(targets, samples_),
                            data_of<const double>(weights, samples_), samples_},
                           parameters),
                {data_of<double>(coefficients, width_), data_of<double>(intercept, 1),
                 data_of<double>(scores, samples_), data_of<double>(sizes, width_)},
                fit_intercept, Lapack(lapack)) {
    // A small fit gains little from threads, and loses much if another library's still spin.
    const auto values = nb::cast<nb::ndarray<nb::ro>>(data[data.size() - 1]);
    newton_.threads = values.size() < LEAST_THREADED ? 1 : torch_threads();
    newton_.restart();
  }

  double dual_point(nb::handle out) {
    double* gradient = data_of<double>(out, width_);
    nb::gil_scoped_release released;
    return newton_.dual_point(gradient);
  }

  double fenchel_young_gap(double shrink) const { return newton_.fenchel_young_gap(shrink); }

  void select(Array<const int64_t> features, Array<const int64_t> counts,
              Array<const double> weights, bool positive) {
    require(counts.size() == weights.size(), "each group needs a weight");
    std::vector<size_t> names(features.data(), features.data() + features.size());
    for (const size_t name : names) require(name < width_, "there is no such feature");
    std::vector<Group> groups;
    size_t begin = 0;
    for (size_t k = 0; k < counts.size(); begin += counts(k++)) {
      require(counts(k) > 0 && size_t(counts(k)) <= names.size() - begin, "the groups do not fit");
      groups.push_back({begin, size_t(counts(k)), weights(k)});
    }
    require(begin == names.size(), "the groups do not fit");
    nb::gil_scoped_release released;
    newton_.select(std::move(names), std::move(groups), positive);
  }

  void improve(double l1, double l2, double goal, double budget, bool thorough) {
    nb::gil_scoped_release released;
    newton_.improve(l1, l2, goal, budget, thorough);
  }

  void hessian(nb::handle out, nb::handle out_means) {
    const size_t size = newton_.selected();
    require(size, "no feature is selected");
    double *matrix = data_of<double>(out, size * size), *means = data_of<double>(out_means, size);
    nb::gil_scoped_release released;
    newton_.write_hessian(matrix, means);
  }

 private:
  const nb::tuple arrays_;  // It keeps their memory alive.
  const size_t samples_, width_;
  Newton newton_;
};

}  // namespace

void bind_linear_fit(nb::module_& module) {
  using Held = nb::handle;
  nb::class_<LinearFit>(module, "LinearFit")
      .def(nb::init<nb::tuple, const std::string&, const Vector&, Held, Held, bool, Held, Held,
                    Held, Held, const nb::dict&>(),
           "data"_a, "loss"_a, "parameters"_a, "targets"_a, "weights"_a, "fit_intercept"_a,
           "coefficients"_a, "intercept"_a, "scores"_a, "sizes"_a, "lapack"_a)
      .def("dual_point", &LinearFit::dual_point, "out"_a)
      .def("fenchel_young_gap", &LinearFit::fenchel_young_gap, "shrink"_a)
      .def("select", &LinearFit::select, "features"_a, "counts"_a, "weights"_a, "positive"_a)
      .def("hessian", &LinearFit::hessian, "out"_a, "out_means"_a)
      .def("improve", &LinearFit::improve, "l1"_a, "l2"_a, "goal"_a, "budget"_a, "thorough"_a);
}
