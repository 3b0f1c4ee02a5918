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

  struct Coefficients {
    const RingTile& tile;
    const int64_t step;

    __device__ T read(int stage, int cell, int kind) const {
      const int64_t time = time_of(tile.problem, step, stage_time(stage));
      return coefficient(tile.problem, time, group_of(tile.problem, tile.first_row + cell / tile.n), kind,
                         cell % tile.n);
    }
    __device__ T forcing(int stage, int cell) const { return read(stage, cell, 0); }
    __device__ T damping(int stage, int cell) const { return read(stage, cell, 1); }
  };
  __device__ Coefficients at(int64_t step) const { return {*this, step}; }

  // One stage: reads `argument` across cells, so it ends with a barrier.
  __device__ void stage(int stage, int64_t step, const T* start, const T* argument, T* sums, T* next) const {
    for (int cell = threadIdx.x; cell < cells; cell += kThreads) {
      const T y[4] = {argument[neighbour(cell, -2)], argument[neighbour(cell, -1)], argument[cell],
                      argument[neighbour(cell, 1)]};
      next[cell] = lorenz96_stage(scheme, stage, start[cell], y, at(step), cell, sums[cell]);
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
