// The passes of a mini-batch step, in the notation of _methods/minibatch/rule.py. Here `u` is the
// negative subgradient.
#include "minibatch_row.h"
#include "minibatch_sample.h"

namespace {

// All are ordered as in _kernels/minibatch/operands.py.
using CoefficientNumbers = std::array<double, 12>;
using Sums = std::array<double, 4>;

template <class T>
struct Rule {
  T kept, gradient_weight, nesterov_weight, square_weight, move, reach, eps, floor, share,
      inverse_reach, kept_by_reach;
  double penalty, gradient_scale;
  bool moves, has_history, restarts;

  explicit Rule(const CoefficientNumbers& n)
      : kept(T(n[0])),
        gradient_weight(T(n[1])),
        nesterov_weight(T(n[1] * (2 - n[1]))),
        square_weight(T(n[2])),
        move(T(n[3])),
        reach(narrowed<T>(n[4])),
        eps(T(n[5])),
        floor(T(n[6])),
        share(T(n[3] / n[4])),
        inverse_reach(narrowed<T>(1 / n[4])),
        kept_by_reach(narrowed<T>(n[0] / n[4])),
        penalty(n[7]),
        gradient_scale(n[8]),
        moves(n[9]),
        has_history(n[10]),
        restarts(n[11]) {}

  // It returns Nesterov's average, which has the newest term twice.
  T take_in(T g, T square, T& m, T& v) const {
    const T change = g - m, direction = m + nesterov_weight * change;
    m += gradient_weight * change;
    v = v * (1 - square_weight) + square_weight * square;
    return direction;
  }

  T root(T v) const { return at_least(std::sqrt(v) + eps, floor); }

  T input(T x, T direction, T u, T prox_step) const {
    return kept * x - prox_step * (u + share * (direction - u));
  }
};

// Calls `work` with a zero of the type in which the tensor is stepped.
template <class Work>
void with_wide_dtype(const Tensor& tensor, Work work) {
  tensor.holds<double>() ? work(0.0) : work(0.0f);
}

// A processor reads several distant streams faster than one, so a check takes large blocks in
// parts.
constexpr size_t STREAMS = 4, CHECK_BLOCK = 16 * BLOCK;

template <class T>
std::array<double, 5> check_block(const Row<T>& row, bool measures, size_t begin, size_t count) {
  Accumulator<T> magnitudes;
  Lanes<T, 3> others;
  if (!measures && row.keeps_gradient()) {
    row.with_gradient([&](const auto* g, auto decoded) {
      const auto add = [=](T& sum, auto entry) { sum += std::abs(decoded(entry)); };
      const size_t part = count / (STREAMS * STRETCH) * STRETCH;
      for (size_t at = begin; at < begin + part; at += STRETCH)
        for (size_t stream = 0; stream < STREAMS; ++stream)
          over_stretch(Whole(), add, magnitudes.terms, g + at + stream * part);
      for (size_t at = STREAMS * part; at < count; at += STRETCH)
        over_stretch(std::min(STRETCH, count - at), add, magnitudes.terms, g + begin + at);
    });
  } else {
    row.template for_each_stretch<false>(begin, count, [&](size_t, auto n, T* x, const T* g) {
      over_stretch(n, [](T& sum, T g) { sum += std::abs(g); }, magnitudes.terms, g);
      const auto more = [](T x, T g) { return std::array{g * g, x * x, (g * x) * (g * x)}; };
      if (measures) others.add(n, more, x, g);
    });
  }
  const auto [squares, points, products] = others.sums();
  return {magnitudes.sum(), double(row.count_masked(begin, count)), squares, points, products};
}

auto check_batch(const std::vector<RowHandles>& rows, bool measures, double scale) {
  Sweep<5> sweep(CHECK_BLOCK);
  for (const auto& handles : rows) {
    if (handles[1].is_none()) {
      sweep.skip();
      continue;
    }
    const Tensor like(handles[1]);
    with_wide_dtype(like, [&](auto zero) {
      const Row<decltype(zero)> row(like, handles, measures, scale);
      sweep.add(like.size(), [=](size_t begin, size_t count) {
        return check_block(row, measures, begin, count);
      });
    });
  }
  return sweep.run();
}

constexpr size_t UPDATE_BLOCK = 4 * BLOCK;  // Each has to find its place in the sample.

// A row that is about to be updated.
template <class T>
struct Update {
  Rule<T> rule;
  Row<T> row;
  Sample<T> sample;
  T *m, *v, *u;

