// Hints and stores for tensors that are too large for the caches.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

constexpr size_t CACHE_LINE = 64, PREFETCH_AHEAD = 1024;  // Both are in bytes.
// A smaller copy may still be in cache at the next step.
constexpr size_t STREAMED_BYTES = 1 << 20;

// With many streams at once, the processor's own prefetching falls behind.
template <size_t Count, class T>
void prefetch([[maybe_unused]] const T* data) {
#ifdef __GNUC__
  const uintptr_t ahead = reinterpret_cast<uintptr_t>(data) + PREFETCH_AHEAD;
  for (size_t byte = 0; byte < Count * sizeof(T); byte += CACHE_LINE)
    __builtin_prefetch(reinterpret_cast<const void*>(ahead + byte));
#endif
}

// An ordinary store first reads the line that it overwrites. A streamed one does not.
template <class T>
void copy_entries(const T* from, T* to, size_t count, [[maybe_unused]] bool streamed) {
#ifdef __SSE2__
  const size_t bytes = count * sizeof(T);
  if (streamed && (reinterpret_cast<uintptr_t>(to) | bytes) % CACHE_LINE == 0) {
    for (size_t k = 0; k < bytes / sizeof(__m128i); ++k)
      _mm_stream_si128(reinterpret_cast<__m128i*>(to) + k,
                       _mm_loadu_si128(reinterpret_cast<const __m128i*>(from) + k));
    return;
  }
#endif
  if (from != to) std::copy_n(from, count, to);
}

// Other threads see streamed stores only after this.
inline void finish_streaming() {
#ifdef __SSE2__
  _mm_sfence();
#endif
}
