// SciPy's BLAS and LAPACK, through the pointers that it exports for compiled code.
#pragma once

#include <cstring>

#include "../tensor.h"

namespace linear {

// Matrices are square and by columns, and only their lower triangles count.
class Lapack {
 public:
  explicit Lapack(const nb::dict& capsules) {
    load(ssyrk_, capsules["ssyrk"]), load(dsyrk_, capsules["dsyrk"]);
    load(dpotrf_, capsules["dpotrf"]), load(dpotrs_, capsules["dpotrs"]);
    load(dsyev_, capsules["dsyev"]);
  }

  // Adds AᵀA to the total, for A with `size` columns of `length` entries.
  template <class T>
  void add_products(T* total, const T* columns, int length, int size) const {
    const T one = 1;
    if constexpr (sizeof(T) == sizeof(float))
      ssyrk_("L", "T", &size, &length, &one, columns, &length, &one, total, &size);
    else
      dsyrk_("L", "T", &size, &length, &one, columns, &length, &one, total, &size);
  }

  // Cholesky's factor, in place. Says whether the matrix was positive definite.
  bool factorize(double* matrix, int size) const {
    int failure = 0;
    dpotrf_("L", &size, matrix, &size, &failure);
    return !failure;
  }

  void solve(const double* factor, double* target, int size) const {
    int one = 1, failure = 0;
    dpotrs_("L", &size, &one, factor, &size, target, &size, &failure);
  }

  // Leaves the eigenvectors in the matrix, and the eigenvalues in ascending order.
  bool diagonalize(double* matrix, double* values, int size) const {
    int room = 8 * size, failure = 0;
    std::vector<double> scratch(room);
    dsyev_("V", "L", &size, matrix, &size, values, scratch.data(), &room, &failure);
    return !failure;
  }

 private:
  using Flag = const char*;
  using Size = const int*;
  template <class T>
  using Syrk = void(Flag, Flag, Size, Size, const T*, const T*, Size, const T*, T*, Size);

  template <class Function>
  static void load(Function*& function, nb::handle source) {
    const auto capsule = nb::cast<nb::capsule>(source);
    require(capsule.name() && std::strstr(capsule.name(), ", int *"), "needs a 32-bit LAPACK");
    function = reinterpret_cast<Function*>(capsule.data());
  }

  Syrk<float>* ssyrk_;
  Syrk<double>* dsyrk_;
  void (*dpotrf_)(Flag, Size, double*, Size, int*);
  void (*dpotrs_)(Flag, Size, Size, const double*, Size, double*, Size, int*);
  void (*dsyev_)(Flag, Flag, Size, double*, Size, double*, double*, Size, int*);
};

}  // namespace linear
