// The passes of a mini-batch step, in the notation of _methods/minibatch/method.py.
#include "shrinkage.h"
#include "sweep.h"

namespace {

// Both are ordered as in _kernels/minibatch/operands.py.
using CoefficientNumbers = std::array<double, 6>;
using Tensors = std::array<nb::handle, 6>;

template <class T>
struct Rule {
  T decay, gradient_weight, square_weight, reach, inverse_reach, share, floor;

  Rule(const CoefficientNumbers& numbers, double lowest_root) {
    const auto [kept, newest_gradient, newest_square, length, lag, lr] = numbers;
    decay = T(kept), gradient_weight = T(newest_gradient), square_weight = T(newest_square);
    reach = T(lag * length), inverse_reach = narrowed<T>(1 / (lag * length));
    share = T(lr / lag), floor = T(lowest_root);
  }

  void take_in(T g, T u, T& m, T& v) const {
    m += gradient_weight * (g - m);
    v = v * (1 - square_weight) + square_weight * (g + u) * (g + u);
  }

  T root(T v) const { return at_least(std::sqrt(v), floor); }

  T input(T x, T m, T u, T prox_step) const {
    return decay * x + prox_step * (u - share * (m + u));
  }
};

auto distance_sums(
    const Rows<nb::handle, nb::handle, nb::handle, nb::handle, nb::handle, double>& rows) {
  Sweep<7> sweep;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row));
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [point, gradient, subgradient, start, mean_square, floor] = row;
      const auto formula = [lowest = T(floor)](T x, T g, T u, T origin, T v) {
        const T h = g + u, back = origin - x, root = at_least(std::sqrt(v), lowest);
        return std::array{
            h * h, h * back, x * x, v, std::abs(h), std::abs(h * back), root * std::abs(back)};
      };
      sweep.add(like.size(), pass.template on_block<7>(formula, pass.read(like),
                                                       pass.read(gradient), pass.read(subgradient),
                                                       pass.read(start), pass.read(mean_square)));
    });
  }
  return sweep.run();
}

void minibatch_step_(const Rows<Tensors, CoefficientNumbers, double, ShrinkageNumbers>& rows) {
  Sweep<0> sweep;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row)[1]);
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [tensors, coefficients, floor, numbers] = row;
      const auto [gradient, point, last_point, gradient_average, mean_square, subgradient] =
          tensors;
      const auto gs = pass.read(gradient);
      const auto xs = pass.write(like), ms = pass.write(gradient_average),
                 vs = pass.write(mean_square), us = pass.write(subgradient);
      const std::array copies{Keep<T>{xs.data, pass.write(last_point).data}};
      with_shrinkage<T>(numbers, 1, [&, rule = Rule<T>(coefficients, floor)](auto prox) {
        const auto formula = [=](T g, T& stored_x, T& stored_m, T& stored_v, T& stored_u) {
          // All loads come first: one that follows a store at the same page offset stalls.
          T x = stored_x, m = stored_m, v = stored_v, u = stored_u;
          rule.take_in(g, u, m, v);
          const T root = rule.root(v), step = rule.reach / root, z = rule.input(x, m, u, step);
          const T p = prox(z, step);
          stored_x = p, stored_m = m, stored_v = v;
          stored_u = (z - p) * rule.inverse_reach * root;
        };
        sweep.add(like.size(), pass.on_block_keeping(copies, formula, gs, xs, ms, vs, us));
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
    const auto [gradient, point, last_point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, floor)](T& z, T& step, T g, T x, T m, T v, T u) {
          rule.take_in(g, u, m, v);
          step = rule.reach / rule.root(v);
          z = rule.input(x, m, u, step);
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
    const auto [gradient, point, last_point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, floor), step = T(prox_step)](T& z, T g, T x, T m, T v, T u) {
          rule.take_in(g, u, m, v);
          z = rule.decay * x - rule.share * rule.reach * ((m + u) / rule.root(v)) + step * u;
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
    const auto [gradient, point, last_point, gradient_average, mean_square, subgradient] = tensors;
    pass.run(
        [rule = Rule<T>(coefficients, 0)](T g, T& x, T& last_x, T& m, T& v, T& u, T z, T p,
                                          T step) {
          rule.take_in(g, u, m, v);
          last_x = x, x = p, u = (z - p) / step;
        },
        pass.read(gradient), pass.write(like), pass.write(last_point), pass.write(gradient_average),
        pass.write(mean_square), pass.write(subgradient), pass.read(input), pass.read(result),
        pass.read_or_repeat(prox_step));
  });
}

}  // namespace

void bind_minibatch(nb::module_& module) {
  const auto tensors = "tensors"_a, numbers = "coefficients"_a;
  const auto floor = "floor"_a, out = "out"_a, step = "prox_step"_a;
  module.def("distance_sums", distance_sums, "rows"_a);
  module.def("minibatch_step_", minibatch_step_, "rows"_a);
  module.def("minibatch_input", minibatch_input, out, "out_steps"_a, tensors, numbers, floor);
  module.def("minibatch_input_with_one_step", minibatch_input_with_one_step, out, tensors, numbers,
             floor, step);
  module.def("take_minibatch_result_", take_minibatch_result_, tensors, numbers, "input"_a,
             "result"_a, step);
}
