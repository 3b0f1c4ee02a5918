// One RK4 step of a Lorenz-96 tile.
#pragma once

#include "simd/coefficients.hpp"

namespace statstoch::STATSTOCH_TARGET {

// All four stages in one sweep along the ring, so the intermediate values never leave the registers. Each
// stage trails the one before by two sites: one more than the stencil needs, which makes the four independent
// within an iteration and hides their latency.
template <class T, class View>
class FusedSweep {
  using V = Vector<T>;

 public:
  // `from` has its halos filled; `to` may be the same ring.
  static STATSTOCH_INLINE void run(const V* from, V* to, int64_t n, const RungeKutta<V>& scheme,
                                   const View& view) {
    FusedSweep sweep(from, to, scheme, view);
    STATSTOCH_UNROLL
    for (int i = 0; i < 3; ++i) sweep.window_[0][i + 1] = from[i - kLeftHalo];
    STATSTOCH_UNROLL
    for (int j = -12; j < 0; ++j) sweep.iterate(j, 0, (j + 12) / 4);
    int64_t j = 0;
    // Four iterations bring the windows back to the registers that they started in.
    for (; j + 4 <= n - 3; j += 4) {
      STATSTOCH_UNROLL
      for (int i = 0; i < 4; ++i) sweep.iterate(j + i, 0, 3);
    }
    for (; j < n - 3; ++j) sweep.iterate(j, 0, 3);
    STATSTOCH_UNROLL
    for (int i = 0; i < 3; ++i) sweep.iterate(j + i, i + 1, 3);
  }

 private:
  STATSTOCH_INLINE FusedSweep(const V* from, V* to, const RungeKutta<V>& scheme, const View& view)
      : from_(from), to_(to), scheme_(scheme), view_(view) {}

  STATSTOCH_INLINE void push(int stage, V value) {
    STATSTOCH_UNROLL
    for (int i = 0; i < 3; ++i) window_[stage][i] = window_[stage][i + 1];
    window_[stage][3] = value;
  }

  // Runs stages `last` down to `first`, with the last stage of all at site j.
  STATSTOCH_INLINE void iterate(int64_t j, int first, int last) {
    STATSTOCH_UNROLL
    for (int stage = 3; stage >= 0; --stage) {
      if (stage > last || stage < first) continue;
      const int64_t site = j + 2 * (3 - stage);
      if (stage == 0) push(0, from_[site + 1]);
      const V* const y = window_[stage];
      const V slope =
          tendency(y[0], y[1], y[2], y[3], view_.forcing(stage, site), view_.damping(stage, site));
      V sum = sums_[stage][0];
      const V next = scheme_.advance(stage, stage == 0 ? y[2] : from_[site], slope, sum);
      if (stage == 3) {
        to_[site] = next;
      } else {
        push(stage + 1, next);
        sums_[stage + 1][0] = sums_[stage + 1][1];
        sums_[stage + 1][1] = sum;
      }
    }
  }

  const V* from_;
  V* to_;
  const RungeKutta<V> scheme_;
  const View view_;
  V window_[4][4] = {};
  V sums_[4][2] = {};
};

template <class T, class Coefficients>
class Lorenz96Stepper {
  using V = Vector<T>;

 public:
  explicit Lorenz96Stepper(const Integration<T>& problem)
      : coefficients(problem), scheme(problem.dt), n_(problem.n) {}

  static int64_t operations(const Integration<T>& problem) { return 19 * problem.n; }

  __attribute__((noinline)) void step(V* from, V* to, int64_t row, int64_t step) {
    const auto view = coefficients.at(row, step);
    wrap_ring<kLeftHalo, kRightHalo>(from, n_);
    FusedSweep<T, typename Coefficients::View>::run(from, to, n_, scheme, view);
  }

  Coefficients coefficients;
  const RungeKutta<V> scheme;

 private:
  const int64_t n_;
};

}  // namespace statstoch::STATSTOCH_TARGET
