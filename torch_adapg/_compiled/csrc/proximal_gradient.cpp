// The passes of plain and momentum steps.
#include "shrinkage.h"
#include "sweep.h"

namespace {

template <class T>
std::array<T, 5> secant_terms(T x, T g, T s, T d) {
  return {x * x, g * g, s * s, d * d, s * d};
}

auto secant_sums(const Rows<nb::handle, nb::handle, nb::handle, nb::handle>& rows) {
  Sweep<5> sweep;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row));
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [point, gradient, last_point, last_gradient] = row;
      const auto formula = [](T x, T g, T last_x, T last_g) {
        return secant_terms(x, g, x - last_x, g - last_g);
      };
      sweep.add(like.size(),
                pass.template on_block<5>(formula, pass.read(like), pass.read(gradient),
                                          pass.read(last_point), pass.read(last_gradient)));
    });
  }
  return sweep.run();
}

auto scaled_secant_sums(nb::handle point, nb::handle gradient, nb::handle last_point,
                        nb::handle last_gradient, nb::handle scale) {
  const Tensor like(point);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    return pass.template run<5>(
        [](T x, T g, T last_x, T last_g, T d) {
          return secant_terms(x / d, g * d, (x - last_x) / d, (g - last_g) * d);
        },
        pass.read(like), pass.read(gradient), pass.read(last_point), pass.read(last_gradient),
        pass.read_or_repeat(scale));
  });
}

auto squared_distance(nb::handle first, nb::handle second) {
  const Tensor like(first);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    return pass.template run<1>([](T a, T b) { return std::array{(a - b) * (a - b)}; },
                                pass.read(like), pass.read(second))[0];
  });
}

auto squared_norm(nb::handle point) {
  const Tensor like(point);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    return pass.template run<1>([](T x) { return std::array{x * x}; }, pass.read(like))[0];
  });
}

void plain_step_(
    const Rows<nb::handle, nb::handle, nb::handle, nb::handle, double, ShrinkageNumbers>& rows) {
  Sweep<0> sweep;
  for (const auto& row : rows) {
    const Tensor like(std::get<0>(row));
    with_pass(like, [&](auto pass, auto zero) {
      using T = decltype(zero);
      const auto [point, gradient, last_point, last_gradient, step, numbers] = row;
      const auto xs = pass.write(like);
      const auto gs = pass.read(gradient);
      const std::array copies{Keep<T>{xs.data, pass.write(last_point).data},
                              Keep<T>{gs.data, pass.write(last_gradient).data}};
      with_shrinkage<T>(numbers, step, [&, length = T(step)](auto prox) {
        const auto formula = [=](T& x, T g) { x = prox(x - length * g); };
        sweep.add(like.size(), pass.on_block_keeping(copies, formula, xs, gs));
      });
    });
  }
  sweep.run();
}

// What comes before and after the prox, for one entry.
template <class T>
struct Push {
  T step, momentum;

  T input(T x, T g, T last_x, T last_g) const {
    return (x + momentum * (x - last_x)) - step * (g + momentum * (g - last_g));
  }

  std::array<T, 3> terms(T result, T x, T last_x) const {
    const T move = result - x, correction = move - momentum * (x - last_x);
    return {move * move, correction * correction, correction * move};
  }
};

auto shrinkage_step_(nb::handle point, nb::handle gradient, nb::handle last_point,
                     nb::handle last_gradient, double step, double momentum,
                     ShrinkageNumbers numbers) {
  const Tensor like(point);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const Push<T> push{T(step), T(momentum)};
    return with_shrinkage<T>(numbers, step, [&](auto prox) {
      return pass.template run<3>(
          [=](T& x, T g, T& last_x, T& last_g) {
            const T result = prox(push.input(x, g, last_x, last_g));
            const auto terms = push.terms(result, x, last_x);
            last_x = x, last_g = g, x = result;
            return terms;
          },
          pass.write(like), pass.read(gradient), pass.write(last_point), pass.write(last_gradient));
    });
  });
}

