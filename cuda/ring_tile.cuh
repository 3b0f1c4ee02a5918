// A few members' rings in a block's work space, one cell per member and site. This mapping serves any n.
#pragma once

#include "block.cuh"
#include "formulas/lorenz96.hpp"

namespace statstoch::gpu {

// As many whole members as give each thread one cell, so that 500 members already make 167 blocks at n = 40.
inline int rows_per_tile(int64_t n) { return int(most(1, kThreads / tile_index(n))); }

template <class T>
struct RingTile {
  const Integration<T>& problem;
  const RungeKutta<T> scheme;
  const int64_t first_row;
  const int n, rows, cells;

  __device__ RingTile(const Integration<T>& integration, int64_t first, int64_t count)
      : problem(integration),
        scheme(integration.dt),
        first_row(first),
        n(int(integration.n)),
        rows(int(count)),
        cells(rows * n) {}

  // The cell `shift` sites round the ring from `cell`.
  __device__ int neighbour(int cell, int shift) const {
    const int site = cell % n + shift;
    return cell + shift + (site < 0 ? n : site >= n ? -n : 0);
  }

  __device__ T coefficient_at(int cell, int64_t step, int stage, int kind) const {
    const int64_t time = time_of(problem, step, stage_time(stage));
    return coefficient(problem, time, group_of(problem, first_row + cell / n), kind, cell % n);
  }

  // One stage: reads `argument` across cells, so it ends with a barrier.
  __device__ void stage(int stage, int64_t step, const T* start, const T* argument, T* sums, T* next) const {
    for (int cell = threadIdx.x; cell < cells; cell += kThreads) {
      const T slope = tendency(argument[neighbour(cell, -2)], argument[neighbour(cell, -1)], argument[cell],
                               argument[neighbour(cell, 1)], coefficient_at(cell, step, stage, 0),
                               coefficient_at(cell, step, stage, 1));
      next[cell] = scheme.advance(stage, start[cell], slope, sums[cell]);
    }
    __syncthreads();
  }

  __device__ void step(int64_t step, T* u, T* sums, T* first, T* second) const {
    stage(0, step, u, u, sums, first);
    stage(1, step, u, first, sums, second);
    stage(2, step, u, second, sums, first);
    stage(3, step, u, first, sums, u);
  }
};

}  // namespace statstoch::gpu
