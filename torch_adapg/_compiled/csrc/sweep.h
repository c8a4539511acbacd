// One pass over all tensors of a model. The threads wake once, and Python does not run between
// two tensors, where it would find the caches emptied.
#pragma once

#include <nanobind/stl/tuple.h>

#include <functional>

#include "pass.h"

// The arguments for each tensor, as loops.pyi names them.
template <class... Arguments>
using Rows = std::vector<std::tuple<Arguments...>>;

template <size_t Count>
class Sweep {
 public:
  using Sums = std::array<double, Count>;

  explicit Sweep(size_t block = BLOCK) : block_(block) {}

  // A tensor of `size` entries, on each block of which block_sums(begin, count) is to run.
  template <class BlockSums>
  void add(size_t size, BlockSums block_sums) {
    for (size_t begin = 0; begin < size; begin += block_)
      blocks_.push_back({works_.size(), begin, std::min(block_, size - begin), {}});
    entries_ += size;
    works_.push_back([block_sums](Block& block) {
      vectorized([&] { block.sums = block_sums(block.begin, block.count); });
    });
  }

  // A tensor that takes no part. Its sums are zero.
  void skip() { works_.emplace_back(); }

  // The sums of each tensor.
  std::vector<Sums> run() {
    const auto work = [&](size_t index) { works_[blocks_[index].tensor](blocks_[index]); };
    in_parallel(blocks_.size(), entries_, work);
    std::vector<Sums> totals(works_.size());
    if constexpr (Count > 0) {
      for (const Block& block : blocks_)
        for (size_t k = 0; k < Count; ++k) totals[block.tensor][k] += block.sums[k];
    }
    return totals;
  }

 private:
  struct Block {
    size_t tensor, begin, count;
    Sums sums;
  };
  std::vector<Block> blocks_;
  std::vector<std::function<void(Block&)>> works_;
  size_t block_, entries_ = 0;
};
