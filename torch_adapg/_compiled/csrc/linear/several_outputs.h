// A loss of several outputs on a working set of single entries. The intercepts are unpenalized
// ones.
#pragma once

#include "feature_model.h"
#include "restriction.h"

namespace linear {

class SeveralOutputs final : public Restriction {
 public:
  // The coefficients have a row for each feature, and the scores one for each output.
  SeveralOutputs(std::unique_ptr<Design> design, std::unique_ptr<JointLoss> loss, Point point,
                 bool fit_intercept, Lapack lapack)
      : Restriction(std::move(design), point, fit_intercept, lapack),
        loss_(std::move(loss)),
        samples_(loss_->samples),
        outputs_(loss_->outputs),
        ones_(samples_, 1.0),
        shift_(samples_ * (outputs_ + 1)) {}

  // The dual point is laid out as the scores, and lasts until the next step.
  double* dual_point() {
    if (fit_intercept_)
      loss_->dual_point(lapack_, shift_.data());
    else
      std::copy(loss_->slopes.begin(), loss_->slopes.end(), shift_.begin());
    return shift_.data();
  }

  double fenchel_young_gap(double shrink) const {
    return loss_->fenchel_young_gap(shift_.data(), shrink);
  }

  bool is_quadratic() const override { return loss_->is_quadratic(); }
  double loss() const override { return loss_->value; }

  void select(std::vector<size_t> indices, std::vector<Group> groups) override {
    for (size_t j = 0; is_quadratic() && j < indices.size(); ++j)
      require(indices.size() % outputs_ == 0 && indices[j] % outputs_ == j % outputs_,
              "a feature must come with all its tasks");
    indices_ = std::move(indices), penalty.groups = std::move(groups);
    names_.clear(), columns_.clear();
    for (const size_t index : indices_) names_.push_back(index / outputs_);
    std::sort(names_.begin(), names_.end());
    names_.erase(std::unique(names_.begin(), names_.end()), names_.end());
    for (const size_t index : indices_)
      columns_.push_back(std::lower_bound(names_.begin(), names_.end(), index / outputs_) -
                         names_.begin());
    coefficients_ = indices_.size();
    by_features_ = design_->is_sparse() && penalty.groups.size() * outputs_ == coefficients_;
    // Sparse columns are short beside an output's samples, which should therefore stay in cache.
    order_.resize(coefficients_ + fit_intercept_ * outputs_);
    for (size_t j = 0, count = order_.size() / outputs_; j < order_.size(); ++j)
      order_[j] = by_features_ ? j % count * outputs_ + j / count : j;
    for (size_t k = 0; fit_intercept_ && k < outputs_; ++k) {
      penalty.groups.push_back({indices_.size(), 1, 0, false});
      indices_.push_back(design_->width * outputs_ + k), columns_.push_back(names_.size());
    }
    x.assign(indices_.size(), 0.0);  // Of the intercepts' entries, only the changes matter.
    for (size_t j = 0; j < coefficients_; ++j) x[j] = point_.coefficients[indices_[j]];
    read_columns(may_copy(names_.size() * samples_));
  }

  void measure() override {
    sum_entries(slopes_, 1, [&](size_t j) {
      const double* g = &loss_->slopes[entries_[j].output * samples_];
      return [=](size_t i, double value) { return value * g[i]; };
    });
    if (!has_curvature_) measure_curvature();
  }

  double estimated_gap() const override {
    return penalty.estimated_gap(x, slopes_, diagonal_, loss_->value, 0);
  }

  // The model on the columns has the chances of this very point, and its diagonal must match them.
  void renew_curvature(bool eagerly) override {
    if (drift_ && (eagerly || !has_matrix() || drift_ > DRIFT)) measure_curvature();
  }

  bool has_matrix() const override { return !gram_.matrix.empty(); }
  bool has_precise_matrix() const override { return gram_.precise; }
  bool needs_matrix() const override { return strided_; }

