// Spreads blocks of work over torch's threads, with the vector instructions that torch uses.
#pragma once

#include <algorithm>
#include <cfenv>
#include <cstddef>

#include "tensor.h"

// Sums are taken over blocks of this many entries, so they do not depend on the number of threads.
constexpr size_t BLOCK = 4096;
constexpr size_t ENTRIES_PER_THREAD = 32768;  // Fewer do not repay waking it.

enum class Instructions { baseline, avx2, avx512 };
inline Instructions instructions = Instructions::baseline;

// Inlining all of `work` compiles it anew for each set of instructions. The compiler may neither
// reorder nor contract arithmetic, so every set gives the same bits.
#if defined(__GNUC__) && defined(__x86_64__)
constexpr bool CHOOSES_INSTRUCTIONS = true;

// Torch's own AVX-512 needs these four too. Without `bw`, 16-bit numbers fill only half a vector.
template <class Work>
__attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"), flatten)) void with_avx512(
    const Work& work) {
  work();
}

template <class Work>
__attribute__((target("avx2"), flatten)) void with_avx2(const Work& work) {
  work();
}

template <class Work>
void vectorized(const Work& work) {
  if (instructions == Instructions::avx512) return with_avx512(work);
  if (instructions == Instructions::avx2) return with_avx2(work);
  work();
}
#else
constexpr bool CHOOSES_INSTRUCTIONS = false;

template <class Work>
void vectorized(const Work& work) {
  work();
}
#endif

inline size_t count_blocks(size_t size) { return (size + BLOCK - 1) / BLOCK; }

inline size_t torch_threads() { return nb::cast<size_t>(from_torch.get_num_threads()); }

// These are entry points of the OpenMP runtime that torch has loaded, if they were found. Linking
// to one instead could start a second pool of threads, which would spin against torch's.
struct OpenMP {
  void (*parallel)(void (*work)(void*), void* data, unsigned threads, unsigned flags);
  int (*thread_number)();
  int (*thread_count)();
};
inline OpenMP openmp;

// Calls task(0), ..., task(count - 1), on as many of the threads as the entries repay. A task must
// not throw.
template <class Task>
void spread(size_t most_threads, size_t count, size_t entries, const Task& task) {
  const size_t threads = std::min({most_threads, count, entries / ENTRIES_PER_THREAD});
  if (threads <= 1 || !openmp.parallel) {
    for (size_t index = 0; index < count; ++index) task(index);
    return;
  }
  std::fenv_t callers;  // `set_flush_denormal` reaches only the calling thread.
  std::fegetenv(&callers);
  auto share = [&] {
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&callers);
    const size_t rank = openmp.thread_number(), team = openmp.thread_count();
    const size_t end = count * (rank + 1) / team;
    for (size_t index = count * rank / team; index < end; ++index) task(index);
    std::fesetenv(&own);
  };
  const auto call = [](void* work) { (*static_cast<decltype(share)*>(work))(); };
  openmp.parallel(call, &share, unsigned(threads), 0);
}

// The same on torch's threads, without the GIL.
template <class Task>
void in_parallel(size_t count, size_t entries, const Task& task) {
  const size_t threads = entries > ENTRIES_PER_THREAD ? torch_threads() : 1;
  nb::gil_scoped_release released;
  spread(threads, count, entries, task);
}

// Calls work(begin, count) on each block of `size` entries.
template <class Work>
void for_each_block(size_t size, const Work& work) {
  in_parallel(count_blocks(size), size, [&](size_t block) {
    vectorized([&] { work(block * BLOCK, std::min(BLOCK, size - block * BLOCK)); });
  });
}
