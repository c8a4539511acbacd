// Proximal Newton steps for a loss of several outputs. The working set is one of single entries,
// and has the intercepts as unpenalized ones.
#pragma once

#include "descent.h"
#include "design.h"
#include "extrapolation.h"
#include "joint_models.h"

namespace linear {

class JointNewton {
 public:
  size_t threads = 1;

  // The coefficients have a row for each feature, and the scores one for each output.
  JointNewton(std::unique_ptr<Design> design, std::unique_ptr<JointLoss> loss, Point point,
              bool fit_intercept, Lapack lapack)
      : design_(std::move(design)),
        loss_(std::move(loss)),
        samples_(loss_->samples),
        outputs_(loss_->outputs),
        point_(point),
        fit_intercept_(fit_intercept),
        lapack_(lapack),
        ones_(samples_, 1.0),
        shift_(samples_ * (outputs_ + 1)) {}

  // Call it after the point was written from outside.
  void restart() {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    loss_->evaluate(point_.scores, 0, shift_.data(), threads);
  }

  // The dual point is laid out as the scores, and lasts until the next step.
  double* dual_point() {
    if (fit_intercept_)
      loss_->dual_point(lapack_, shift_.data());
    else
      std::copy(loss_->slopes.begin(), loss_->slopes.end(), shift_.begin());
    return shift_.data();
  }

  double loss() const { return loss_->value; }

  double fenchel_young_gap(double shrink) const {
    return loss_->fenchel_young_gap(shift_.data(), shrink);
  }

  // The indices are those of the flattened coefficients.
  void select(std::vector<size_t> indices, std::vector<Group> groups) {
    for (size_t j = 0; loss_->is_quadratic() && j < indices.size(); ++j)
      require(indices.size() % outputs_ == 0 && indices[j] % outputs_ == j % outputs_,
              "a feature must come with all its tasks");
    indices_ = std::move(indices), penalty_.groups = std::move(groups);
    names_.clear(), columns_.clear();
    for (const size_t index : indices_) names_.push_back(index / outputs_);
    std::sort(names_.begin(), names_.end());
    names_.erase(std::unique(names_.begin(), names_.end()), names_.end());
    for (const size_t index : indices_)
      columns_.push_back(std::lower_bound(names_.begin(), names_.end(), index / outputs_) -
                         names_.begin());
    coefficients_ = indices_.size();
    for (size_t k = 0; fit_intercept_ && k < outputs_; ++k) {
      penalty_.groups.push_back({indices_.size(), 1, 0, false});
      indices_.push_back(design_->width * outputs_ + k), columns_.push_back(names_.size());
    }
    x_.resize(indices_.size()), slopes_.resize(x_.size()), diagonal_.resize(x_.size());
    read_columns(names_.size() * samples_ <= std::max(2 * shift_.size(), SMALL_COPY));
  }

  // Whether the columns are so nearly dependent that whole Newton steps would beat descent.
  bool has_stalled() const { return unfinished_ > 1 && x_.size() <= 2500; }

  // As for one output, in newton.h.
  void improve(const Strengths& strengths, double goal, double budget, bool thorough) {
    penalty_.strengths = strengths, precise_ |= thorough;
    for (size_t j = 0; j < coefficients_; ++j) x_[j] = point_.coefficients[indices_[j]];
    extrapolate_path();
    double last_gap = INFINITY, gain = INFINITY;
    work_ = 0;
    for (size_t steps = 0; steps < MOST_STEPS && work_ < budget; ++steps) {
      if (has_stalled()) return;
      check_interrupt();
      penalty_.linearize_at(x_);
      const bool keeps = measured_ && (loss_->is_quadratic() || (has_matrix() && drift_ < DRIFT));
      keeps ? measure_slopes() : measure_curvature();
      const double gap = penalty_.estimated_gap(x_, slopes_, diagonal_, loss_->value, 0);
      const bool slow = gap > last_gap / 2;
      if (steps && (gap <= goal || (slow && !gain))) break;
      if (keeps && drift_ && (slow || thorough)) measure_curvature();
      const double last_gain = gain;
      gain = step(budget < INFINITY ? ROUGH : std::min(0.5 * goal / gap, 0.3), thorough);
      if (slow && gain > last_gain / 3 && gain < SMALL_GAIN * loss_->value && has_matrix())
        precise_ |= ++stagnant_steps_ > 2;
      last_gap = gap;
    }
  }

