// Lorenz-96 with the sites across the lanes, for ensembles too small to fill a tile.
#pragma once

#include "simd/coefficients.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
bool suits_ring_kernel(const Integration<T>& problem) {
  // Short rings lose more to waiting on their own stores than they gain from full vectors.
  const int64_t rows_worth_a_tile = least(Vector<T>::lanes / 2, problem.n / 48);
  return problem.rows <= rows_worth_a_tile && !problem.trace && !problem.moments;
}

template <class T>
bool integrate_along_ring(const Integration<T>& problem) {
  using V = Vector<T>;
  const int64_t n = problem.n, stride = (divide_up(n, V::lanes) + 2) * V::lanes;
  const RungeKutta<V> scheme(problem.dt);
  in_parallel(problem.rows, 19.0 * n / V::lanes * problem.rows * problem.steps, [&](int64_t row) {
    Buffer<T> memory(6 * stride);
    memory.clear();
    T* const u = memory + V::lanes;
    T *const sums = u + stride, *const forcing = u + 2 * stride, *const damping = u + 3 * stride;
    T* const arguments[5] = {u, u + 4 * stride, u + 5 * stride, u + 4 * stride, u};
    memcpy(u, problem.start + row * n, n * sizeof(T));
    int64_t time_read = -1;
    for (int64_t step = 0; step < problem.steps && keep_going(4 * n); ++step) {
      STATSTOCH_UNROLL
      for (int stage = 0; stage < 4; ++stage) {
        const int64_t time = time_of(problem, step, stage_time(stage));
        if (time != time_read) {
          const int64_t group = group_of(problem, row);
          for (int64_t j = 0; j < n; ++j) {
            forcing[j] = coefficient(problem, time, group, 0, j);
            damping[j] = coefficient(problem, time, group, 1, j);
          }
          time_read = time;
        }
        T* const y = arguments[stage];
        wrap_ring<2, 1>(y, n);
        for (int64_t j = 0; j < n; j += V::lanes) {
          const V slope = tendency(V::load(y + j - 2), V::load(y + j - 1), V::load(y + j), V::load(y + j + 1),
                                   V::load(forcing + j), V::load(damping + j));
          V sum = V::load(sums + j);
          scheme.advance(stage, V::load(u + j), slope, sum).store(arguments[stage + 1] + j);
          if (stage < 3) sum.store(sums + j);
        }
      }
    }
    memcpy(problem.end + row * n, u, n * sizeof(T));
  });
  bool finite = true;
  for (int64_t i = 0; i < problem.rows * n; ++i) finite &= problem.end[i] - problem.end[i] == 0;
  return finite;
}

}  // namespace statstoch::STATSTOCH_TARGET
