// Maps each row of a contiguous tensor to a row of another.
#pragma once

#include <atomic>
#include <cmath>
#include <new>

#include "threads.h"

// make_worker(zero) gives a function (row, out, length), which may keep scratch space from one row
// to the next. Returns whether all rows were finite: it skips any other.
template <class MakeWorker>
bool for_each_row(const Tensor& out, const Tensor& rows, MakeWorker make_worker) {
  const bool fits = rows.ndim() && rows.is_contiguous() && out.is_laid_out_as(rows);
  require(fits, "the rows must be contiguous, and alike in both tensors");
  if (!rows.size()) return true;
  const size_t length = rows.shape(rows.ndim() - 1), size = rows.size();
  const size_t batch = length * std::max<size_t>(ENTRIES_PER_THREAD / length, 1);
  return with_dtype(rows, [&](auto zero) {
    using T = decltype(zero);
    const T* input = rows.read<T>();
    T* output = out.write<T>();
    const auto prototype = make_worker(zero);
    std::atomic<bool> out_of_memory = false, all_finite = true;
    in_parallel((size + batch - 1) / batch, size, [&](size_t index) {
      try {
        auto worker = prototype;
        for (size_t at = index * batch; at < std::min(size, (index + 1) * batch); at += length) {
          if (std::all_of(input + at, input + at + length, [](T x) { return std::isfinite(x); }))
            worker(input + at, output + at, length);
          else
            all_finite = false;
        }
      } catch (const std::bad_alloc&) {
        out_of_memory = true;
      }
    });
    if (out_of_memory) throw std::bad_alloc();
    return all_finite.load();
  });
}
