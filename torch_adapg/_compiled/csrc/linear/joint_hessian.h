// The multinomial Hessian on the entries of a working set.
#pragma once

#include <numeric>

#include "feature.h"
#include "interrupt.h"
#include "joint_loss.h"

namespace linear {

// One coefficient or intercept: a column, acting on one output.
struct Entry : Feature {
  size_t output;
};

// Between two classes it is −Σ w·p·p′·x·x′, and within one Σ w·p·(1 − p)·x·x′.
template <class T>
void write_joint_hessian(const std::vector<Entry>& entries, const JointLoss& loss,
                         const Vector& diagonal, const Lapack& lapack, size_t threads,
                         Vector& out) {
  constexpr size_t CHUNK = 256;
  // The floor keeps single precision clear of its slow, tiny numbers.
  constexpr double LEAST = sizeof(T) == sizeof(float) ? 1e-7 : 0;
  const size_t size = entries.size(), samples = loss.samples;
  std::vector<size_t> order(size), starts(loss.outputs + 1), blocks(loss.outputs + 1);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](size_t a, size_t b) { return entries[a].output < entries[b].output; });
  for (const Entry& entry : entries) ++starts[entry.output + 1];
  for (size_t k = 0; k < loss.outputs; ++k) {
    blocks[k + 1] = blocks[k] + starts[k + 1] * starts[k + 1];
    starts[k + 1] += starts[k];
  }
  Vector scales(size);
  for (size_t a = 0; a < size; ++a) scales[a] = std::sqrt(diagonal[order[a]]);

  const size_t parts = samples * size * size > 1e7 ? 2 : 1;
  const size_t sums = size * size + blocks.back(), room = sums + 2 * size * CHUNK;
  const std::unique_ptr<T[]> memory(new T[parts * room]);
  Interrupt& interrupt = Interrupt::of_this_thread();
  spread(threads, parts, samples * size * size, [&](size_t part) {
    T *across = &memory[part * room], *within = across + size * size;
    T *by_chance = across + sums, *by_variance = by_chance + size * CHUNK;
    std::fill_n(across, sums, T(0));
    const size_t end = samples * (part + 1) / parts;
    for (size_t first = samples * part / parts; first < end; first += CHUNK) {
      if (interrupt.is_pending()) return;
      const size_t count = std::min(CHUNK, end - first);
      for (size_t k = 0; k < loss.outputs; ++k) {
        if (starts[k] == starts[k + 1]) continue;
        double factors[2 * CHUNK], *chance = factors, *deviation = factors + CHUNK;
        const double *w = loss.weights + first, *p = &loss.chances[k * samples + first];
        vector_loop(count, [=](size_t i) {
          chance[i] = std::sqrt(w[i]) * at_least(p[i], LEAST * LEAST);
          deviation[i] = std::sqrt(w[i] * at_least(p[i] * at_least(1 - p[i], EPS), LEAST * LEAST));
        });
        for (size_t a = starts[k]; a < starts[k + 1]; ++a) {
          const Entry& entry = entries[order[a]];
          T *one = by_chance + a * count, *other = by_variance + a * count;
          if (entry.rows || !entry.count)
            std::fill_n(one, count, T(0)), std::fill_n(other, count, T(0));
          entry.each(first, first + count, [=, factor = 1 / scales[a]](size_t row, double x) {
            const size_t i = row - first;
            one[i] = T(x * factor * chance[i]), other[i] = T(x * factor * deviation[i]);
          });
        }
        lapack.add_products(within + blocks[k], by_variance + starts[k] * count, int(count),
                            int(starts[k + 1] - starts[k]));
      }
      lapack.add_products(across, by_chance, int(count), int(size));
    }
  });
  interrupt.check();

  out.resize(size * size);
  const auto total = [&](size_t at) {
    return double(memory[at]) + (parts > 1 ? memory[room + at] : 0);
  };
  spread(threads, size, 4 * size * size, [&](size_t a) {
    const size_t k = entries[order[a]].output, first = starts[k], width = starts[k + 1] - first;
    double* row = &out[order[a] * size];
    for (size_t b = 0; b < size; ++b) {
      const size_t low = std::min(a, b), high = std::max(a, b);
      const double sum = b - first < width
                             ? total(size * size + blocks[k] + (low - first) * width + high - first)
                             : -total(low * size + high);
      row[order[b]] = sum * (scales[a] * scales[b]);
    }
    row[order[a]] = std::max(row[order[a]], TINY);
  });
}

}  // namespace linear
