// The passes of a mini-batch step, in the notation of _methods/minibatch/method.py. Here `u` is the
// negative subgradient.
#include <utility>

#include "minibatch_row.h"

namespace {

// All are ordered as in _kernels/minibatch/operands.py.
using CoefficientNumbers = std::array<double, 12>;
using SampleHandles = std::tuple<nb::handle, size_t, size_t, size_t>;
using Sums = std::array<double, 4>;

template <class T>
struct Rule {
  T kept, gradient_weight, square_weight, move, reach, eps, floor, share, inverse_reach, history;
  double penalty, gradient_scale;
  bool moves, restarts;

  explicit Rule(const CoefficientNumbers& n)
      : kept(T(n[0])),
        gradient_weight(T(n[1])),
        square_weight(T(n[2])),
        move(T(n[3])),
        reach(narrowed<T>(n[4])),
        eps(T(n[5])),
        floor(T(n[6])),
        share(T(n[3] / n[4])),
        inverse_reach(narrowed<T>(n[10] / n[4])),
        history(T(n[10])),
        penalty(n[7]),
        gradient_scale(n[8]),
        moves(n[9]),
        restarts(n[11]) {}

  void take_in(T g, T h, T& m, T& v) const {
    m += gradient_weight * (g - m);
    v = v * (1 - square_weight) + square_weight * h * h;
  }

  T nesterov(T g, T m) const { return m + gradient_weight * (g - m); }

  T root(T v) const { return at_least(std::sqrt(v) + eps, floor); }

  T input(T x, T g, T m, T u, T prox_step) const {
    return kept * x - prox_step * (u + share * (nesterov(g, m) - u));
  }
};

// The sampled entries of a tensor. In memory they come in runs of `inner`, `runs` of them to a row.
template <class T>
class Sample {
 public:
  Sample(const Tensor& like, const SampleHandles& handles, bool restarts) : restarts_(restarts) {
    const auto [start, dim, first, stride] = handles;
    require(first < stride && (stride == 1 || dim < like.ndim()), "the sample does not fit");
    first_ = first, stride_ = stride;
    if (stride == 1) inner_ = std::max<size_t>(like.size(), 1);
    if (stride > 1 && like.size())
      length_ = like.shape(dim), inner_ = length_ > 1 ? like.stride(dim) : 1;
    runs_ = (length_ + stride - 1 - first) / stride;
    const Tensor starts(start);
    require(starts.size() == like.size() / length_ * runs_, "the sample does not fit");
    starts_ = restarts ? starts.write<T>() : const_cast<T*>(starts.read<T>());
    // If the stride divides the rows, they are as good as one.
    if (length_ % stride == 0 && like.size())
      length_ = like.size() / inner_, runs_ = length_ / stride;
  }

  // Adds the terms of the entries from `at` on, of which x, g and u point to the first.
  void add(size_t at, size_t width, const T* x, const T* g, const T* u, Sums& sums) const {
    T correlation = 0, pull = 0;
    for_each_line(at, at + width, [&](size_t index, size_t place, size_t count, size_t gap) {
      T* start = starts_ + index;
      prefetch<LANES>(start);
      for (size_t k = 0, i = place - at; restarts_ && k < count; ++k, i += gap) start[k] = x[i];
      for (size_t k = 0, i = place - at; k < count; ++k, i += gap) {
        const T own = u ? u[i] : 0;
        correlation += (g[i] - own) * (start[k] - x[i]), pull += std::abs(own);
      }
    });
    sums[2] += correlation, sums[3] += pull;
  }

 private:
  // Calls visit(index in the sample, index in the tensor, count, gap) for evenly spaced entries.
  template <class Visit>
  void for_each_line(size_t begin, size_t end, Visit visit) const {
    size_t row = begin / inner_ / length_;
    const size_t along = begin / inner_ - row * length_;
    size_t run = along > first_ ? (along - first_ + stride_ - 1) / stride_ : 0;
    while (runs_) {
      if (run >= runs_) run = 0, ++row;
      const size_t place = (row * length_ + first_ + run * stride_) * inner_;
      const size_t index = (row * runs_ + run) * inner_;
      if (place >= end) return;
      if (inner_ == 1) {
        const size_t count = std::min(runs_ - run, (end - place + stride_ - 1) / stride_);
        visit(index, place, count, stride_), run += count;
      } else {
        const size_t from = std::max(place, begin);
        visit(index + from - place, from, std::min(place + inner_, end) - from, 1), ++run;
      }
    }
  }

