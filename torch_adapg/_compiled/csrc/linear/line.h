// Sixteen numbers that stay in registers. Compilers do not find that by themselves.
#pragma once

#include <cstdint>
#include <memory>

#include "../memory.h"

namespace linear {

template <class T>
struct Line {
  static constexpr size_t WIDTH = 16;
#ifdef __GNUC__
  typedef T Part __attribute__((vector_size(32), aligned(sizeof(T))));
#else
  using Part = T;
#endif
  static constexpr size_t PARTS = WIDTH * sizeof(T) / sizeof(Part);
  Part parts[PARTS];

  void add(T factor, const T* row) {
    for (size_t k = 0; k < PARTS; ++k) parts[k] += factor * reinterpret_cast<const Part*>(row)[k];
  }
  void write(T factor, T* row) const {
    for (size_t k = 0; k < PARTS; ++k) reinterpret_cast<Part*>(row)[k] = factor * parts[k];
  }
  void add_to(T factor, T* row) const {
    for (size_t k = 0; k < PARTS; ++k) reinterpret_cast<Part*>(row)[k] += factor * parts[k];
  }
};

// Room for a panel of lines in each of several threads. No line straddles two cache lines.
template <class T>
class Panels {
 public:
  Panels(size_t count, size_t height)
      : room_(height * Line<T>::WIDTH + CACHE_LINE), memory_(new T[count * room_]) {}

  T* operator[](size_t index) const {
    T* panel = &memory_[index * room_];
    return panel + (CACHE_LINE - reinterpret_cast<uintptr_t>(panel) % CACHE_LINE) / sizeof(T);
  }

 private:
  size_t room_;
  std::unique_ptr<T[]> memory_;
};

}  // namespace linear