// Each vector has its entries `size` apart. The square of the radius must be far from underflow
// and overflow.
template <size_t Length, class T>
auto step_into_balls(size_t size, Push<T> push, T radius, Column<T> point, Column<const T> gradient,
                     Column<T> last_point, Column<T> last_gradient) {
  // Squares beyond `far` could overflow. Dividing by the largest entry would stall the loop.
  const T root = std::ldexp(T(1), std::numeric_limits<T>::max_exponent / 2);
  const T far = root / 16, far_scale = 1 / (4 * root);
  const auto formula = [=](T& first_x, const T& first_g, T& first_last_x, T& first_last_g) {
    // All loads come first: one that follows a store at the same page offset stalls.
    std::array<T, Length> x, g, last_x, z;
    T largest = 0, squares = 0;
    for (size_t k = 0; k < Length; ++k) {
      x[k] = (&first_x)[k * size], g[k] = (&first_g)[k * size];
      last_x[k] = (&first_last_x)[k * size];
      z[k] = push.input(x[k], g[k], last_x[k], (&first_last_g)[k * size]);
      largest = at_least(largest, std::abs(z[k]));
    }
    const T scale = largest > far ? far_scale : 1;
    for (size_t k = 0; k < Length; ++k) z[k] *= scale, squares += z[k] * z[k];
    const T stretch = radius / at_least(std::sqrt(squares), radius * scale);
    std::array<T, 3> terms{};
    for (size_t k = 0; k < Length; ++k) {
      const T result = z[k] * stretch;
      const auto own = push.terms(result, x[k], last_x[k]);
      terms = {terms[0] + own[0], terms[1] + own[1], terms[2] + own[2]};
      (&first_last_x)[k * size] = x[k], (&first_last_g)[k * size] = g[k];
      (&first_x)[k * size] = result;
    }
    return terms;
  };
  return sum_over_blocks<3>(size, [&](size_t begin, size_t count) {
    return over_block<T, 3>(count, formula, point.from(begin), gradient.from(begin),
                            last_point.from(begin), last_gradient.from(begin));
  });
}

auto ball_step_(nb::handle point, nb::handle gradient, nb::handle last_point,
                nb::handle last_gradient, double step, double momentum, double radius) {
  const Tensor like(point);
  const size_t length = like.ndim() ? like.shape(0) : 0;
  require(like.is_contiguous() && (length == 2 || length == 3), "needs 2 or 3 contiguous planes");
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto loop = length == 2 ? step_into_balls<2, T> : step_into_balls<3, T>;
    return loop(like.size() / length, {T(step), T(momentum)}, T(radius), pass.write(like),
                pass.read(gradient), pass.write(last_point), pass.write(last_gradient));
  });
}

void momentum_input(nb::handle out, nb::handle point, nb::handle gradient, nb::handle last_point,
                    nb::handle last_gradient, double step, double momentum) {
  const Tensor like(point);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const Push<T> push{T(step), T(momentum)};
    pass.run([=](T& z, T x, T g, T last_x, T last_g) { z = push.input(x, g, last_x, last_g); },
             pass.write(out), pass.read(like), pass.read(gradient), pass.read(last_point),
             pass.read(last_gradient));
  });
}

auto store_and_move_(nb::handle point, nb::handle gradient, nb::handle last_point,
                     nb::handle last_gradient, nb::handle result, double momentum) {
  const Tensor like(point);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const Push<T> push{0, T(momentum)};
    return pass.template run<3>(
        [=](T p, T& x, T g, T& last_x, T& last_g) {
          const auto terms = push.terms(p, x, last_x);
          last_x = x, last_g = g, x = p;
          return terms;
        },
        pass.read(result), pass.write(like), pass.read(gradient), pass.write(last_point),
        pass.write(last_gradient));
  });
}

}  // namespace

void bind_proximal_gradient(nb::module_& module) {
  const auto x = "point"_a, g = "gradient"_a, last_x = "last_point"_a, last_g = "last_gradient"_a;
  const auto step = "step"_a, momentum = "momentum"_a;
  module.def("secant_sums", secant_sums, "rows"_a);
  module.def("scaled_secant_sums", scaled_secant_sums, x, g, last_x, last_g, "scale"_a);
  module.def("squared_distance", squared_distance, "first"_a, "second"_a);
  module.def("squared_norm", squared_norm, x);
  module.def("plain_step_", plain_step_, "rows"_a);
  module.def("shrinkage_step_", shrinkage_step_, x, g, last_x, last_g, step, momentum, "prox"_a);
  module.def("ball_step_", ball_step_, x, g, last_x, last_g, step, momentum, "radius"_a);
  module.def("momentum_input", momentum_input, "out"_a, x, g, last_x, last_g, step, momentum);
  module.def("store_and_move_", store_and_move_, x, g, last_x, last_g, "result"_a, momentum);
}
