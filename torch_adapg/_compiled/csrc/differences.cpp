// First differences along several dimensions, padded and stacked, and their adjoint.
#include "threads.h"

namespace {

// In flat positions: neighbours are `stride` apart, within runs of `span` entries.
struct Axis {
  size_t stride, span;

  // Calls work(first, last) on the parts of [begin, end) whose offset in a run is in [from, to).
  template <class Work>
  void each_part(size_t begin, size_t end, size_t from, size_t to, Work work) const {
    for (size_t run = begin - begin % span; run < end; run += span) {
      const size_t first = std::max(begin, run + from), last = std::min(end, run + to);
      if (first < last) work(first, last);
    }
  }
};

// These take their pointers by value: a store through one could change a captured reference.
template <class T>
void write_difference(T* out, const T* a, const T* b, size_t count) {
  for (size_t i = 0; i < count; ++i) out[i] = a[i] - b[i];
}

template <class T>
void add_to(T* out, const T* term, size_t count) {
  for (size_t i = 0; i < count; ++i) out[i] += term[i];
}

std::vector<Axis> axes_of(const Tensor& x, const Tensor& stack, const std::vector<size_t>& dims) {
  const bool fits = stack.size() == dims.size() * x.size();
  require(fits && x.is_contiguous() && stack.is_contiguous(), "the differences do not fit x");
  std::vector<Axis> axes;
  for (const size_t dim : dims) {
    require(dim < x.ndim(), "x has no such dimension");
    size_t stride = 1;
    for (size_t d = dim + 1; d < x.ndim(); ++d) stride *= x.shape(d);
    axes.push_back({stride, stride * x.shape(dim)});
  }
  return axes;
}

void differences(nb::handle out, nb::handle point, const std::vector<size_t>& dims) {
  const Tensor stack(out), input(point);
  const auto axes = axes_of(input, stack, dims);
  with_dtype(input, [&](auto zero) {
    using T = decltype(zero);
    const T* x = input.read<T>();
    T* planes = stack.write<T>();
    for_each_block(input.size(), [&](size_t begin, size_t count) {
      for (size_t k = 0; k < axes.size(); ++k) {
        const Axis axis = axes[k];
        const size_t end = begin + count, edge = axis.span - axis.stride;
        T* y = planes + k * input.size();
        axis.each_part(begin, end, 0, edge, [&](size_t first, size_t last) {
          write_difference(y + first, x + first + axis.stride, x + first, last - first);
        });
        axis.each_part(begin, end, edge, axis.span,
                       [&](size_t first, size_t last) { std::fill(y + first, y + last, zero); });
      }
    });
  });
}

void differences_adjoint(nb::handle out, nb::handle differences, const std::vector<size_t>& dims) {
  const Tensor result(out), stack(differences);
  const auto axes = axes_of(result, stack, dims);
  with_dtype(result, [&](auto zero) {
    using T = decltype(zero);
    const T* planes = stack.read<T>();
    T* x = result.write<T>();
    for_each_block(result.size(), [&](size_t begin, size_t count) {
      std::fill_n(x + begin, count, zero);
      for (size_t k = 0; k < axes.size(); ++k) {
        const Axis axis = axes[k];
        const size_t end = begin + count;
        const T* y = planes + k * result.size();
        axis.each_part(begin, end, 0, axis.span - axis.stride, [&](size_t first, size_t last) {
          write_difference(x + first, x + first, y + first, last - first);
        });
        axis.each_part(begin, end, axis.stride, axis.span, [&](size_t first, size_t last) {
          add_to(x + first, y + first - axis.stride, last - first);
        });
      }
    });
  });
}

}  // namespace

void bind_differences(nb::module_& module) {
  module.def("differences", differences, "out"_a, "point"_a, "dims"_a);
  module.def("differences_adjoint", differences_adjoint, "out"_a, "differences"_a, "dims"_a);
}
