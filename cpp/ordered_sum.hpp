// A sum of arrays that tasks finish in any order. Defined out of line, for every instruction set's use.
#pragma once

#include <stdint.h>

namespace statstoch {

// Terms are added in the order of their indices, so the bits do not depend on the threads. Each is added as
// soon as those before it have been, and its memory serves a later one while it is still in the cache.
class OrderedSum {
 public:
  OrderedSum(int64_t terms, int64_t size);
  OrderedSum(const OrderedSum&) = delete;
  OrderedSum& operator=(const OrderedSum&) = delete;
  ~OrderedSum();

  // Zeros, for the caller to fill before it calls `finish`.
  double* begin(int64_t term);
  void finish(int64_t term);
  // Once every term has been finished.
  const double* total() const;

 private:
  struct State;
  State* const state_;
};

}  // namespace statstoch