  double matrix_cost(bool precise) const override {
    const double size = x.size();
    if (is_quadratic()) {
      // On very sparse columns a sweep costs less without the matrix, which then serves only for
      // Newton steps.
      const bool serves =
          size <= LARGEST_MATRIX || size * GramModel::cost_of(features_.size()) < sweep_cost;
      return serves ? gram_.matrix_cost(features_.size(), precise) : INFINITY;
    }
    if (size > LARGEST_MATRIX) return INFINITY;
    return joint_hessian().cost(precise) + SupportStep::cost(x.size());
  }

  void fill_matrix(bool precise) override {
    if (!is_quadratic()) {
      renew_curvature(true);
      gram_.precise = precise;
      return joint_hessian().write(precise, lapack_, threads, gram_.matrix);
    }
    std::vector<Feature> centred = features_;
    gram_.weights.assign(loss_->weights, loss_->weights + samples_);
    gram_.total = 1;
    gram_.means.assign(centred.size(), 0.0);
    gram_.diagonal.resize(centred.size());
    for (size_t j = 0; j < x.size(); ++j) {
      centred[columns_[j]] = entries_[j];
      gram_.diagonal[columns_[j]] = diagonal_[j];
    }
    gram_.fill_matrix(centred, precise, lapack_, threads);
  }

  Move descend(const StoppingRule& rule, double damping) override {
    Move move = has_matrix() ? descend_on_matrix(rule, damping) : descend_on_columns(rule);
    move.slope = sum_of(x.size(), [&](size_t j) { return slopes_[j] * (move.target[j] - x[j]); });
    return move;
  }

  Move extrapolate(PathExtrapolation& path) override {
    // The intercepts are taken at the columns' own shifts, which stay the same along the path.
    for (size_t j = coefficients_; j < x.size(); ++j) x[j] = point_.intercept[j - coefficients_];
    for (size_t j = 0; fit_intercept_ && j < coefficients_; ++j)
      x[intercept_of(j)] += features_[columns_[j]].shift * x[j];
    Vector target = path.predict(indices_, penalty, x).x;
    if (target.empty()) return {};
    for (size_t j = 0; fit_intercept_ && j < coefficients_; ++j) {
      const double recentring = entries_[j].shift - features_[columns_[j]].shift;
      target[intercept_of(j)] += recentring * (target[j] - x[j]);
    }
    write_shift(target);
    return {std::move(target)};
  }

  void evaluate(double length) override {
    loss_->evaluate(point_.scores, length, shift_.data(), threads);
  }

  void accept(const Vector& entries, double length, double change) override {
    add_multiple(point_.scores, length, shift_.data(), samples_ * outputs_);
    Vector moves(outputs_);
    for (size_t j = 0; j < x.size(); ++j) {
      const double factor = j < coefficients_ ? -entries_[j].shift : 1;
      moves[entries_[j].output] += factor * (entries[j] - x[j]);
      if (j < coefficients_) point_.coefficients[indices_[j]] = entries[j];
    }
    add_multiple(point_.intercept, 1, moves.data(), outputs_);
    x = entries;
    if (!is_quadratic()) drift_ += std::sqrt(2 * std::abs(change) / total_curvature_) + TINY;
  }

  void reject() override {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    evaluate(0);
  }

 private:
  // The Hessian is kept until the scores have moved this far, in the mean under their curvature.
  static constexpr double DRIFT = 0.3, LONGEST_MOVE = 10;
  static constexpr size_t SMALL_COPY = 1 << 22;  // A copy of so many entries is always allowed.
  static constexpr size_t PARTS = 8;

  size_t intercept_of(size_t j) const { return coefficients_ + entries_[j].output; }

  bool may_copy(size_t values) const { return values <= std::max(2 * shift_.size(), SMALL_COPY); }

  JointHessian joint_hessian() const {
    return {entries_, *loss_, diagonal_, design_->is_sparse() && may_copy(stored_)};
  }

