// Isotonic regression in linear time, by pooling adjacent violators.
#pragma once

#include <cstddef>
#include <vector>

class Pools {
 public:
  // Calls put(i, fit) with the nearest non-decreasing sequence to value(0), ..., value(length - 1).
  template <class Value, class Put>
  void fit(size_t length, Value value, Put put) {
    pools_.clear();
    pools_.reserve(length);
    for (size_t i = 0; i < length; ++i) {
      Pool last{value(i), 1};
      for (; !pools_.empty() && pools_.back().mean > last.mean; pools_.pop_back()) {
        const Pool before = pools_.back();
        const double count = before.count + last.count;
        last = {before.mean + (last.mean - before.mean) * (last.count / count), count};
      }
      pools_.push_back(last);
    }
    size_t i = 0;
    for (const Pool& pool : pools_)
      for (const size_t end = i + size_t(pool.count); i < end; ++i) put(i, pool.mean);
  }

 private:
  struct Pool {
    double mean, count;
  };
  std::vector<Pool> pools_;
};