 private:
  // The Hessian is kept until the scores have moved this far, in the mean under their curvature.
  static constexpr double DRIFT = 0.3, LONGEST_MOVE = 10;
  static constexpr size_t SMALL_COPY = 1 << 22;  // A copy of so many entries is always allowed.

  bool has_matrix() const { return !gram_.matrix.empty(); }

  // Data in C order is read where it lies, unless it is to be copied.
  void read_columns(bool copied) {
    features_ = design_->features(names_, threads, copied);
    strided_ = !features_.empty() && features_[0].stride > 1;
    if (fit_intercept_) features_.push_back({ones_.data(), nullptr, nullptr, samples_});
    entries_.clear(), stored_ = 0, sweep_cost_ = 0, measured_ = false, gram_.matrix.clear();
    for (size_t j = 0; j < indices_.size(); ++j) {
      const Entry& entry =
          entries_.emplace_back(Entry{features_[columns_[j]], indices_[j] % outputs_});
      stored_ += entry.count, sweep_cost_ += JointColumnModel::cost_of(entry);
    }
    if (loss_->is_quadratic()) return gram_.select(features_, samples_);
    reaches_.assign(entries_.size(), 0.0);
    for (size_t j = 0; j < entries_.size(); ++j)
      for (size_t i = 0; entries_[j].rows && i < entries_[j].count; ++i)
        reaches_[j] = std::max(reaches_[j], std::abs(entries_[j].wide[i]));
  }

  void extrapolate_path() {
    // The intercepts are taken at the columns' own shifts, which stay the same along the path.
    std::vector<Entry> uncentred = entries_;
    for (size_t j = coefficients_; j < x_.size(); ++j) x_[j] = point_.intercept[j - coefficients_];
    for (size_t j = 0; fit_intercept_ && j < coefficients_; ++j) {
      uncentred[j].shift = features_[columns_[j]].shift;
      x_[coefficients_ + entries_[j].output] += uncentred[j].shift * x_[j];
    }
    const Vector y = extrapolation_.predict(indices_, penalty_, x_).x;
    if (y.empty()) return;
    penalty_.linearize_at(x_);
    const double before = loss_->value;
    write_shift(uncentred, y);
    loss_->evaluate(point_.scores, 1, shift_.data(), threads);
    const double change = loss_->value - before + penalty_.change(x_, y);
    change < 0 ? accept(uncentred, y, 1, change) : restart();
  }

  // Calls visit(j, entry, begin, end, part) on each range of rows, for every so many of these
  // entries. A part has one thread. Strided columns are copied, a few rows at a time.
  template <class Visit>
  void visit_bands(const std::vector<Entry>& entries, size_t every, const Visit& visit) const {
    const size_t height = strided_ ? 2 * ROWS_IN_CACHE : BLOCK / 4;
    const size_t bands = (samples_ + height - 1) / height, room = strided_ * names_.size() * height;
    Vector copies(PARTS * room);
    spread(threads, PARTS, stored_, [&](size_t part) {
      double* copy = copies.data() + part * room;
      for (size_t band = bands * part / PARTS; band < bands * (part + 1) / PARTS; ++band) {
        const size_t begin = band * height, end = std::min(begin + height, samples_);
        for (size_t c = 0; strided_ && c < names_.size(); ++c) {
          Feature raw = features_[c];
          raw.shift = 0;
          raw.each(begin, end, [=](size_t row, double x) { copy[c * height + row - begin] = x; });
        }
        for (size_t j = 0; j < entries.size(); j += every) {
          Feature entry = entries[j];
          if (entry.stride > 1)
            entry = {
                copy + columns_[j] * height, nullptr, nullptr, entry.count, entry.shift, 1, begin};
          visit(j, entry, begin, end, part);
        }
      }
    });
  }

