// Sorts the entries of a row by size, with their places.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

class Ranking {
 public:
  struct Entry {
    double size;
    size_t place;
  };

  // From the largest to the smallest. The row must be finite.
  template <class T>
  const std::vector<Entry>& of(const T* x, size_t length) {
    entries_.clear(), entries_.reserve(length);
    for (size_t i = 0; i < length; ++i) entries_.push_back({std::abs(double(x[i])), i});
    const auto larger = [](const Entry& a, const Entry& b) { return a.size > b.size; };
    if (std::is_sorted(entries_.rbegin(), entries_.rend(), larger))
      std::reverse(entries_.begin(), entries_.end());
    if (std::is_sorted(entries_.begin(), entries_.end(), larger)) return entries_;
    if (length < BUCKETS)
      std::sort(entries_.begin(), entries_.end(), larger);
    else
      for (int shift = 0; shift < 64; shift += DIGIT) sort_by_digit(shift);
    return entries_;
  }

 private:
  static constexpr int DIGIT = 11;  // A digit has so many bits.
  static constexpr size_t BUCKETS = 1 << DIGIT;

  // One pass of a radix sort. Doubles with no sign are in the order of their bits.
  void sort_by_digit(int shift) {
    const auto bucket = [=](const Entry& entry) {
      uint64_t bits;
      std::memcpy(&bits, &entry.size, sizeof bits);
      return ~bits >> shift & (BUCKETS - 1);
    };
    std::array<size_t, BUCKETS> ends{};
    for (const Entry& entry : entries_) ++ends[bucket(entry)];
    if (ends[bucket(entries_[0])] == entries_.size()) return;
    size_t total = 0;
    for (size_t& end : ends) total += std::exchange(end, total);
    spare_.resize(entries_.size());
    for (const Entry& entry : entries_) spare_[ends[bucket(entry)]++] = entry;
    entries_.swap(spare_);
  }

  std::vector<Entry> entries_, spare_;
};
