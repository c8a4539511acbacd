// The passes of a mini-batch step, in the notation of _methods/minibatch/method.py.
#include "shrinkage.h"
#include "sweep.h"

namespace {

// All are ordered as in _kernels/minibatch/operands.py.
using CoefficientNumbers = std::array<double, 8>;
using Tensors = std::array<nb::handle, 5>;
using Sample = std::tuple<nb::handle, size_t, size_t, size_t>;

template <class T>
struct Rule {
  T decay, gradient_weight, square_weight, reach, inverse_reach, share, eps, floor;
  double penalty;

  Rule(const CoefficientNumbers& numbers, double lowest_root) {
    const auto [kept, newest_gradient, newest_square, length, lag, lr, added, factor] = numbers;
    decay = T(kept), gradient_weight = T(newest_gradient), square_weight = T(newest_square);
    reach = T(lag * length), inverse_reach = narrowed<T>(1 / (lag * length));
    share = T(lr / lag), eps = T(added), floor = T(lowest_root), penalty = factor;
  }

  void take_in(T g, T h, T& m, T& v) const {
    m += gradient_weight * (g - m);
    v = v * (1 - square_weight) + square_weight * h * h;
  }

  T nesterov(T g, T m) const { return m + gradient_weight * (g - m); }

  T root(T v) const { return at_least(std::sqrt(v) + eps, floor); }

  T input(T x, T g, T m, T u, T prox_step) const {
    return decay * x + prox_step * (u - share * (nesterov(g, m) + u));
  }
};

// The places in memory of the sampled entries of a tensor. They come in runs of `inner`.
struct Sampling {
  size_t inner = 1, length = 1, first, stride, runs;

  Sampling(const Tensor& like, size_t dim, size_t first, size_t stride)
      : first(first), stride(stride) {
    require(first < stride && (stride == 1 || dim < like.ndim()), "the sample does not fit");
    if (stride > 1 && like.size())
      length = like.shape(dim), inner = length > 1 ? like.stride(dim) : 1;
    if (stride == 1) inner = std::max<size_t>(like.size(), 1);
    runs = (length + stride - 1 - first) / stride;
  }

  size_t size(const Tensor& like) const { return like.size() / length * runs; }

  // Calls visit(index in the sample, index in the tensor) for a stretch of the sample.
  template <class Visit>
  void for_each(size_t begin, size_t count, Visit visit) const {
    size_t within = begin % inner, run = begin / inner % runs, row = begin / inner / runs;
    for (size_t index = begin; index < begin + count; ++index) {
      visit(index, (row * length + first + run * stride) * inner + within);
      if (++within < inner) continue;
      within = 0;
      if (++run == runs) run = 0, ++row;
    }
  }
};

auto batch_sums(const Rows<nb::handle, nb::handle, nb::handle, nb::handle, Sample>& rows) {
  Sweep<5> whole;
  Sweep<1> sampled;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row));
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [point, gradient, subgradient, mean_square, sample] = row;
      const auto xs = pass.read(like), gs = pass.read(gradient), vs = pass.read(mean_square);
      const auto us = subgradient.is_none() ? Column<const T>{} : pass.read(subgradient);
      const auto terms = [](T x, T h, T v) {
        return std::array{h * h, std::abs(h), x * x, v, (h * x) * (h * x)};
      };
      const auto with_prox = [terms](T x, T g, T v, T u) { return terms(x, g + u, v); };
      if (us.data) {
        whole.add(like.size(), pass.template on_block<5>(with_prox, xs, gs, vs, us));
      } else {
        whole.add(like.size(), pass.template on_block<5>(terms, xs, gs, vs));
      }

      const Tensor start(std::get<0>(sample));
      const Sampling places(like, std::get<1>(sample), std::get<2>(sample), std::get<3>(sample));
      require(start.size() == places.size(like), "the sample does not fit");
      sampled.add(start.size(), [=, starts = start.read<T>()](size_t begin, size_t count) {
        double sum = 0;
        places.for_each(begin, count, [&](size_t index, size_t at) {
          const double x = xs.data[at], h = gs.data[at] + (us.data ? us.data[at] : 0);
          sum += h * (starts[index] - x);
        });
        return std::array{sum};
      });
    });
  }
  const auto first = whole.run();
  const auto last = sampled.run();
  std::vector<std::array<double, 6>> sums(rows.size());
  for (size_t row = 0; row < rows.size(); ++row)
    *std::copy(first[row].begin(), first[row].end(), sums[row].begin()) = last[row][0];
  return sums;
}

