// First differences along several dimensions, padded and stacked, their adjoint, and both.
#include "pass.h"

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

template <class T>
void write_differences(T* planes, const T* x, size_t size, const std::vector<Axis>& axes,
                       bool negated) {
  for_each_block(size, [&](size_t begin, size_t count) {
    for (size_t k = 0; k < axes.size(); ++k) {
      const Axis axis = axes[k];
      const size_t end = begin + count, edge = axis.span - axis.stride;
      const T *plus = negated ? x : x + axis.stride, *minus = negated ? x + axis.stride : x;
      T* y = planes + k * size;
      axis.each_part(begin, end, 0, edge, [&](size_t first, size_t last) {
        write_difference(y + first, plus + first, minus + first, last - first);
      });
      axis.each_part(begin, end, edge, axis.span,
                     [&](size_t first, size_t last) { std::fill(y + first, y + last, T(0)); });
    }
  });
}

// The entries [begin, end) of the adjoint, from the start of `out`.
template <class T>
void write_adjoint(T* out, const T* planes, size_t size, const std::vector<Axis>& axes,
                   size_t begin, size_t end) {
  std::fill_n(out, end - begin, T(0));
  for (size_t k = 0; k < axes.size(); ++k) {
    const Axis axis = axes[k];
    const T* y = planes + k * size;
    axis.each_part(begin, end, 0, axis.span - axis.stride, [&](size_t first, size_t last) {
      write_difference(out + (first - begin), out + (first - begin), y + first, last - first);
    });
    axis.each_part(begin, end, axis.stride, axis.span, [&](size_t first, size_t last) {
      add_to(out + (first - begin), y + first - axis.stride, last - first);
    });
  }
}

void differences(nb::handle out, nb::handle point, const std::vector<size_t>& dims) {
  const Tensor stack(out), input(point);
  const auto axes = axes_of(input, stack, dims);
  with_dtype(input, [&](auto zero) {
    using T = decltype(zero);
    write_differences(stack.write<T>(), input.read<T>(), input.size(), axes, false);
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
      write_adjoint(x + begin, planes, result.size(), axes, begin, begin + count);
    });
  });
}

// Writes x = center − step·Aᵀy and −Ax, and returns ‖x − center‖².
double denoising_dual(nb::handle out, nb::handle out_gradient, nb::handle dual, nb::handle center,
                      double step, const std::vector<size_t>& dims) {
  const Tensor result(out), gradient(out_gradient), stack(dual);
  const auto axes = axes_of(result, stack, dims);
  require(gradient.is_laid_out_as(stack), "the gradient does not fit the dual");
  return with_pass(result, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const size_t size = result.size();
    const T *planes = stack.read<T>(), *centers = pass.read(center).data;
    T* points = pass.write(result).data;
    const auto formula = [length = T(step)](T& x, T near, T slope) {
      const T found = near - length * slope;
      x = found;
      return std::array{(found - near) * (found - near)};
    };
    const auto sums = sum_over_blocks<1>(size, [&](size_t begin, size_t count) {
      T slopes[BLOCK];
      write_adjoint(slopes, planes, size, axes, begin, begin + count);
      return over_block<T, 1>(count, formula, points + begin, centers + begin, slopes + 0);
    });
    write_differences(gradient.write<T>(), points, size, axes, true);
    return sums[0];
  });
}

}  // namespace

void bind_differences(nb::module_& module) {
  module.def("differences", differences, "out"_a, "point"_a, "dims"_a);
  module.def("differences_adjoint", differences_adjoint, "out"_a, "differences"_a, "dims"_a);
  module.def("denoising_dual", denoising_dual, "out"_a, "out_gradient"_a, "dual"_a, "center"_a,
             "step"_a, "dims"_a);
}
