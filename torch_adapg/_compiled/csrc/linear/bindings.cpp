// The inner solver of the estimators, on NumPy arrays. Its Python side is coordinate_descent.py.
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "newton.h"
#include "one_output.h"
#include "several_outputs.h"

namespace {

using namespace linear;

constexpr size_t LEAST_THREADED = 1 << 20;  // Data with fewer entries gets one thread.
constexpr size_t SAMPLE_COST = 8;           // A sample's loss counts as so many entries.

template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Matrix = nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>;

size_t length(nb::handle array) { return nb::len(array); }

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
  const size_t stored = length(arrays[2]);
  auto sparse = std::make_unique<Sparse>(
      data_of<const int32_t>(arrays[0], width + 1), data_of<const int32_t>(arrays[1], stored),
      data_of<const double>(arrays[2], stored), stored, samples, width, shifted);
  require(sparse->is_sound(), "the sparse matrix has indices out of order or out of range");
  return sparse;
}

// What the fits of one output and of several have in common. Their arrays come flattened.
template <class Outputs>
class Fit {
 public:
  template <class Loss>
  Fit(nb::tuple data, std::unique_ptr<Loss> loss, nb::tuple held, nb::tuple point,
      bool fit_intercept, const nb::dict& lapack)
      : arrays_(nb::make_tuple(data, held, point)),
        outputs_(length(point[1])),
        samples_(length(held[1])),
        width_(length(point[3])),
        problem_(
            design_of(data, samples_, width_, fit_intercept), std::move(loss),
            {data_of<double>(point[0], width_ * outputs_), data_of<double>(point[1], outputs_),
             data_of<double>(point[2], samples_ * outputs_), data_of<double>(point[3], width_)},
            fit_intercept, Lapack(lapack)),
        newton_(problem_) {
    // A small fit gains little from threads, and loses much if another library's still spin.
    const auto values = nb::cast<nb::ndarray<nb::ro>>(data[data.size() - 1]);
    const size_t entries = (values.size() + SAMPLE_COST * samples_) * outputs_;
    problem_.threads = entries < LEAST_THREADED ? 1 : torch_threads();
    problem_.evaluate(0);
  }

  double loss() const { return problem_.loss(); }
  double fenchel_young_gap(double shrink) const { return problem_.fenchel_young_gap(shrink); }

  void select(Array<const int64_t> entries, Array<const int64_t> counts,
              Array<const double> weights, bool positive) {
    require(counts.size() == weights.size(), "each group needs a weight");
    std::vector<size_t> names(entries.data(), entries.data() + entries.size());
    for (const size_t name : names) require(name < width_ * outputs_, "there is no such entry");
    std::vector<Group> groups;
    size_t begin = 0;
    for (size_t k = 0; k < counts.size(); begin += counts(k++)) {
      require(counts(k) > 0 && size_t(counts(k)) <= names.size() - begin, "the groups do not fit");
      groups.push_back({begin, size_t(counts(k)), weights(k), positive});
    }
    require(begin == names.size(), "the groups do not fit");
    nb::gil_scoped_release released;
    problem_.select(std::move(names), std::move(groups));
  }

  bool improve(std::array<double, 4> strengths, double gap, double overhead, bool rough,
               bool thorough) {
    const auto [l1, l2, bends_from, flat_from] = strengths;
    nb::gil_scoped_release released;
    return newton_.improve({l1, l2, bends_from, flat_from}, {gap, overhead, rough, thorough});
  }

 protected:
  static Samples samples_of(const nb::tuple& held, size_t targets_each) {
    const size_t count = length(held[1]);
    return {data_of<const double>(held[0], count * targets_each),
            data_of<const double>(held[1], count), count};
  }

  const nb::tuple arrays_;  // It keeps their memory alive.
  const size_t outputs_, samples_, width_;
  Outputs problem_;
  Newton newton_;
};

class LinearFit : public Fit<OneOutput> {
 public:
  LinearFit(nb::tuple data, const std::string& loss, const Vector& parameters, nb::tuple samples,
            nb::tuple point, bool fit_intercept, const nb::dict& lapack)
      : Fit(data, loss_named(loss, samples_of(samples, 1), parameters), samples, point,
            fit_intercept, lapack) {
    require(outputs_ == 1, "this fit has one output");
  }

  void dual_point(nb::handle out) {
    double* gradient = data_of<double>(out, width_);
    nb::gil_scoped_release released;
    problem_.dual_point(gradient);
  }

  void hessian(nb::handle out, nb::handle out_means) {
    const size_t size = problem_.x.size();
    require(size, "no feature is selected");
    double *matrix = data_of<double>(out, size * size), *means = data_of<double>(out_means, size);
    nb::gil_scoped_release released;
    problem_.write_hessian(matrix, means);
  }
};

class JointFit : public Fit<SeveralOutputs> {
 public:
  JointFit(nb::tuple data, const std::string& loss, const Vector&, nb::tuple samples,
           nb::tuple point, bool fit_intercept, const nb::dict& lapack)
      : Fit(data, joint_loss_named(loss, samples, length(point[1])), samples, point, fit_intercept,
            lapack) {}

  nb::ndarray<nb::numpy, double> dual_point() {
    double* dual = (nb::gil_scoped_release(), problem_.dual_point());
    return {dual, {outputs_, samples_}};
  }

 private:
  static std::unique_ptr<JointLoss> joint_loss_named(const std::string& name, const nb::tuple& held,
                                                     size_t outputs) {
    if (name == "squared") return std::make_unique<MultiTask>(samples_of(held, outputs), outputs);
    require(name == "multinomial", "there is no such loss");
    return std::make_unique<Multinomial>(samples_of(held, 1), outputs);
  }
};

template <class Kind>
nb::class_<Kind> bind_fit(nb::module_& module, const char* name) {
  return nb::class_<Kind>(module, name)
      .def(nb::init<nb::tuple, const std::string&, const Vector&, nb::tuple, nb::tuple, bool,
                    const nb::dict&>(),
           "data"_a, "loss"_a, "parameters"_a, "samples"_a, "point"_a, "fit_intercept"_a,
           "lapack"_a)
      .def("loss", &Kind::loss)
      .def("fenchel_young_gap", &Kind::fenchel_young_gap, "shrink"_a)
      .def("select", &Kind::select, "entries"_a, "counts"_a, "weights"_a, "positive"_a)
      .def("improve", &Kind::improve, "strengths"_a, "gap"_a, "overhead"_a, "rough"_a,
           "thorough"_a);
}

}  // namespace

void bind_linear_fit(nb::module_& module) {
  bind_fit<LinearFit>(module, "LinearFit")
      .def("dual_point", &LinearFit::dual_point, "out"_a)
      .def("hessian", &LinearFit::hessian, "out"_a, "out_means"_a);
  bind_fit<JointFit>(module, "JointFit")
      .def("dual_point", &JointFit::dual_point, nb::rv_policy::reference_internal);
}
