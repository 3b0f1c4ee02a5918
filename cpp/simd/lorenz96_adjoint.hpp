// The discrete adjoint of Lorenz-96 RK4. A tile's states over the whole call are recomputed and kept; the
// caller bounds their number by splitting a long run into segments.
#pragma once

#include "simd/lorenz96_step.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T, class Coefficients, bool WithCoefficients>
class TileAdjoint {
  using V = Vector<T>;
  using View = typename Coefficients::View;

 public:
  explicit TileAdjoint(const IntegrationAdjoint<T>& adjoint)
      : adjoint_(adjoint),
        problem_(adjoint.forward),
        n_(problem_.n),
        room_(ring_room<T>(n_)),
        stepper_(problem_),
        states_(most(problem_.steps, 1) * room_),
        work_(7 * room_),
        sums_(WithCoefficients ? 6 * n_ : 0) {
    work_.clear();
    sums_.clear();
  }

  // `partials` starts at this chunk's first slot.
  void run(int64_t row, int64_t rows, double* partials) {
    load_tile(problem_.start + row * n_, rows, n_, state(0));
    for (int64_t step = 0; step + 1 < problem_.steps && keep_going(19 * n_); ++step) {
      stepper_.step(state(step), state(step + 1), row, step);
    }
    V *cotangent = work(0), *previous = work(1);
    load_tile(adjoint_.of_end + row * n_, rows, n_, cotangent);
    for (int64_t step = problem_.steps - 1; step >= 0 && keep_going(45 * n_); --step) {
      step_back(state(step), cotangent, previous, stepper_.coefficients.at(row, step));
      V* const used = cotangent;
      cotangent = previous;
      previous = used;
      if (WithCoefficients && (problem_.times > 1 || step % kStepsPerFlush == 0))
        flush(row, rows, step, partials);
    }
    store_tile(cotangent, rows, n_, adjoint_.of_start + row * n_);
  }

 private:
  V* state(int64_t step) { return states_ + (step * room_ + kLeftHalo); }
  V* work(int index) { return work_ + (index * room_ + kLeftHalo); }

  __attribute__((noinline)) void step_back(V* u, const V* of_end, V* of_start, const View view) {
    const RungeKutta<V> scheme = stepper_.scheme;
    const int64_t n = n_;
    V* const arguments[4] = {u, work(2), work(3), work(4)};
    V* const of_slopes[2] = {work(5), work(6)};
    STATSTOCH_UNROLL
    for (int stage = 0; stage < 3; ++stage) {
      V* const y = arguments[stage];
      wrap_ring<2, 2>(y, n);
      V far_left = y[-2], left = y[-1], centre = y[0], unused(T(0));
      _Pragma("GCC unroll 4") for (int64_t j = 0; j < n; ++j) {
        const V right = y[j + 1];
        const V slope =
            tendency(far_left, left, centre, right, view.forcing(stage, j), view.damping(stage, j));
        arguments[stage + 1][j] = scheme.advance(stage, u[j], slope, unused);
        if (stage == 2) of_slopes[1][j] = scheme.slope_cotangent(3, of_end[j], unused);
        far_left = left, left = centre, centre = right;
      }
    }
    wrap_ring<2, 2>(arguments[3], n);
    STATSTOCH_UNROLL
    for (int stage = 3; stage >= 0; --stage) {
      const V* const argument = arguments[stage];
      V *const of_slope = of_slopes[stage % 2], *const of_earlier_slope = of_slopes[1 - stage % 2];
      V* const sums = sums_ + (WithCoefficients && problem_.times > 1 ? stage_time(stage) * 2 * n : 0);
      wrap_ring<2, 2>(of_slope, n);
      V y[5], v[5];
      STATSTOCH_UNROLL
      for (int i = 1; i < 5; ++i) y[i] = argument[i - 3], v[i] = of_slope[i - 3];
      const auto visit = [&](int64_t j) __attribute__((always_inline)) {
        STATSTOCH_UNROLL
        for (int i = 0; i < 4; ++i) y[i] = y[i + 1], v[i] = v[i + 1];
        y[4] = argument[j + 2], v[4] = of_slope[j + 2];
        const V of_argument = tendency_adjoint(y, v, view.damping(stage, j));
        if (stage > 0) of_earlier_slope[j] = scheme.slope_cotangent(stage - 1, of_end[j], of_argument);
        of_start[j] = (stage == 3 ? of_end[j] : of_start[j]) + of_argument;
        if constexpr (WithCoefficients) {
          sums[j] = sums[j] + v[2];
          sums[n + j] = multiply_add(-v[2], y[2], sums[n + j]);
        }
      };
      int64_t j = 0;
      for (; j + 5 <= n; j += 5) {
        STATSTOCH_UNROLL
        for (int i = 0; i < 5; ++i) visit(j + i);
      }
      for (; j < n; ++j) visit(j);
    }
  }

  void flush(int64_t row, int64_t rows, int64_t step, double* partials) {
    const int64_t sites = problem_.sites, lanes = least(rows, V::lanes);
    const bool shared = group_of(problem_, row) == group_of(problem_, row + lanes - 1);
    for (int half = 0; half < least(problem_.times, 3); ++half) {
      const int64_t time = time_of(problem_, step, half);
      V* const sums = sums_ + half * 2 * n_;
      clear_spare_lanes(sums, rows, 2 * n_);
      for (int64_t lane = 0; lane < (shared ? 1 : lanes); ++lane) {
        double* const target = partials + partial_offset(problem_, group_of(problem_, row + lane), time);
        for (int64_t kind = 0; kind < 2; ++kind) {
          for (int64_t j = 0; j < n_; ++j) {
            const V sum = sums[kind * n_ + j];
            target[kind * sites + (sites > 1 ? j : 0)] += shared ? sum_lanes(sum) : sum.raw[lane];
          }
        }
      }
    }
    sums_.clear();
  }

  const IntegrationAdjoint<T>& adjoint_;
  const Integration<T>& problem_;
  const int64_t n_, room_;
  Lorenz96Stepper<T, Coefficients> stepper_;
  Buffer<V> states_, work_, sums_;
};

template <class T, class Coefficients, bool WithCoefficients>
void run_adjoint(const IntegrationAdjoint<T>& adjoint) {
  const Integration<T>& problem = adjoint.forward;
  constexpr int lanes = Vector<T>::lanes;
  const int64_t slot = WithCoefficients ? partial_offset(problem, 1, 0) : 0;
  const Chunks chunks(problem.rows, lanes, least(256, most(16, problem.rows / (32 * lanes))));
  Buffer<double> partials((chunks.count + problem.groups) * slot);
  partials.clear();
  in_parallel(chunks.count, 64.0 * problem.n * problem.steps * problem.rows / lanes, [&](int64_t chunk) {
    TileAdjoint<T, Coefficients, WithCoefficients> tile(adjoint);
    for (int64_t row = chunks.begin(chunk); row < chunks.end(chunk) && keep_going(1 << 22); row += lanes) {
      tile.run(row, chunks.end(chunk) - row, partials + chunk * slot);
    }
  });
  for (int64_t i = 0; i < problem.groups * slot; ++i) {
    adjoint.of_coefficients[i] = sum_partials(problem, chunks, partials, i);
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
