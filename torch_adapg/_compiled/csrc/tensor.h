// Torch tensors as raw memory, through DLPack. Nothing here links to torch.
#pragma once

#include <nanobind/ndarray.h>

#include <cstddef>
#include <stdexcept>

#include "module.h"

struct TorchFunctions {
  nb::handle to_dlpack, increment_version, get_num_threads;
};
inline TorchFunctions from_torch;

// Python checks first that a loop applies. These checks keep a mistake there from corrupting
// memory.
inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

// A CPU tensor whose entries fill one stretch of memory, in any order of its dimensions.
class Tensor {
 public:
  explicit Tensor(nb::handle source)
      : source_(source), array_(nb::cast<Array>(from_torch.to_dlpack(source), false)) {
    size_t span = 1;
    for (size_t d = 0; d < ndim(); ++d) span += (shape(d) - 1) * array_.stride(d);
    require(!size() || (span == size() && array_.data()), "a tensor does not fill its memory");
  }

  size_t size() const { return array_.size(); }
  size_t ndim() const { return array_.ndim(); }
  size_t shape(size_t d) const { return array_.shape(d); }
  size_t stride(size_t d) const { return array_.stride(d); }

  template <class T>
  bool holds() const {
    return array_.dtype() == nb::dtype<T>();
  }

  bool has_dtype_of(const Tensor& other) const { return array_.dtype() == other.array_.dtype(); }
  bool is_bfloat16() const { return is_half(nb::dlpack::dtype_code::Bfloat); }
  bool is_float16() const { return is_half(nb::dlpack::dtype_code::Float); }

  // The caller has to have checked the dtype.
  void* memory() const { return const_cast<void*>(array_.data()); }

  bool is_contiguous() const {
    int64_t stride = 1;
    for (size_t d = ndim(); size() && d--; stride *= shape(d))
      if (shape(d) > 1 && array_.stride(d) != stride) return false;
    return true;
  }

  bool is_laid_out_as(const Tensor& other) const {
    if (ndim() != other.ndim()) return false;
    for (size_t d = 0; d < ndim(); ++d) {
      const bool same_stride = array_.stride(d) == other.array_.stride(d);
      if (shape(d) != other.shape(d) || !(same_stride || shape(d) == 1 || !size())) return false;
    }
    return true;
  }

  template <class T>
  const T* read() const {
    require(holds<T>(), "the tensors must all be float32, or all float64");
    return static_cast<const T*>(array_.data());
  }

  // Autograd must learn of the change, or it would use stale saved tensors in silence.
  template <class T>
  T* write() const {
    from_torch.increment_version(source_);
    return const_cast<T*>(read<T>());
  }

 private:
  bool is_half(nb::dlpack::dtype_code code) const {
    return array_.dtype() == nb::dlpack::dtype{uint8_t(code), 16, 1};
  }

  using Array = nb::ndarray<nb::ro, nb::device::cpu>;
  nb::handle source_;
  Array array_;
};

// Calls `work` with a zero of the tensor's type.
template <class Work>
auto with_dtype(const Tensor& tensor, Work work) {
  return tensor.holds<float>() ? work(0.0f) : work(0.0);
}
