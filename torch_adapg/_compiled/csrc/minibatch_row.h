// The tensors of one variable in a mini-batch step. A formula sees x and ∇f in full precision,
// scaled and masked, one short stretch at a time.
#pragma once

#include <utility>

#include "half.h"
#include "sweep.h"

using RowHandles = std::array<nb::handle, 7>;  // It is ordered as in operands.py.
constexpr size_t STRETCH = 256;

enum class Format { full, bfloat16, float16 };

template <class Work>
void with_half(Format format, Work work) {
  format == Format::bfloat16 ? work(BFloat16{}) : work(Float16{});
}

template <class T>
class Row {
 public:
  // Unless it `reads_point`, a formula must not look at x.
  Row(const Tensor& like, const RowHandles& handles, bool reads_point, double gradient_scale)
      : like_(&like), reads_point_(reads_point), scale_(T(gradient_scale)) {
    if (like.is_bfloat16()) format_ = Format::bfloat16;
    if (like.is_float16()) format_ = Format::float16;
    const Tensor gradient(handles[1]);
    require(gradient.has_dtype_of(like), "the gradient has another dtype");
    require(format_ != Format::full || like.holds<T>(), "the parameter has no known dtype");
    point_ = like.memory(), gradient_ = checked(gradient).memory();
    if (format_ != Format::full && reads_point) remainder_ = buffer<int16_t>(handles[5]);
    if (!handles[6].is_none()) mask_ = buffer<bool>(handles[6]);
  }

  // The caller's reference to the tensor keeps its memory alive. Only the constructor's caller may
  // use this, since `like` does not outlive it.
  template <class Entry = T>
  Entry* buffer(nb::handle handle) const {
    return const_cast<Entry*>(checked(Tensor(handle)).template read<Entry>());
  }

  // Calls work(first index, count, x, ∇f) on each stretch. If it `Writes`, x is then stored.
  template <bool Writes, class Work>
  void for_each_stretch(size_t begin, size_t count, Work work) const {
    alignas(CACHE_LINE) T points[STRETCH], gradients[STRETCH];
    for (size_t at = begin; at < begin + count; at += STRETCH) {
      const size_t width = std::min(STRETCH, begin + count - at);
      T* x = load_point(at, width, points);
      work(at, width, x, load_gradient(at, width, gradients));
      if constexpr (Writes) store_point(at, width, x);
    }
  }

  bool has_mask() const { return mask_; }

  void apply_mask(size_t at, size_t width, const T* from, T* to) const {
    const auto formula = [](T& out, T value, uint8_t masked) { out = masked ? 0 : value; };
    over_block<T, 0>(width, formula, to, from, mask() + at);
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

  T* load_point(size_t at, size_t width, T* copy) const {
    if (format_ == Format::full) return static_cast<T*>(point_) + at;
    if (!reads_point_) return copy;
    with_half(format_, [&](auto half) {
      const auto formula = [](T& x, uint16_t weight, int16_t remainder) {
        x = widened<decltype(half)>(weight, remainder);
      };
      over_block<T, 0>(width, formula, copy, static_cast<uint16_t*>(point_) + at, remainder_ + at);
    });
    return copy;
  }

  const T* load_gradient(size_t at, size_t width, T* copy) const {
    const T* from = format_ == Format::full ? static_cast<const T*>(gradient_) + at : copy;
    if (format_ != Format::full) {
      with_half(format_, [&](auto half) {
        const auto formula = [](T& g, uint16_t stored) { g = decltype(half)::decoded(stored); };
        over_block<T, 0>(width, formula, copy, static_cast<const uint16_t*>(gradient_) + at);
      });
    }
    if (scale_ != 1) {
      const auto formula = [scale = scale_](T& out, T g) { out = scale ? g * scale : 0; };
      over_block<T, 0>(width, formula, copy, std::exchange(from, copy));
    }
    if (mask_) apply_mask(at, width, std::exchange(from, copy), copy);
    return from;
  }

  void store_point(size_t at, size_t width, T* x) const {
    if (format_ == Format::full) return;
    with_half(format_, [&](auto half) {
      const auto formula = [](T wide, uint16_t& weight, int16_t& remainder) {
        narrow<decltype(half)>(float(wide), weight, remainder);
      };
      over_block<T, 0>(width, formula, x, static_cast<uint16_t*>(point_) + at, remainder_ + at);
    });
  }

  const Tensor* like_;
  Format format_ = Format::full;
  bool reads_point_;
  T scale_;
  void* point_;
  const void* gradient_;
  int16_t* remainder_ = nullptr;
  const bool* mask_ = nullptr;
};
