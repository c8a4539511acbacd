// 1-D total variation and isotonic regression, both in linear time.
#include "pools.h"
#include "rows.h"

namespace {

// The solution is the slope of the shortest path that stays within `width` of the running sums.
// From the last bend that is certain, the apex, one chain hugs each wall of that tube. A point
// enters and leaves each chain once (the funnel algorithm of Lee and Preparata).
template <class T>
class TautString {
 public:
  explicit TautString(double width) : width_(width) {}

  void operator()(const T* row, T* out, size_t length) {
    // No entry moves by more than 2·width, so the string touches a wall at any larger jump.
    // Starting afresh there keeps an outlier from drowning the running sums.
    double side = 0;
    for (size_t begin = 0, end = 1; begin < length; ++end) {
      const double jump = end < length ? double(row[end]) - row[end - 1] : 0;
      if (end < length && std::abs(jump) <= 4 * width_) continue;
      const double next_side = (jump > 0) - (jump < 0);
      pull_taut(row + begin, out + begin, end - begin, side, next_side);
      begin = end, side = next_side;
    }
  }

 private:
  // The side is 1 on the upper wall and -1 on the lower. It stays apart from the running sum,
  // which a huge width would swallow.
  struct Point {
    double position, sum, side;
  };
  struct Chain {
    std::vector<Point> points;
    size_t first = 0;

    size_t size() const { return points.size() - first; }
    void clear() { points.clear(), first = 0; }
  };

  void pull_taut(const T* row, T* out, size_t length, double first_side, double last_side) {
    out_ = out, base_ = row[0], apex_ = {0, 0, first_side};
    upper_.clear(), lower_.clear();
    double sum = 0;
    for (size_t i = 1; i < length; ++i) {
      sum += row[i - 1] - base_;
      extend(upper_, lower_, {double(i), sum, 1}, 1);
      extend(lower_, upper_, {double(i), sum, -1}, -1);
    }
    extend(upper_, lower_, {double(length), sum + (row[length - 1] - base_), last_side}, 1);
    for (size_t k = upper_.first; k < upper_.points.size(); ++k) bend_at(upper_.points[k]);
  }

  double rise(const Point& from, const Point& to) const {
    return (to.sum - from.sum) + (to.side - from.side) * width_;
  }

  // Positive if the line from the origin to a is the steeper one.
  double steeper(const Point& origin, const Point& a, const Point& b) const {
    return rise(origin, a) * (b.position - origin.position) -
           rise(origin, b) * (a.position - origin.position);
  }

  void extend(Chain& own, Chain& other, const Point next, double wall) {
    for (; own.size(); own.points.pop_back()) {
      const Point& before = own.size() > 1 ? own.points.end()[-2] : apex_;
      if (wall * steeper(before, own.points.back(), next) < 0) break;
    }
    if (!own.size()) {
      own.clear();
      for (; other.size(); ++other.first) {
        const Point& obstacle = other.points[other.first];
        const bool in_the_way = wall * steeper(apex_, obstacle, next) > 0;
        if (!in_the_way || obstacle.position == next.position) break;
        bend_at(obstacle);
      }
    }
    own.points.push_back(next);
  }

  void bend_at(const Point& point) {
    const double slope = rise(apex_, point) / (point.position - apex_.position);
    std::fill(out_ + size_t(apex_.position), out_ + size_t(point.position), T(base_ + slope));
    apex_ = point;
  }

  double width_, base_ = 0;
  T* out_ = nullptr;
  Point apex_{};
  Chain upper_, lower_;
};

bool total_variation(nb::handle out, nb::handle rows, double amount) {
  return for_each_row(Tensor(out), Tensor(rows),
                      [=](auto zero) { return TautString<decltype(zero)>(amount); });
}

bool isotonic(nb::handle out, nb::handle rows) {
  return for_each_row(Tensor(out), Tensor(rows), [](auto zero) {
    using T = decltype(zero);
    return [pools = Pools()](const T* row, T* fitted, size_t length) mutable {
      pools.fit(
          length, [&](size_t i) { return double(row[i]); },
          [&](size_t i, double mean) { fitted[i] = T(mean); });
    };
  });
}

}  // namespace

void bind_sequences(nb::module_& module) {
  module.def("total_variation", total_variation, "out"_a, "rows"_a, "amount"_a);
  module.def("isotonic", isotonic, "out"_a, "rows"_a);
}
