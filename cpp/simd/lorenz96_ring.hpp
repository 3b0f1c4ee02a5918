// Lorenz-96 with one member across the lanes, for ensembles too small to fill a tile.
// Each lane holds a stretch of the ring, so only the ends of the stretches need a shuffle. The last lanes run
// on round the ring and repeat sites of the first, which serves any n.
#pragma once

#include "simd/coefficients.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
int64_t stretch_length(int64_t n) {
  return most(2, divide_up(n, Vector<T>::lanes));
}

// A stretch goes a stage at a time, which takes about twice as long for each vector as a tile's sweep.
template <class T>
bool suits_ring_kernel(const Integration<T>& problem) {
  return problem.rows * (2 * stretch_length<T>(problem.n) + 3) <= problem.n && !problem.trace &&
         !problem.moments;
}

// Fills `length` vectors with value(site).
template <class T, class Value>
void fold_ring(int64_t n, int64_t length, Vector<T>* out, Value value) {
  for (int64_t lane = 0, site = 0; lane < Vector<T>::lanes; ++lane) {
    for (int64_t i = 0; i < length; ++i, site = site + 1 < n ? site + 1 : 0) out[i].raw[lane] = value(site);
  }
}

template <class T>
void read_folded_coefficients(const Integration<T>& problem, int64_t time, int64_t row, int64_t length,
                              Vector<T>* out) {
  const int64_t group = group_of(problem, row);
  for (int kind = 0; kind < 2; ++kind, out += length) {
    const auto value = [&](int64_t site) { return coefficient(problem, time, group, kind, site); };
    if (problem.sites > 1) {
      fold_ring(problem.n, length, out, value);
    } else {
      for (int64_t i = 0; i < length; ++i) out[i] = Vector<T>(value(0));
    }
  }
}

template <class T>
bool integrate_along_ring(const Integration<T>& problem) {
  using V = Vector<T>;
  const int64_t n = problem.n, length = stretch_length<T>(n);
  const auto cell = [=](int64_t site) { return site % length * V::lanes + site / length; };
  const int64_t next_to_last = cell(n - 2), last = cell(n - 1), beyond = cell(length * V::lanes % n);
  in_parallel(problem.rows, 40.0 * length * problem.rows * problem.steps, [=, &problem](int64_t row) {
    const RungeKutta<V> scheme(problem.dt);
    VaryingCoefficients<T> coefficients(problem, length, read_folded_coefficients<T>);
    Buffer<V> memory(4 * length);
    memory.clear();
    V *const u = memory, *const sums = u + length;
    V* const arguments[5] = {u, u + 2 * length, u + 3 * length, u + 2 * length, u};
    fold_ring(n, length, u, [&](int64_t site) { return problem.start[row * n + site]; });
    typename VaryingCoefficients<T>::View view{};
    for (int64_t step = 0; step < problem.steps && (step % 64 || keep_going(64 * 40 * length)); ++step) {
      if (step == 0 || problem.times > 1) view = coefficients.at(row, step);
      STATSTOCH_UNROLL
      for (int stage = 0; stage < 4; ++stage) {
        const V* const from = arguments[stage];
        const T* const cells = reinterpret_cast<const T*>(from);
        V y[4] = {{},
                  slide<V::lanes - 1>(V(cells[next_to_last]), from[length - 2], kLanes<T>),
                  slide<V::lanes - 1>(V(cells[last]), from[length - 1], kLanes<T>),
                  from[0]};
        const auto visit = [&](int64_t i, V right) __attribute__((always_inline)) {
          y[0] = y[1], y[1] = y[2], y[2] = y[3], y[3] = right;
          V sum = sums[i];
          arguments[stage + 1][i] = lorenz96_stage(scheme, stage, u[i], y, view, i, sum);
          if (stage < 3) sums[i] = sum;
        };
        const V end = slide<1>(from[0], V(cells[beyond]), kLanes<T>);
        for (int64_t i = 0; i + 1 < length; ++i) visit(i, from[i + 1]);
        visit(length - 1, end);
      }
    }
    for (int64_t lane = 0, site = 0; site < n; ++lane) {
      for (int64_t i = 0; i < length && site < n; ++i) problem.end[row * n + site++] = u[i].raw[lane];
    }
  });
  bool finite = true;
  for (int64_t i = 0; i < problem.rows * n; ++i) finite &= problem.end[i] - problem.end[i] == 0;
  return finite;
}

}  // namespace statstoch::STATSTOCH_TARGET
