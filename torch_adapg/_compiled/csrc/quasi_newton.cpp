// The passes of a quasi-Newton step, as in _kernels/quasi_newton.py.
#include "pass.h"
#include "shrinkage.h"

namespace {

constexpr size_t PAIRS = 10, ROWS = 2 * PAIRS, PRODUCTS = (ROWS + PAIRS + 1) * ROWS;
constexpr size_t TILE = 256;  // So many entries of all rows together fit the first cache.

void forward_backward(nb::handle out, nb::handle out_residual, nb::handle point,
                      nb::handle gradient, nb::handle step, ShrinkageNumbers numbers) {
  const Tensor like(point);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    pass.run(
        [prox = Shrinkage<T>(numbers)](T& end, T& residual, T x, T g, T t) {
          end = prox(x - t * g, t);
          residual = (x - end) / t;
        },
        pass.write(out), pass.write(out_residual), pass.read(like), pass.read(gradient),
        pass.read_or_repeat(step));
  });
}

void refined_residual(nb::handle out, nb::handle residual, nb::handle stepped, nb::handle again,
                      nb::handle step, nb::handle long_step, double roundings) {
  const Tensor like(residual);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    pass.run(
        [slack = T(roundings) * std::numeric_limits<T>::epsilon()](T& refined, T r, T end, T moved,
                                                                   T t, T long_t) {
          const T found = (end - moved) / long_t;
          const T correction = std::abs(found) <= std::numeric_limits<T>::max() ? found : 0;
          const T rounding = (std::abs(end) / t + std::abs(r)) * slack;
          refined = r + clamped(correction, -rounding, rounding);
        },
        pass.write(out), pass.read(like), pass.read(stepped), pass.read(again),
        pass.read_or_repeat(step), pass.read_or_repeat(long_step));
  });
}

void free_entries(nb::handle out, nb::handle near_end, nb::handle far_end) {
  const Tensor like(near_end);
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    pass.run([](T& mask, T a, T b) { mask = std::abs(b - a) > 0 ? 1 : 0; }, pass.write(out),
             pass.read(like), pass.read(far_end));
  });
}

auto trial_sums(nb::handle trial, nb::handle base, nb::handle gradient, nb::handle slope,
                nb::handle residual, nb::handle step) {
  const Tensor like(trial);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    return pass.template run<3>(
        [](T p, T x, T g, T rise, T r, T t) {
          const T s = p - x;
          return std::array{g * s, s * (s / t), rise * (s + t * r)};
        },
        pass.read(like), pass.read(base), pass.read(gradient), pass.read(slope),
        pass.read_or_repeat(residual), pass.read_or_repeat(step));
  });
}

auto record_pair_(nb::handle s, nb::handle y, nb::handle base, nb::handle last_gradient,
                  nb::handle last_residual, nb::handle point, nb::handle gradient,
                  nb::handle residual, nb::handle free, nb::handle scale) {
  const Tensor like(point);
  return with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    return pass.template run<3>(
        [](T& move, T& change, T& last_x, T& last_g, T& last_r, T x, T g, T r, T mask, T d) {
          const T of_residual = r - last_r, of_gradient = g - last_g;
          move = (x - last_x) / d;
          change = (move * mask != 0 ? of_residual : of_gradient) * d;
          last_x = x, last_g = g, last_r = r;
          return std::array{(r * d) * (r * d), r * r, x * x};
        },
        pass.write(s), pass.write(y), pass.write(base), pass.write(last_gradient),
        pass.write(last_residual), pass.read(like), pass.read(gradient), pass.read(residual),
        pass.read_or_repeat(free), pass.read_or_repeat(scale));
  });
}

void check_history(const Tensor& history, const Tensor& like) {
  const bool fits = history.size() == ROWS * like.size();
  require(fits && history.is_contiguous() && like.is_contiguous(), "the history does not fit");
}

// Two rows of a tile, of which the first `width` entries count. The rest are zero.
template <class T>
T tile_product(const T* a, const T* b, size_t width) {
  constexpr size_t WIDTH = CACHE_LINE / sizeof(T);
  T lanes[WIDTH] = {};
  for (size_t begin = 0; begin < width; begin += WIDTH) {
    NOT_UNROLLED
    for (size_t lane = 0; lane < WIDTH; ++lane) lanes[lane] += a[begin + lane] * b[begin + lane];
  }
  return folded<WIDTH>(lanes);
}

