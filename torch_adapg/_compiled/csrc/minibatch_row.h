// The tensors of one variable in a mini-batch step. A formula sees x and ∇f in full precision,
// scaled and masked, one short stretch at a time.
#pragma once

#include <utility>

#include "half.h"
#include "sweep.h"

using RowHandles = std::array<nb::handle, 8>;  // It is ordered as in operands.py.
// A step is several short loops over each stretch. One long loop would wait on its own results, and
// in long stretches the memory would idle during the loops that do not read it.
constexpr size_t STRETCH = 64;

// The width of a whole stretch is a constant, so that its loops need no set-up.
using Whole = std::integral_constant<size_t, STRETCH>;

template <class Width, class Formula, class... Entries>
void over_stretch(Width width, const Formula formula, Entries*... entries) {
  const size_t size = width;
  INDEPENDENT_ITERATIONS
  NOT_UNROLLED
  for (size_t index = 0; index < size; ++index) formula(entries[index]...);
}

// A tensor that has been handed over once, to serve in many calls. It keeps its memory alive.
struct Memory {
  Tensor tensor;
  explicit Memory(nb::handle source) : tensor(source) {}
};

// From a torch tensor or a `Memory`. The result is only to be read, or written through `memory`.
inline Tensor tensor_of(nb::handle handle) {
  const Memory* memory;
  return nb::try_cast(handle, memory, false) ? memory->tensor : Tensor(handle);
}

// A sum with a term for each place in a stretch, so that a loop over one needs no reduction.
template <class T>
struct Accumulator {
  alignas(CACHE_LINE) T terms[STRETCH] = {};

  double sum() { return folded<STRETCH>(terms); }  // This uses the terms up.
};

enum class Format { full, bfloat16, float16 };

template <class Work>
void with_half(Format format, Work work) {
  format == Format::bfloat16 ? work(BFloat16{}) : work(Float16{});
}

template <class T>
class Row {
 public:
  // `like` is ∇f. Unless it `reads_point`, a formula must not look at x.
  Row(const Tensor& like, const RowHandles& handles, bool reads_point, double gradient_scale)
      : like_(&like), scale_(T(gradient_scale)) {
    if (like.is_bfloat16()) format_ = Format::bfloat16;
    if (like.is_float16()) format_ = Format::float16;
    require(format_ != Format::full || like.holds<T>(), "the gradient has no known dtype");
    gradient_ = like.memory();
    if (reads_point) {
      const Tensor point = tensor_of(handles[0]);
      require(point.has_dtype_of(like), "the gradient has another dtype");
      point_ = checked(point).memory();
      if (format_ != Format::full) remainder_ = buffer<int16_t>(handles[5]);
    }
    if (!handles[6].is_none()) mask_ = buffer<bool>(handles[6]);
  }

  // The caller's reference to the tensor keeps its memory alive. Only the constructor's caller may
  // use this, since `like` does not outlive it.
  template <class Entry = T>
  Entry* buffer(nb::handle handle) const {
    return const_cast<Entry*>(checked(tensor_of(handle)).template read<Entry>());
  }

  // Calls work(first index, count, x, ∇f) on each stretch. If it `Writes`, x is then stored.
  template <bool Writes, class Work>
  void for_each_stretch(size_t begin, size_t count, Work work) const {
    alignas(CACHE_LINE) T points[STRETCH], gradients[STRETCH];
    const auto on_stretch = [&](size_t at, auto width) {
      T* x = load_point(at, width, points);
      work(at, width, x, load_gradient(at, width, gradients));
      if constexpr (Writes) store_point(at, width, x);
    };
    size_t at = begin;
    for (; at + STRETCH <= begin + count; at += STRETCH) on_stretch(at, Whole());
    if (at < begin + count) on_stretch(at, begin + count - at);
  }

  // Calls work(∇f as it is stored, a function that decodes an entry of it).
  template <class Work>
  void with_gradient(Work work) const {
    if (format_ == Format::full)
      return work(static_cast<const T*>(gradient_), [](T g) { return g; });
    with_half(format_, [&](auto half) {
      work(static_cast<const uint16_t*>(gradient_),
           [](uint16_t g) { return T(decltype(half)::decoded(g)); });
    });
  }

  // Whether it neither scales nor masks it.
  bool keeps_gradient() const { return scale_ == 1 && !mask_; }

  bool has_mask() const { return mask_; }

  template <class Width>
  void apply_mask(size_t at, Width width, const T* from, T* to) const {
    const auto formula = [](T& out, T value, uint8_t masked) { out = masked ? 0 : value; };
    over_stretch(width, formula, to, from, mask() + at);
  }

  size_t count_masked(size_t begin, size_t count) const {
    uint32_t masked = 0;
    for (size_t at = begin; mask_ && at < begin + count; ++at) masked += mask()[at];
    return masked;
  }

 private:
  const uint8_t* mask() const { return reinterpret_cast<const uint8_t*>(mask_); }

  const Tensor& checked(const Tensor& tensor) const {
    require(tensor.is_laid_out_as(*like_), "the tensors differ in shape or strides");
    return tensor;
  }

  template <class Width>
  T* load_point(size_t at, Width width, T* copy) const {
    if (!point_) return copy;
    if (format_ == Format::full) {
      prefetch<STRETCH>(static_cast<T*>(point_) + at);
      return static_cast<T*>(point_) + at;
    }
    with_half(format_, [&](auto half) {
      const auto formula = [](T& x, uint16_t weight, int16_t remainder) {
        x = widened<decltype(half)>(weight, remainder);
      };
      over_stretch(width, formula, copy, static_cast<uint16_t*>(point_) + at, remainder_ + at);
    });
    return copy;
  }

  template <class Width>
  const T* load_gradient(size_t at, Width width, T* copy) const {
    const T* from = format_ == Format::full ? static_cast<const T*>(gradient_) + at : copy;
    if (format_ == Format::full) prefetch<STRETCH>(from);
    if (format_ != Format::full) {
      prefetch<STRETCH>(static_cast<const uint16_t*>(gradient_) + at);
      with_half(format_, [&](auto half) {
        const auto formula = [](T& g, uint16_t stored) { g = decltype(half)::decoded(stored); };
        over_stretch(width, formula, copy, static_cast<const uint16_t*>(gradient_) + at);
      });
    }
    if (scale_ != 1) {
      const auto formula = [scale = scale_](T& out, T g) { out = scale ? g * scale : 0; };
      over_stretch(width, formula, copy, std::exchange(from, copy));
    }
    if (mask_) apply_mask(at, width, std::exchange(from, copy), copy);
    return from;
  }

  template <class Width>
  void store_point(size_t at, Width width, T* x) const {
    if (format_ == Format::full) return;
    uint16_t* weights = static_cast<uint16_t*>(point_) + at;
    int16_t* remainders = remainder_ + at;
    prefetch<STRETCH>(weights), prefetch<STRETCH>(remainders);
    with_half(format_, [&](auto half) {
      const auto formula = [](T wide, uint16_t& weight, int16_t& remainder) {
        decltype(half)::narrow(float(wide), weight, remainder);
      };
      over_stretch(width, formula, x, weights, remainders);
    });
  }

  const Tensor* like_;
  Format format_ = Format::full;
  T scale_;
  void* point_ = nullptr;
  const void* gradient_;
  int16_t* remainder_ = nullptr;
  const bool* mask_ = nullptr;
};