  // Data in C order is read where it lies, unless it is to be copied.
  void read_columns(bool copied) {
    features_ = design_->features(names_, threads, copied);
    strided_ = !features_.empty() && features_[0].stride > 1;
    if (fit_intercept_) features_.push_back({ones_.data(), nullptr, nullptr, samples_});
    entries_.clear();
    stored_ = 0;
    sweep_cost = 0;
    has_curvature_ = false;
    gram_.matrix.clear();
    for (size_t j = 0; j < indices_.size(); ++j) {
      const Entry& entry =
          entries_.emplace_back(Entry{features_[columns_[j]], indices_[j] % outputs_});
      stored_ += entry.count, sweep_cost += JointColumnModel::cost_of(entry);
    }
    if (is_quadratic()) return gram_.select(features_, samples_);
    reaches_.assign(entries_.size(), 0.0);
    for (size_t j = 0; j < entries_.size(); ++j)
      for (size_t i = 0; entries_[j].rows && i < entries_[j].count; ++i)
        reaches_[j] = std::max(reaches_[j], std::abs(entries_[j].wide[i]));
  }

  // Calls visit(j, entry, begin, end, part) on each range of rows, for every so many of the
  // entries. A part has one thread. Strided columns are copied, a few rows at a time.
  template <class Visit>
  void visit_bands(size_t every, const Visit& visit) const {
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
          raw.each(begin, end,
                   [=](size_t row, double value) { copy[c * height + row - begin] = value; });
        }
        for (size_t j = 0; j < entries_.size(); j += every) {
          Feature entry = entries_[j];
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
    const size_t size = x.size();
    out.assign(size * (strided_ ? PARTS : 1), 0.0);
    if (strided_)
      visit_bands(every,
                  [&](size_t j, const Feature& entry, size_t begin, size_t end, size_t part) {
                    out[part * size + j] += entry.sum(begin, end, term(j));
                  });
    else
      spread(threads, size / every, stored_ / every, [&](size_t run) {
        const size_t j = every > 1 ? run * every : order_[run];
        out[j] = entries_[j].sum(term(j));
      });
    for (size_t at = size; at < out.size(); at += size) add_multiple(&out[0], 1, &out[at], size);
    out.resize(size);
    for (size_t j = 0; j < size; ++j) out[j] = out[j - j % every];
  }

  // It centres each dense entry under the curvature of its output, and corrects its slope for that.
  void measure_curvature() {
    const size_t stride = is_quadratic() ? 0 : samples_;
    const double* all = stride ? shift_.data() : loss_->weights;
    for (size_t k = 0; stride && k < outputs_; ++k)
      loss_->write_curvatures(k, &shift_[k * samples_]);
    // The tasks of a feature come in a run, and have the same curvature.
    const size_t every = stride ? 1 : outputs_;
    Vector totals(outputs_), sums;
    for (size_t k = 0; k < outputs_; ++k)
      totals[k] = vector_sum(samples_, [h = all + k * stride](size_t i) { return h[i]; });
    total_curvature_ = sum_of(outputs_, [&](size_t k) { return totals[k]; });
    if (fit_intercept_ && !design_->is_sparse()) {
      sum_entries(sums, every, [&](size_t j) {
        return [h = all + entries_[j].output * stride](size_t i, double value) {
          return h[i] * value;
        };
      });
      for (size_t j = 0; j < coefficients_; ++j) {
        const double mean = sums[j] / totals[entries_[j].output];
        entries_[j].shift += mean;
        slopes_[j] -= mean * slopes_[intercept_of(j)];
      }
    }
    sum_entries(diagonal_, every, [&](size_t j) {
      return [h = all + entries_[j].output * stride](size_t i, double value) {
        return h[i] * value * value;
      };
    });
    for (double& each : diagonal_) each = std::max(each, TINY);
    for (size_t j = 0; j < x.size(); ++j) {
      const double deviation = std::sqrt(diagonal_[j] / totals[entries_[j].output]);
      if (stride && !entries_[j].rows) reaches_[j] = deviation;
      if (j < coefficients_)
        point_.sizes[names_[columns_[j]]] = std::abs(entries_[j].shift) + deviation;
    }
    has_curvature_ = true;
    drift_ = 0;
    gram_.matrix.clear();
  }