template <class T>
void add_tile_products(std::array<double, PRODUCTS>& table, const T* history, size_t stride,
                       const T* residual, const T* mask, const T* scale, size_t width) {
  alignas(CACHE_LINE) T rows[ROWS][TILE], left[TILE];
  const auto fill = [&](T* tile, auto entry) {
    for (size_t i = 0; i < width; ++i) tile[i] = entry(i);
    std::fill(tile + width, tile + TILE, T(0));
  };
  const auto add = [&](size_t row, size_t columns) {
    for (size_t j = 0; j < columns; ++j)
      table[row * ROWS + j] += tile_product(left, rows[j], width);
  };
  for (size_t j = 0; j < ROWS; ++j)
    fill(rows[j], [&](size_t i) { return history[j * stride + i]; });
  for (size_t j = 0; j < ROWS; ++j) {
    fill(left, [&](size_t i) { return rows[j][i] * mask[i]; });
    add(j, j + 1);  // This part of the table is symmetric.
  }
  const bool has_pinned = std::any_of(mask, mask + width, [](T free) { return free != 1; });
  for (size_t j = 0; has_pinned && j < PAIRS; ++j) {
    fill(left, [&](size_t i) { return rows[j][i] - rows[j][i] * mask[i]; });
    add(ROWS + j, ROWS);
  }
  fill(left, [&](size_t i) { return residual[i] * scale[i] * mask[i]; });
  add(ROWS + PAIRS, ROWS);
}

void history_products(nb::handle out, nb::handle history, nb::handle residual, nb::handle free,
                      nb::handle scale) {
  const Tensor like(residual), rows(history), table(out);
  check_history(rows, like);
  require(table.size() == PRODUCTS, "the table of products has the wrong size");
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto r = pass.read(like), mask = pass.read_or_repeat(free),
               d = pass.read_or_repeat(scale);
    const T* first_row = rows.read<T>();
    const auto sums = sum_over_blocks<PRODUCTS>(like.size(), [&](size_t begin, size_t count) {
      std::array<double, PRODUCTS> part{};
      for (size_t at = begin; at < begin + count; at += TILE)
        add_tile_products(part, first_row + at, like.size(), r.from(at), mask.from(at), d.from(at),
                          std::min(TILE, begin + count - at));
      return part;
    });
    T* products = table.write<T>();
    for (size_t i = 0; i < PRODUCTS / ROWS; ++i)
      for (size_t j = 0; j < ROWS; ++j)
        products[i * ROWS + j] = T(sums[j > i ? j * ROWS + i : i * ROWS + j]);
  });
}

void write_correction_(nb::handle history, size_t row, std::array<double, ROWS> row_weights,
                       nb::handle residual, double residual_weight, nb::handle free,
                       nb::handle scale) {
  const Tensor like(residual), rows(history);
  check_history(rows, like);
  require(row < ROWS, "the history has no such row");
  with_pass(like, [&](auto pass, auto zero) {
    using T = decltype(zero);
    const auto r = pass.read(like), mask = pass.read_or_repeat(free),
               d = pass.read_or_repeat(scale);
    T* first_row = rows.write<T>();
    const size_t size = like.size();
    for_each_block(size, [&](size_t begin, size_t count) {
      T move[BLOCK];
      const T *residuals = r.from(begin), *masks = mask.from(begin), *scales = d.from(begin);
      for (size_t i = 0; i < count; ++i) move[i] = T(residual_weight) * (residuals[i] * scales[i]);
      for (size_t j = 0; j < ROWS; ++j) {
        const T weight = T(row_weights[j]), *entries = first_row + j * size + begin;
        if (weight != 0)
          for (size_t i = 0; i < count; ++i) move[i] += weight * entries[i];
      }
      T* correction = first_row + row * size + begin;
      for (size_t i = 0; i < count; ++i) correction[i] = -move[i] * (masks[i] * scales[i]);
    });
  });
}

}  // namespace

void bind_quasi_newton(nb::module_& module) {
  const auto out = "out"_a, x = "point"_a, g = "gradient"_a, r = "residual"_a, step = "step"_a;
  const auto base = "base"_a, history = "history"_a, free = "free"_a, scale = "scale"_a;
  module.def("forward_backward", forward_backward, out, "out_residual"_a, x, g, step, "prox"_a);
  module.def("refined_residual", refined_residual, out, r, "stepped"_a, "again"_a, step,
             "long_step"_a, "roundings"_a);
  module.def("free_entries", free_entries, out, "near"_a, "far"_a);
  module.def("trial_sums", trial_sums, "trial"_a, base, g, "slope"_a, r, step);
  module.def("record_pair_", record_pair_, "s"_a, "y"_a, base, "last_gradient"_a, "last_residual"_a,
             x, g, r, free, scale);
  module.def("history_products", history_products, out, history, r, free, scale);
  module.def("write_correction_", write_correction_, history, "row"_a, "row_weights"_a, r,
             "residual_weight"_a, free, scale);
}