  Update(const Tensor& like, const RowHandles& handles, const Pattern& pattern,
         const CoefficientNumbers& numbers)
      : rule(numbers),
        row(like, handles, true, rule.gradient_scale),
        sample(like, handles[7], pattern, rule.restarts),
        m(row.buffer(handles[2])),
        v(row.buffer(handles[3])),
        u(handles[4].is_none() ? nullptr : row.buffer(handles[4])) {}

  // The work on a block. Once the averages have taken in the batch, move(x, Nesterov's average, D,
  // more...) changes an entry. As one loop, the two would wait on a long chain of operations.
  template <class Move, class... Columns>
  auto on_block(Move move, Columns... more) const {
    return [=, *this](size_t begin, size_t count) {
      auto sampled = sample.from(begin);
      Accumulator<T> h_squares, x_squares, unused;
      alignas(CACHE_LINE) T directions[STRETCH], roots[STRETCH];
      // All loads come first: one that follows a store at the same page offset stalls.
      const auto average = [rule = rule](T& sum, T& direction, T& root, T g, T& stored_m,
                                         T& stored_v, auto... u) {
        const T h = (g - ... - u), total = sum + h * h;
        T m = stored_m, v = stored_v;
        direction = rule.take_in(g, h * h, m, v);
        stored_m = m, stored_v = v, sum = total, root = rule.root(v);
      };
      const auto summed_move = [move](T& sum, T& stored_x, auto&... others) {
        T x = stored_x;
        move(x, others...);
        stored_x = x, sum += x * x;
      };
      row.template for_each_stretch<true>(begin, count, [&](size_t at, auto n, T* x, const T* g) {
        const auto take_in = [&](const auto*... us) {
          prefetch<STRETCH>(m + at);  // Prefetches are spread out, since a burst of them stalls.
          sampled.add(at, n, x, g, us...);
          prefetch<STRETCH>(v + at);
          over_stretch(n, average, h_squares.terms, directions, roots, g, m + at, v + at, us...);
          (prefetch<STRETCH>(us), ...);
        };
        u ? take_in(u + at) : take_in();
        // Where a mask or a standstill has the last word, x is summed afterwards.
        const bool is_final = rule.moves && !row.has_mask();
        T* squares = is_final ? x_squares.terms : unused.terms;
        if (rule.moves)
          over_stretch(n, summed_move, squares, x, directions, roots, more.from(at)...);
        if (u && !rule.has_history) std::fill_n(u + at, size_t(n), T(0));
        if (is_final) return;
        if (rule.moves) row.apply_mask(at, n, x, x);
        over_stretch(n, [](T& sum, T x) { sum += x * x; }, x_squares.terms, x);
      });
      return Sums{h_squares.sum(), x_squares.sum(), sampled.correlation, sampled.pull};
    };
  }
};

template <class T>
void add_step(Sweep<4>& sweep, size_t size, const Update<T>& update, const ShrinkageNumbers& form) {
  const Rule<T> rule = update.rule;
  const Column<T> us{update.u};
  const auto without_prox = [=](T& x, T direction, T root) {
    x = rule.kept * x - rule.move * direction / root;
  };
  // As in the torch form, L1 works on -z/τ.
  const T limit = narrowed<T>(rule.penalty * form[0]);
  const auto with_l1 = [=](T& x, T direction, T root, T& u) {
    const T scaled = u + rule.share * (direction - u) - rule.kept_by_reach * x * root;
    const T within = clamped(scaled, -limit, limit);
    x = (within - scaled) * (rule.reach / root), u = within;
  };
  if (!update.u) return sweep.add(size, update.on_block(without_prox));
  if (!form[1] && std::isinf(form[2]) && std::isinf(form[3]))
    return sweep.add(size, update.on_block(with_l1, us));
  with_shrinkage<T>(form, rule.penalty, [&](auto prox) {
    const auto with_prox = [=](T& x, T direction, T root, T& u) {
      const T step = rule.reach / root, z = rule.input(x, direction, u, step), p = prox(z, step);
      x = p, u = (p - z) * rule.inverse_reach * root;
    };
    sweep.add(size, update.on_block(with_prox, us));
  });
}

auto minibatch_step_(const std::vector<RowHandles>& rows, const std::vector<Pattern>& samples,
                     const std::vector<CoefficientNumbers>& table, ShrinkageNumbers form) {
  require(samples.size() == rows.size() && table.size() == rows.size(), "the lists differ");
  Sweep<4> sweep(UPDATE_BLOCK);
  for (size_t k = 0; k < rows.size(); ++k) {
    if (rows[k][1].is_none()) {
      sweep.skip();
      continue;
    }
    const Tensor like(rows[k][1]);
    with_wide_dtype(like, [&](auto zero) {
      using T = decltype(zero);
      add_step(sweep, like.size(), Update<T>(like, rows[k], samples[k], table[k]), form);
    });
  }
  return sweep.run();
}

// With no tensor for the steps, the prox takes a single one.
void minibatch_input(nb::handle out, nb::handle out_steps, const RowHandles& handles,
                     CoefficientNumbers coefficients) {
  const Tensor like(handles[1]);
  with_wide_dtype(like, [&](auto zero) {
    using T = decltype(zero);
    const Rule<T> rule(coefficients);
    const Row<T> row(like, handles, true, rule.gradient_scale);
    const T *ms = row.buffer(handles[2]), *vs = row.buffer(handles[3]);
    const T* us = row.buffer(handles[4]);
    T *zs = row.buffer(out), *steps = out_steps.is_none() ? nullptr : row.buffer(out_steps);
    const auto by_entry = [rule](T& z, T g, T x, T m, T v, T u, T& step) {
      const T direction = rule.take_in(g, (g - u) * (g - u), m, v);
      step = rule.reach / rule.root(v);
      z = rule.input(x, direction, u, step);
    };
    const auto with_one_step = [rule](T& z, T g, T x, T m, T v, T u) {
      const T direction = rule.take_in(g, (g - u) * (g - u), m, v);
      z = rule.kept * x - rule.move * (direction - u) / rule.root(v) - rule.reach * u;
    };
    for_each_block(like.size(), [&](size_t begin, size_t count) {
      row.template for_each_stretch<false>(begin, count, [&](size_t at, auto n, T* x, const T* g) {
        steps ? over_block<T, 0>(n, by_entry, zs + at, g, x, ms + at, vs + at, us + at, steps + at)
              : over_block<T, 0>(n, with_one_step, zs + at, g, x, ms + at, vs + at, us + at);
      });
    });
  });
}

Sums take_minibatch_result_(const RowHandles& handles, const Pattern& sample,
                            CoefficientNumbers coefficients, nb::handle input, nb::handle result,
                            nb::handle prox_step) {
  const Tensor like(handles[1]);
  Sweep<4> sweep;
  Sums sums;
  with_wide_dtype(like, [&](auto zero) {
    using T = decltype(zero);
    const Update<T> update(like, handles, sample, coefficients);
    require(!handles[4].is_none(), "a prox needs a subgradient");
    const auto formula = [](T& x, T, T, T& u, T z, T p, T step) { x = p, u = (p - z) / step; };
    Pass<T> pass(like);
    sweep.add(like.size(), update.on_block(formula, Column<T>{update.u}, pass.read(input),
                                           pass.read(result), pass.read_or_repeat(prox_step)));
    sums = sweep.run()[0];
  });
  return sums;
}

}  // namespace

void bind_minibatch(nb::module_& module) {
  const auto row = "row"_a, numbers = "coefficients"_a;
  nb::class_<Memory>(module, "Memory").def(nb::init<nb::handle>(), "tensor"_a);
  module.def("check_batch", check_batch, "rows"_a, "measures"_a, "scale"_a);
  module.def("minibatch_step_", minibatch_step_, "rows"_a, "samples"_a, "table"_a, "prox"_a);
  module.def("minibatch_input", minibatch_input, "out"_a, "out_steps"_a.none(), row, numbers);
  module.def("take_minibatch_result_", take_minibatch_result_, row, "sample"_a, numbers, "input"_a,
             "result"_a, "prox_step"_a);
}
