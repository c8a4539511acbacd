// Loops over vectors of doubles.
#pragma once

#include <limits>
#include <vector>

#include "../pass.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace linear {

// On tall data, the first touch of a vector's pages costs more than a pass over it. Huge pages
// spare most of that. NumPy asks for them in the same way.
template <class T>
struct HugePages : std::allocator<T> {
  template <class Other>
  struct rebind {
    using other = HugePages<Other>;
  };

  T* allocate(size_t count) {
    T* memory = std::allocator<T>::allocate(count);
#ifdef MADV_HUGEPAGE
    constexpr size_t PAGE = 4096, LEAST_BYTES = 1 << 22;
    const size_t skipped = -reinterpret_cast<uintptr_t>(memory) % PAGE;
    if (count * sizeof(T) >= LEAST_BYTES)
      madvise(reinterpret_cast<char*>(memory) + skipped, count * sizeof(T) - skipped,
              MADV_HUGEPAGE);
#endif
    return memory;
  }
};

using Vector = std::vector<double, HugePages<double>>;
constexpr double EPS = std::numeric_limits<double>::epsilon();
constexpr double TINY = 1e-290;  // It stands in for a curvature of zero.

// Adds up the terms in partial sums that vector instructions can fill.
template <size_t Lanes = 8, class Term>
double sum_of(size_t count, const Term term) {
  double lanes[Lanes] = {}, rest = 0;
  size_t i = 0;
  for (; i + Lanes <= count; i += Lanes) {
    INDEPENDENT_ITERATIONS
    NOT_UNROLLED
    for (size_t lane = 0; lane < Lanes; ++lane) lanes[lane] += term(i + lane);
  }
  for (; i < count; ++i) rest += term(i);
  return folded<Lanes>(lanes) + rest;
}

template <class Term>
double vector_sum(size_t count, const Term term) {
  double sum;
  vectorized([&] { sum = sum_of(count, term); });
  return sum;
}

// For a short loop within code that is already compiled for the vector instructions.
template <class Work>
void inline_loop(size_t count, const Work work) {
  INDEPENDENT_ITERATIONS
  for (size_t i = 0; i < count; ++i) work(i);
}

template <class Work>
void vector_loop(size_t count, const Work work) {
  vectorized([=]() INLINE_ITS_CALLS {
    const Work own = work;  // No store can change a local copy.
    INDEPENDENT_ITERATIONS
    for (size_t i = 0, end = count; i < end; ++i) own(i);
  });
}

inline double dot(const double* a, const double* b, size_t count) {
  return vector_sum(count, [=](size_t i) { return a[i] * b[i]; });
}

inline void add_multiple(double* total, double factor, const double* x, size_t count) {
  vector_loop(count, [=](size_t i) { total[i] += factor * x[i]; });
}

inline double square(double x) { return x * x; }

}  // namespace linear
