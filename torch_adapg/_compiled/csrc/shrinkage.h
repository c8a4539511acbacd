// The prox of l1·|x| + l2/2·x² between two bounds.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

using ShrinkageNumbers = std::array<double, 4>;  // These are l1, l2, lower and upper.

// These pass on a NaN in x, as torch does.
template <class T>
T at_least(T x, T lower) {
  return x < lower ? lower : x;
}

template <class T>
T clamped(T x, T lower, T upper) {
  x = at_least(x, lower);
  return x > upper ? upper : x;
}

// The nearest value of T, and finite if the number is.
template <class T>
T narrowed(double number) {
  const double largest = std::numeric_limits<T>::max();
  return T(std::isinf(number) ? number : clamped(number, -largest, largest));
}

template <class T, bool HasRidge = true>
struct Shrinkage {
  T l1, l2, lower, upper;

  explicit Shrinkage(const ShrinkageNumbers& numbers, double factor = 1)
      : l1(narrowed<T>(factor * numbers[0])),
        l2(narrowed<T>(factor * numbers[1])),
        lower(narrowed<T>(numbers[2])),
        upper(narrowed<T>(numbers[3])) {}

  T operator()(T z, T step = 1) const {
    T shrunk = z - clamped(z, -step * l1, step * l1);
    if constexpr (HasRidge) shrunk /= 1 + step * l2;
    return clamped(shrunk, lower, upper);
  }
};

// This serves the loops in which a needless division would show.
template <class T, class Work>
auto with_shrinkage(const ShrinkageNumbers& numbers, double factor, Work work) {
  return numbers[1] ? work(Shrinkage<T, true>(numbers, factor))
                    : work(Shrinkage<T, false>(numbers, factor));
}