  // A rare class has little curvature until its chance rises, so a plain step would overshoot.
  // With these on the diagonal, no entry by itself moves a score by more than LONGEST_MOVE.
  Vector trust_terms() const {
    Vector extra(x.size());
    if (is_quadratic()) return extra;
    for (const Group& group : penalty.groups) {
      const double pull = penalty.violation(group, x, slopes_);
      for (size_t j = group.begin; j < group.begin + group.size; ++j)
        extra[j] = pull * reaches_[j] / LONGEST_MOVE;
    }
    return extra;
  }

  Move descend_on_matrix(const StoppingRule& rule, double damping) {
    BlockBounds bounds;
    Move move;
    if (is_quadratic()) {
      GramModel model(entries_, columns_, features_.size(), outputs_, gram_.matrix, slopes_,
                      damping);
      move = descend_on(model, penalty, rule, bounds);
    } else {
      const Vector extra = trust_terms();
      for (size_t j = 0; j < x.size(); ++j)
        gram_.matrix[j * x.size() + j] = diagonal_[j] + extra[j];
      MatrixModel model(gram_.matrix, slopes_, damping);
      move = descend_on(model, penalty, rule, bounds);
    }
    write_shift(move.target);
    return move;
  }

  Move descend_on_columns(const StoppingRule& rule) {
    if (strided_) {
      read_columns(true);
      measure();
    }
    BlockBounds bounds;
    const Vector extra = trust_terms();
    if (!by_features_) {
      JointColumnModel model(entries_, *loss_, slopes_, diagonal_, extra, shift_);
      return descend_on(model, penalty, rule, bounds);
    }
    Penalty joined = penalty;  // The intercepts move together, as one more feature.
    if (fit_intercept_) {
      joined.groups.resize(names_.size() + 1);
      joined.groups.back().size = outputs_;
    }
    FeatureModel model(entries_, *loss_, slopes_, diagonal_, extra, shift_);
    Move move = descend_on(model, joined, rule, bounds);
    write_shift(move.target);
    return move;
  }

  // The change of the scores, for a move to y.
  void write_shift(const Vector& y) {
    std::fill(shift_.begin(), shift_.end(), 0.0);
    const auto add = [&](size_t j, const Feature& entry, size_t begin, size_t end, size_t) {
      double* u = &shift_[entries_[j].output * samples_];
      if (const double amount = y[j] - x[j])
        entry.each(begin, end, [=](size_t row, double value) { u[row] += amount * value; });
    };
    if (!by_features_) return visit_bands(1, add);
    spread(threads, outputs_, stored_, [&](size_t k) {
      for (size_t j = k; j < x.size(); j += outputs_) add(j, entries_[j], 0, samples_, 0);
    });
  }

  const std::unique_ptr<JointLoss> loss_;
  const size_t samples_, outputs_;
  const Vector ones_;
  Vector shift_;  // Between steps it holds the curvatures, or the dual point.

  std::vector<size_t> names_;  // The features that have an entry in the working set.
  std::vector<Feature> features_;
  std::vector<size_t> columns_;  // Each entry's place among those features.
  std::vector<Entry> entries_;
  size_t coefficients_ = 0;    // The entries after so many are the intercepts.
  bool by_features_ = false;   // Whether the data is sparse, and each group is a whole feature.
  std::vector<size_t> order_;  // In which a pass takes the entries.
  Vector slopes_, diagonal_;
  Vector reaches_;  // Each is a sparse column's largest value, or a dense one's deviation.

  Curvature gram_;  // Its matrix is that of the features for least squares, or else of the entries.
  bool strided_ = false, has_curvature_ = false;
  double drift_ = 0, total_curvature_ = 1;
};

}  // namespace linear