void minibatch_step_(const Rows<Tensors, CoefficientNumbers, double, ShrinkageNumbers>& rows) {
  Sweep<0> sweep;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row)[1]);
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [tensors, coefficients, floor, numbers] = row;
      const auto [gradient, point, gradient_average, mean_square, subgradient] = tensors;
      const auto gs = pass.read(gradient);
      const auto xs = pass.write(like), ms = pass.write(gradient_average),
                 vs = pass.write(mean_square);
      const Rule<T> rule(coefficients, floor);
      // All loads come first: one that follows a store at the same page offset stalls.
      if (subgradient.is_none()) {
        const auto formula = [=](T g, T& stored_x, T& stored_m, T& stored_v) {
          T x = stored_x, m = stored_m, v = stored_v;
          rule.take_in(g, g, m, v);
          stored_x = rule.input(x, g, m, 0, rule.reach / rule.root(v)), stored_m = m, stored_v = v;
        };
        return sweep.add(like.size(), pass.template on_block<0>(formula, gs, xs, ms, vs));
      }
      const auto us = pass.write(subgradient);
      with_shrinkage<T>(numbers, rule.penalty, [&](auto prox) {
        const auto formula = [=](T g, T& stored_x, T& stored_m, T& stored_v, T& stored_u) {
          T x = stored_x, m = stored_m, v = stored_v, u = stored_u;
          rule.take_in(g, g + u, m, v);
          const T root = rule.root(v), step = rule.reach / root, z = rule.input(x, g, m, u, step);
          const T p = prox(z, step);
          stored_x = p, stored_m = m, stored_v = v;
          stored_u = (z - p) * rule.inverse_reach * root;
        };
        sweep.add(like.size(), pass.template on_block<0>(formula, gs, xs, ms, vs, us));
      });
    });
  }
  sweep.run();
}

void minibatch_input(nb::handle out, nb::handle out_steps, const Tensors& tensors,
                     CoefficientNumbers coefficients, double floor) {
  const Tensor like(tensors[1]);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto [gradient, point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, floor)](T& z, T& step, T g, T x, T m, T v, T u) {
          rule.take_in(g, g + u, m, v);
          step = rule.reach / rule.root(v);
          z = rule.input(x, g, m, u, step);
        },
        pass.write(out), pass.write(out_steps), pass.read(gradient), pass.read(like),
        pass.read(gradient_average), pass.read(mean_square), pass.read(subgradient));
  });
}

void minibatch_input_with_one_step(nb::handle out, const Tensors& tensors,
                                   CoefficientNumbers coefficients, double floor,
                                   double prox_step) {
  const Tensor like(tensors[1]);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto [gradient, point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, floor), step = T(prox_step)](T& z, T g, T x, T m, T v, T u) {
          rule.take_in(g, g + u, m, v);
          const T direction = (rule.nesterov(g, m) + u) / rule.root(v);
          z = rule.decay * x - rule.share * rule.reach * direction + step * u;
        },
        pass.write(out), pass.read(gradient), pass.read(like), pass.read(gradient_average),
        pass.read(mean_square), pass.read(subgradient));
  });
}

void take_minibatch_result_(const Tensors& tensors, CoefficientNumbers coefficients,
                            nb::handle input, nb::handle result, nb::handle prox_step) {
  const Tensor like(tensors[1]);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto [gradient, point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, 0)](T g, T& x, T& m, T& v, T& u, T z, T p, T step) {
          rule.take_in(g, g + u, m, v);
          x = p, u = (z - p) / step;
        },
        pass.read(gradient), pass.write(like), pass.write(gradient_average),
        pass.write(mean_square), pass.write(subgradient), pass.read(input), pass.read(result),
        pass.read_or_repeat(prox_step));
  });
}

}  // namespace

void bind_minibatch(nb::module_& module) {
  const auto tensors = "tensors"_a, numbers = "coefficients"_a;
  const auto floor = "floor"_a, out = "out"_a, step = "prox_step"_a;
  module.def("batch_sums", batch_sums, "rows"_a);
  module.def("minibatch_step_", minibatch_step_, "rows"_a);
  module.def("minibatch_input", minibatch_input, out, "out_steps"_a, tensors, numbers, floor);
  module.def("minibatch_input_with_one_step", minibatch_input_with_one_step, out, tensors, numbers,
             floor, step);
  module.def("take_minibatch_result_", take_minibatch_result_, tensors, numbers, "input"_a,
             "result"_a, step);
}
