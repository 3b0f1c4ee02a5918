// What the adjoint kernels share: the order of their steps, and the sums over members for the coefficients.
#pragma once

#include "moments.cuh"

namespace statstoch::gpu {

template <class T>
struct FinishCoefficients {
  Integration<T> problem;
  Chunks chunks;
  const double* partials;
  T* of_coefficients;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    Integration<T> by_site = problem;
    by_site.sites = problem.forced;
    const int64_t span = problem.forced / problem.sites;
    double sum = 0;
    for (int64_t j = 0; j < span; ++j) sum += sum_partials(by_site, chunks, partials, index * span + j);
    of_coefficients[index] = T(sum);
  }
};

// An adjoint as its kernel sees it. A block takes one chunk of rows, and has sums for each site, even where
// the coefficients are the same at all.
template <class T>
struct Reverse {
  IntegrationAdjoint<T> adjoint;
  Chunks chunks;
  int64_t intervals, every, slot;
  T* histories;      // (blocks, steps, history_items)
  double* partials;  // (blocks + groups, slot), or null

  Reverse(const Queue& queue, const IntegrationAdjoint<T>& given, int tile_rows, int64_t history_items,
          int64_t other_bytes)
      : adjoint(given),
        chunks(1, 1, 1),
        every(given.forward.every ? given.forward.every : most(given.forward.steps, 1)),
        slot(given.of_coefficients ? given.forward.times * 2 * given.forward.forced : 0) {
    const Integration<T>& problem = given.forward;
    const int64_t history = problem.steps * history_items;
    intervals = problem.steps / every;
    chunks =
        Chunks(problem.rows, tile_rows, block_limit(queue, history * sizeof(T) + slot * 8 + other_bytes));
    histories = queue.scratch<T>(chunks.count * history);
    partials = zeroed_sums(queue, (chunks.count + problem.groups) * slot);
  }

  void finish(const Queue& queue) const {
    const Integration<T>& problem = adjoint.forward;
    enqueue_each(queue, slot ? problem.times * problem.groups * 2 * problem.sites : 0,
                 FinishCoefficients<T>{problem, chunks, partials, adjoint.of_coefficients});
  }

  // Calls add(cotangents of a sample) and back(steps) in turn, from the end of the run to its start. `back`
  // gets at most kStepsPerFlush steps at once.
  template <class Add, class Back>
  STATSTOCH_DEVICE void go_back(Add add, Back back) const {
    const Integration<T>& problem = adjoint.forward;
    STATSTOCH_NO_UNROLL
    for (int64_t sample = intervals; sample >= 0; --sample) {
      if (problem.every || sample == intervals)
        add(adjoint.of_result + (problem.every ? sample : 0) * problem.rows * problem.n);
      STATSTOCH_NO_UNROLL
      for (int64_t left = sample ? every : 0; left > 0; left -= kStepsPerFlush)
        back(int(least(left, kStepsPerFlush)));
    }
  }
};

// Adds a tile's sums for one time to its groups' partial ones. One thread owns each kind and site.
template <class T>
class GroupSums {
 public:
  STATSTOCH_DEVICE GroupSums(const Reverse<T>& reverse, int64_t first_row)
      : reverse_(reverse), n_(int(reverse.adjoint.forward.forced)) {
    const Integration<T>& problem = reverse.adjoint.forward;
    const int64_t group = group_of(problem, first_row), per_group = problem.rows / problem.groups;
    per_group_ = int(least(per_group, INT32_MAX));
    in_first_group_ = int(least((group + 1) * per_group - first_row, INT32_MAX));
    first_ = reverse.partials + (blockIdx.x + group) * reverse.slot;
  }

  // The damping's sums lie `kind_stride` after the forcing's. Has a barrier on either side.
  STATSTOCH_DEVICE void add(const Held<T>& held, int kind_stride, int64_t time) const {
    __syncthreads();
    STATSTOCH_NO_UNROLL
    for (int index = threadIdx.x; index < 2 * n_; index += kThreads) {
      const T* cell = index < n_ ? held.at(0, index) : held.at(0, index - n_) + kind_stride;
      double* target = first_ + time * 2 * n_ + index;
      STATSTOCH_NO_UNROLL
      for (int left = held.rows, count = in_first_group_; left > 0;
           count = per_group_, target += reverse_.slot) {
        double sum = 0;
        STATSTOCH_NO_UNROLL
        for (; count > 0 && left > 0; --count, --left, cell += held.row_stride) sum += *cell;
        *target += sum;
      }
    }
    __syncthreads();
  }

 private:
  const Reverse<T>& reverse_;
  const int n_;
  int per_group_, in_first_group_;
  double* first_;
};

}  // namespace statstoch::gpu