  // Writes each entry's sum of term(j)(row, value). Runs of `every` entries share theirs.
  template <class Term>
  void sum_entries(Vector& out, size_t every, const Term& term) const {
    const size_t size = x_.size();
    out.assign(size * (strided_ ? PARTS : 1), 0.0);
    if (strided_)
      visit_bands(entries_, every,
                  [&](size_t j, const Feature& entry, size_t begin, size_t end, size_t part) {
                    out[part * size + j] += entry.sum(begin, end, term(j));
                  });
    else
      spread(threads, size / every, stored_ / every,
             [&](size_t run) { out[run * every] = entries_[run * every].sum(term(run * every)); });
    for (size_t at = size; at < out.size(); at += size) add_multiple(&out[0], 1, &out[at], size);
    out.resize(size);
    for (size_t j = 0; j < size; ++j) out[j] = out[j - j % every];
  }

  void measure_slopes() {
    sum_entries(slopes_, 1, [&](size_t j) {
      const double* g = &loss_->slopes[entries_[j].output * samples_];
      return [=](size_t i, double x) { return x * g[i]; };
    });
  }

  // It centres each dense entry under the curvature of its output, and measures the slopes too.
  void measure_curvature() {
    const size_t stride = loss_->is_quadratic() ? 0 : samples_;
    const double *w = loss_->weights, *all = stride ? shift_.data() : w;
    for (size_t at = 0; at < loss_->chances.size(); at += samples_)
      vector_loop(samples_, [=, p = &loss_->chances[at], h = &shift_[at]](size_t i) {
        h[i] = w[i] * p[i] * at_least(1 - p[i], EPS);
      });
    // The tasks of a feature come in a run, and have the same curvature.
    const size_t every = stride ? 1 : outputs_;
    Vector totals(outputs_), sums;
    for (size_t k = 0; k < outputs_; ++k)
      totals[k] = vector_sum(samples_, [h = all + k * stride](size_t i) { return h[i]; });
    total_curvature_ = sum_of(outputs_, [&](size_t k) { return totals[k]; });
    if (fit_intercept_) {
      sum_entries(sums, every, [&](size_t j) {
        return [h = all + entries_[j].output * stride](size_t i, double x) { return h[i] * x; };
      });
      for (size_t j = 0; j < coefficients_; ++j)
        if (!entries_[j].rows) entries_[j].shift += sums[j] / totals[entries_[j].output];
    }
    sum_entries(diagonal_, every, [&](size_t j) {
      return [h = all + entries_[j].output * stride](size_t i, double x) { return h[i] * x * x; };
    });
    for (double& each : diagonal_) each = std::max(each, TINY);
    for (size_t j = 0; j < x_.size(); ++j) {
      const double deviation = std::sqrt(diagonal_[j] / totals[entries_[j].output]);
      if (stride && !entries_[j].rows) reaches_[j] = deviation;
      if (j < coefficients_)
        point_.sizes[names_[columns_[j]]] = std::abs(entries_[j].shift) + deviation;
    }
    measured_ = true, drift_ = 0, gram_.matrix.clear();
    measure_slopes();
  }

  // A rare class has little curvature until its chance rises, so a plain step would overshoot.
  // With these on the diagonal, no entry by itself moves a score by more than LONGEST_MOVE.
  Vector trust_terms() const {
    Vector extra(x_.size());
    if (loss_->is_quadratic()) return extra;
    for (const Group& group : penalty_.groups) {
      const double pull = penalty_.violation(group, x_, slopes_);
      for (size_t j = group.begin; j < group.begin + group.size; ++j)
        extra[j] = pull * reaches_[j] / LONGEST_MOVE;
    }
    return extra;
  }