  size_t inner_ = 1, length_ = 1, first_, stride_, runs_;
  bool restarts_;
  T* starts_;
};

// Calls `work` with a zero of the type in which the tensor is stepped.
template <class Work>
void with_wide_dtype(const Tensor& tensor, Work work) {
  tensor.holds<double>() ? work(0.0) : work(0.0f);
}

auto check_batch(const std::vector<RowHandles>& rows, bool measures, double scale) {
  Sweep<5> sweep;
  for (const auto& handles : rows) {
    const Tensor like(handles[0]);
    with_wide_dtype(like, [&](auto zero) {
      using T = decltype(zero);
      sweep.add(like.size(), [measures, row = Row<T>(like, handles, measures, scale)](
                                 size_t begin, size_t count) {
        const auto size = [](T g) { return std::array{std::abs(g)}; };
        const auto more = [](T x, T g) { return std::array{g * g, x * x, (g * x) * (g * x)}; };
        Lanes<T, 1> magnitudes;
        Lanes<T, 3> others;
        row.template for_each_stretch<false>(begin, count, [&](size_t, size_t n, T* x, const T* g) {
          magnitudes.add(n, size, g);
          if (measures) others.add(n, more, x, g);
        });
        const auto [squares, points, products] = others.sums();
        const double masked = double(row.count_masked(begin, count));
        return std::array{magnitudes.sums()[0], masked, squares, points, products};
      });
    });
  }
  return sweep.run();
}

// A row that is about to be updated.
template <class T>
struct Update {
  Rule<T> rule;
  Row<T> row;
  Sample<T> sample;
  T *m, *v, *u;

  Update(const Tensor& like, const RowHandles& handles, const SampleHandles& sampled,
         const CoefficientNumbers& numbers)
      : rule(numbers),
        row(like, handles, true, rule.gradient_scale),
        sample(like, sampled, rule.restarts),
        m(row.buffer(handles[2])),
        v(row.buffer(handles[3])),
        u(handles[4].is_none() ? nullptr : row.buffer(handles[4])) {
    // Autograd must learn of the change, or it would use a stale saved parameter in silence.
    from_torch.increment_version(handles[0]);
  }

