// One pass over tensors of the same layout: a formula for one entry, and the sums that it returns.
#pragma once

#include <array>
#include <list>
#include <type_traits>
#include <vector>

#include "memory.h"
#include "threads.h"

#if defined(__clang__)
#define INDEPENDENT_ITERATIONS _Pragma("clang loop vectorize(assume_safety)")
#define NOT_UNROLLED
#define INLINE_ITS_CALLS __attribute__((flatten))  // Clang's `flatten` goes one call deep.
#elif defined(__GNUC__)
#define INDEPENDENT_ITERATIONS _Pragma("GCC ivdep")
#define NOT_UNROLLED _Pragma("GCC unroll 1")  // GCC unrolls before it vectorizes
#define INLINE_ITS_CALLS
#else
#define INDEPENDENT_ITERATIONS
#define NOT_UNROLLED
#define INLINE_ITS_CALLS
#endif

constexpr size_t LANES = 64;  // Vector instructions can fill so many partial sums side by side.

// The entries of a tensor, or one block's worth of a number that stands for them.
template <class T>
struct Column {
  T* data;
  bool repeats = false;

  T* from(size_t begin) const { return repeats ? data : data + begin; }
};

// Entries that are to be copied before a formula overwrites them.
template <class T>
struct Keep {
  const T* from;
  T* to;
};

// The sum of the lanes, by halves.
template <size_t Width, class T>
T folded(T* lanes) {
  if constexpr (Width == 1) {
    return lanes[0];
  } else {
    NOT_UNROLLED
    for (size_t lane = 0; lane < Width / 2; ++lane) lanes[lane] += lanes[lane + Width / 2];
    return folded<Width / 2>(lanes);
  }
}

// Partial sums of the `Count` terms that a formula gives for each entry.
template <class T, size_t Count>
class Lanes {
 public:
  template <class Formula, class... Entries>
  void add(size_t size, const Formula formula, Entries*... entries) {
    for (size_t begin = 0; begin < size; begin += LANES) {
      (prefetch<LANES>(entries + begin), ...);
      const size_t width = std::min(LANES, size - begin);
      INDEPENDENT_ITERATIONS
      for (size_t lane = 0; lane < width; ++lane) {
        if constexpr (Count == 0) {
          formula(entries[begin + lane]...);
        } else {
          const auto terms = formula(entries[begin + lane]...);
          for (size_t k = 0; k < Count; ++k) lanes_[k][lane] += terms[k];
        }
      }
    }
  }

  // This uses the lanes up.
  std::array<double, Count> sums() {
    std::array<double, Count> sums{};
    if constexpr (Count > 0) {
      for (size_t k = 0; k < Count; ++k) sums[k] = folded<LANES>(lanes_[k].data());
    }
    return sums;
  }

 private:
  std::array<std::array<T, LANES>, Count> lanes_{};
};

template <class T, size_t Count, class Formula, class... Entries>
std::array<double, Count> over_block(size_t size, const Formula formula, Entries*... entries) {
  Lanes<T, Count> lanes;
  lanes.add(size, formula, entries...);
  return lanes.sums();
}

// Adds up block_sums(begin, count) over the blocks, in their order.
template <size_t Count, class BlockSums>
std::array<double, Count> sum_over_blocks(size_t size, const BlockSums& block_sums) {
  std::vector<std::array<double, Count>> parts(count_blocks(size));
  for_each_block(
      size, [&](size_t begin, size_t count) { parts[begin / BLOCK] = block_sums(begin, count); });
  std::array<double, Count> total{};
  if constexpr (Count > 0) {
    for (const auto& part : parts)
      for (size_t k = 0; k < Count; ++k) total[k] += part[k];
  }
  return total;
}

template <class T>
class Pass {
 public:
  explicit Pass(const Tensor& like) : like_(like) {}

  Column<const T> read(const Tensor& tensor) { return {checked(tensor).template read<T>()}; }
  Column<T> write(const Tensor& tensor) { return {checked(tensor).template write<T>()}; }

  // The caller's reference to a tensor keeps its memory alive.
  Column<const T> read(nb::handle tensor) { return read(Tensor(tensor)); }
  Column<T> write(nb::handle tensor) { return write(Tensor(tensor)); }

  Column<const T> read_or_repeat(nb::handle value) {
    if (!nb::isinstance<nb::float_>(value) && !nb::isinstance<nb::int_>(value)) return read(value);
    const size_t size = std::min(BLOCK, like_.size());
    return {numbers_.emplace_back(size, T(nb::cast<double>(value))).data(), true};
  }

  template <size_t Count = 0, class Formula, class... Columns>
  std::array<double, Count> run(Formula formula, Columns... columns) const {
    return sum_over_blocks<Count>(like_.size(), on_block<Count>(formula, columns...));
  }

  // The formula gets a reference to one entry of each column, and returns `Count` terms.
  template <size_t Count, class Formula, class... Columns>
  auto on_block(Formula formula, Columns... columns) const {
    return [=](size_t begin, size_t count) {
      return over_block<T, Count>(count, formula, columns.from(begin)...);
    };
  }

  // The same with no sums. The copies are made while the entries are at hand.
  template <size_t Copies, class Formula, class... Columns>
  auto on_block_keeping(std::array<Keep<T>, Copies> copies, Formula formula,
                        Columns... columns) const {
    const bool streamed = like_.size() * sizeof(T) >= STREAMED_BYTES;
    return [=](size_t begin, size_t count) {
      for (size_t at = begin; at < begin + count; at += LANES) {
        const size_t width = std::min(LANES, begin + count - at);
        for (const auto& [from, to] : copies) copy_entries(from + at, to + at, width, streamed);
        over_block<T, 0>(width, formula, columns.from(at)...);
      }
      if (streamed) finish_streaming();
      return std::array<double, 0>{};
    };
  }

 private:
  const Tensor& checked(const Tensor& tensor) const {
    require(tensor.is_laid_out_as(like_), "the tensors differ in shape or strides");
    return tensor;
  }

  const Tensor& like_;
  std::list<std::vector<T>> numbers_;
};

// Calls `work` with a pass over tensors such as `like`, and a zero of their type.
template <class Work>
auto with_pass(const Tensor& like, Work work) {
  return with_dtype(like, [&](auto zero) { return work(Pass<decltype(zero)>(like), zero); });
}