  double matrix_cost() const {
    const double size = x_.size();
    if (loss_->is_quadratic()) {
      // On very sparse columns a sweep costs less without the matrix, which then serves only for
      // Newton steps.
      const bool serves =
          size <= LARGEST_MATRIX || size * GramModel::cost_of(features_.size()) < sweep_cost_;
      return serves ? gram_.matrix_cost(features_.size(), precise_) : INFINITY;
    }
    if (size > LARGEST_MATRIX) return INFINITY;
    return samples_ * size * (1 + size / (precise_ ? 75 : 150)) + SupportStep::cost(x_.size());
  }

  void fill_matrix(bool precise) {
    work_ += matrix_cost();
    if (!loss_->is_quadratic()) {
      const auto write = precise ? write_joint_hessian<double> : write_joint_hessian<float>;
      gram_.precise = precise;
      return write(entries_, *loss_, diagonal_, lapack_, threads, gram_.matrix);
    }
    std::vector<Feature> centred = features_;
    gram_.weights.assign(loss_->weights, loss_->weights + samples_), gram_.total = 1;
    gram_.means.assign(centred.size(), 0.0), gram_.diagonal.resize(centred.size());
    for (size_t j = 0; j < x_.size(); ++j)
      centred[columns_[j]] = entries_[j], gram_.diagonal[columns_[j]] = diagonal_[j];
    gram_.fill_matrix(centred, precise, lapack_, threads);
  }

  template <class Model>
  std::pair<Vector, bool> descend(Model model, const StoppingRule& rule) {
    BlockBounds bounds;
    Descent descent(model, penalty_, x_, indices_, bounds, lapack_);
    const bool finished = descent.run(rule);
    work_ += descent.work() + sweep_cost_;
    return {descent.x, finished};
  }

  Vector solve_by_matrix(StoppingRule rule) {
    const bool precise = precise_ || samples_ * square(x_.size()) < 2e5;
    if (!has_matrix() || (precise > gram_.precise && !drift_)) fill_matrix(precise);
    damping_ = std::max(damping_, gram_.precise ? 1e-14 : 1e-6);
    rule.reduction = std::max(rule.reduction, loss_->is_quadratic() ? 1e-4 : 1e-2);
    const Vector extra = trust_terms();
    for (size_t j = 0; !loss_->is_quadratic() && j < x_.size(); ++j)
      gram_.matrix[j * x_.size() + j] = diagonal_[j] + extra[j];
    const auto [y, finished] = loss_->is_quadratic()
                                   ? descend(GramModel(entries_, columns_, features_.size(),
                                                       outputs_, gram_.matrix, slopes_, damping_),
                                             rule)
                                   : descend(MatrixModel(gram_.matrix, slopes_, damping_), rule);
    unfinished_ = finished ? 0 : unfinished_ + 1;
    write_shift(entries_, y);
    return y;
  }

  Vector solve_by_columns(StoppingRule rule) {
    if (strided_) read_columns(true), measure_curvature();
    rule.reduction = std::max(rule.reduction, loss_->is_quadratic() ? 1e-3 : 0.1);
    rule.budget = matrix_cost();
    const double before = work_;
    const Vector extra = trust_terms();
    const auto [y, finished] =
        descend(JointColumnModel(entries_, *loss_, slopes_, diagonal_, extra, shift_), rule);
    column_sweeps_ = (finished ? 1 : 3) * (work_ - before) / (sweep_cost_ + 1);
    return y;
  }