  // The work on a block. formula(g, x, m, v, more...) updates an entry, and returns its h.
  template <class Formula, class... Columns>
  auto on_block(Formula formula, Columns... more) const {
    return [=, *this](size_t begin, size_t count) {
      const auto terms = [formula](T g, T& x, T& m, T& v, auto&... others) {
        const auto [h, moved] = formula(g, x, m, v, others...);
        return std::array{h * h, moved * moved};
      };
      Sums sums{};
      Lanes<T, 2> squares;
      Lanes<T, 1> masked;
      row.template for_each_stretch<true>(begin, count, [&](size_t at, size_t n, T* x, const T* g) {
        sample.add(at, n, x, g, u ? u + at : nullptr, sums);
        squares.add(n, terms, g, x, m + at, v + at, more.from(at)...);
        if (!row.has_mask()) return;
        if (rule.moves) row.apply_mask(at, n, x, x);
        masked.add(n, [](T left) { return std::array{left * left}; }, x);
      });
      const auto [h_squares, x_squares] = squares.sums();
      sums[0] = h_squares, sums[1] = row.has_mask() ? masked.sums()[0] : x_squares;
      return sums;
    };
  }
};

template <class T>
void add_step(Sweep<4>& sweep, size_t size, const Update<T>& update, const ShrinkageNumbers& form) {
  const Rule<T> rule = update.rule;
  const Column<T> us{update.u};
  // All loads come first: one that follows a store at the same page offset stalls.
  const auto without_prox = [=](T g, T& stored_x, T& stored_m, T& stored_v) {
    T x = stored_x, m = stored_m, v = stored_v;
    rule.take_in(g, g, m, v);
    x = rule.kept * x - rule.move * rule.nesterov(g, m) / rule.root(v);
    stored_x = x, stored_m = m, stored_v = v;
    return std::pair{g, x};
  };
  const auto averages_only = [=](T g, T x, T& m, T& v, T u) {
    rule.take_in(g, g - u, m, v);
    return std::pair{g - u, x};
  };
  if (!update.u) return sweep.add(size, update.on_block(without_prox));
  if (!rule.moves) return sweep.add(size, update.on_block(averages_only, us));
  with_shrinkage<T>(form, rule.penalty, [&](auto prox) {
    const auto formula = [=](T g, T& stored_x, T& stored_m, T& stored_v, T& stored_u) {
      T x = stored_x, m = stored_m, v = stored_v, u = stored_u;
      rule.take_in(g, g - u, m, v);
      const T root = rule.root(v), step = rule.reach / root, z = rule.input(x, g, m, u, step);
      const T p = prox(z, step);
      stored_x = p, stored_m = m, stored_v = v;
      stored_u = (p - z) * rule.inverse_reach * root;
      return std::pair{g - u, p};
    };
    sweep.add(size, update.on_block(formula, us));
  });
}

auto minibatch_step_(const std::vector<RowHandles>& rows, const std::vector<SampleHandles>& samples,
                     const std::vector<CoefficientNumbers>& table, ShrinkageNumbers form) {
  require(samples.size() == rows.size() && table.size() == rows.size(), "the lists differ");
  Sweep<4> sweep;
  for (size_t k = 0; k < rows.size(); ++k) {
    const Tensor like(rows[k][0]);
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
  const Tensor like(handles[0]);
  with_wide_dtype(like, [&](auto zero) {
    using T = decltype(zero);
    const Rule<T> rule(coefficients);
    const Row<T> row(like, handles, true, rule.gradient_scale);
    const T *ms = row.buffer(handles[2]), *vs = row.buffer(handles[3]);
    const T* us = row.buffer(handles[4]);
    T *zs = row.buffer(out), *steps = out_steps.is_none() ? nullptr : row.buffer(out_steps);
    const auto by_entry = [rule](T& z, T g, T x, T m, T v, T u, T& step) {
      rule.take_in(g, g - u, m, v);
      step = rule.reach / rule.root(v);
      z = rule.input(x, g, m, u, step);
    };
    const auto with_one_step = [rule](T& z, T g, T x, T m, T v, T u) {
      rule.take_in(g, g - u, m, v);
      z = rule.kept * x - rule.move * (rule.nesterov(g, m) - u) / rule.root(v) - rule.reach * u;
    };
    for_each_block(like.size(), [&](size_t begin, size_t count) {
      row.template for_each_stretch<false>(
          begin, count, [&](size_t at, size_t n, T* x, const T* g) {
            steps ? over_block<T, 0>(n, by_entry, zs + at, g, x, ms + at, vs + at, us + at,
                                     steps + at)
                  : over_block<T, 0>(n, with_one_step, zs + at, g, x, ms + at, vs + at, us + at);
          });
    });
  });
}

Sums take_minibatch_result_(const RowHandles& handles, const SampleHandles& sample,
                            CoefficientNumbers coefficients, nb::handle input, nb::handle result,
                            nb::handle prox_step) {
  const Tensor like(handles[0]);
  Sweep<4> sweep;
  Sums sums;
  with_wide_dtype(like, [&](auto zero) {
    using T = decltype(zero);
    const Update<T> update(like, handles, sample, coefficients);
    require(!handles[4].is_none(), "a prox needs a subgradient");
    const auto formula = [rule = update.rule](T g, T& x, T& m, T& v, T& u, T z, T p, T step) {
      const T h = g - u;
      rule.take_in(g, h, m, v);
      x = p, u = rule.history * (p - z) / step;
      return std::pair{h, p};
    };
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
  module.def("check_batch", check_batch, "rows"_a, "measures"_a, "scale"_a);
  module.def("minibatch_step_", minibatch_step_, "rows"_a, "samples"_a, "table"_a, "prox"_a);
  module.def("minibatch_input", minibatch_input, "out"_a, "out_steps"_a.none(), row, numbers);
  module.def("take_minibatch_result_", take_minibatch_result_, row, "sample"_a, numbers, "input"_a,
             "result"_a, "prox_step"_a);
}