  // Returns how far the objective fell, or zero if that is only rounding.
  double step(double needed, bool thorough) {
    const double before = loss_->value, objective = before + penalty_.value(x_);
    largest_ = std::max(largest_, objective);
    const double rounding = 8 * EPS * std::sqrt(objective * largest_);
    const StoppingRule rule{needed, square(EPS) * objective, INFINITY, thorough};
    const bool by_matrix =
        has_matrix() ||
        matrix_cost() < (thorough || strided_ ? INFINITY : column_sweeps_ * sweep_cost_);
    const Vector y = by_matrix ? solve_by_matrix(rule) : solve_by_columns(rule);
    const double predicted = penalty_.change(x_, y) + sum_of(y.size(), [&](size_t j) {
                               return slopes_[j] * (y[j] - x_[j]);
                             });
    Vector z = y;
    for (double length = 1; length > 1e-12; length /= 3) {
      for (size_t j = 0; length < 1 && j < y.size(); ++j) z[j] = x_[j] + length * (y[j] - x_[j]);
      loss_->evaluate(point_.scores, length, shift_.data(), threads);
      const double change = loss_->value - before + penalty_.change(x_, z);
      if (change <= 1e-2 * length * predicted + rounding) {
        accept(entries_, z, length, change);
        damping_ = adapted_damping(damping_, length == 1);
        return change < -rounding ? -change : 0;
      }
    }
    restart();
    damping_ = adapted_damping(damping_, false);
    return 0;
  }

  // The change of the scores, for a move to y.
  void write_shift(const std::vector<Entry>& entries, const Vector& y) {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    visit_bands(entries, 1, [&](size_t j, const Feature& entry, size_t begin, size_t end, size_t) {
      double* u = &shift_[entries[j].output * samples_];
      if (const double amount = y[j] - x_[j])
        entry.each(begin, end, [=](size_t row, double x) { u[row] += amount * x; });
    });
  }

  void accept(const std::vector<Entry>& entries, const Vector& x, double length, double change) {
    add_multiple(point_.scores, length, shift_.data(), samples_ * outputs_);
    Vector moves(outputs_);
    for (size_t j = 0; j < x.size(); ++j) {
      moves[entries[j].output] += (j < coefficients_ ? -entries[j].shift : 1) * (x[j] - x_[j]);
      if (j < coefficients_) point_.coefficients[indices_[j]] = x[j];
    }
    add_multiple(point_.intercept, 1, moves.data(), outputs_);
    x_ = x;
    if (!loss_->is_quadratic()) drift_ += std::sqrt(2 * std::abs(change) / total_curvature_) + TINY;
  }

  static constexpr size_t PARTS = 8;
  const std::unique_ptr<Design> design_;
  const std::unique_ptr<JointLoss> loss_;
  const size_t samples_, outputs_;
  const Point point_;
  const bool fit_intercept_;
  const Lapack lapack_;
  const Vector ones_;
  Vector shift_;        // Between steps it holds the curvatures, or the dual point.
  double largest_ = 0;  // This is the largest objective so far.

  std::vector<size_t> names_;  // These are the features that have an entry in the working set.
  std::vector<Feature> features_;
  std::vector<size_t> indices_, columns_;  // Each entry has a coefficient, and one of the features.
  std::vector<Entry> entries_;
  size_t coefficients_ = 0;  // The entries after so many are the intercepts.
  Penalty penalty_;
  size_t stored_ = 0;
  double sweep_cost_ = 0;
  Vector x_, slopes_, diagonal_;
  Vector reaches_;  // Each is a sparse column's largest value, or a dense one's deviation.

  PathExtrapolation extrapolation_;
  Curvature gram_;  // Its matrix is that of the features for least squares, or else of the entries.
  bool strided_ = false, measured_ = false, precise_ = false;
  double work_ = 0, drift_ = 0, total_curvature_ = 1, column_sweeps_ = 10, damping_ = 0;
  size_t stagnant_steps_ = 0;
  size_t unfinished_ = 0;  // So many models in a row have outlasted their descent.
};

}  // namespace linear
