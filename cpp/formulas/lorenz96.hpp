// The Lorenz-96 tendency, the RK4 stages and their adjoints.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The usual damping, 1, as a type. It gives the same bits, and its subtraction needs no register copy.
struct UnitDamping {};

template <class V>
STATSTOCH_INLINE V less_damped(V value, V damping, V state) {
  return multiply_add(-damping, state, value);
}
template <class V>
STATSTOCH_INLINE V less_damped(V value, UnitDamping, V state) {
  return value - state;
}

// Arguments are the values at sites j - 2, j - 1, j and j + 1.
template <class V, class Damping>
STATSTOCH_INLINE V tendency(V far_left, V left, V centre, V right, V forcing, Damping damping) {
  return multiply_add(right - far_left, left, less_damped(forcing, damping, centre));
}

// Entry j of J(y)^T v. Both arrays hold sites j - 2 ... j + 2.
template <class V, class Damping>
STATSTOCH_INLINE V tendency_adjoint(const V (&y)[5], const V (&v)[5], Damping damping) {
  return less_damped(multiply_add(v[3], y[4] - y[1], multiply_add(-v[4], y[3], v[1] * y[0])), damping, v[2]);
}

// Stage s of a step reads its coefficients this many half steps after the step's start.
STATSTOCH_INLINE constexpr int stage_time(int stage) { return (stage + 1) / 2; }

template <class V>
struct RungeKutta {
  using T = typename Traits<V>::Scalar;
  V whole, half, third, sixth, two;

  STATSTOCH_INLINE explicit RungeKutta(double dt)
      : whole(T(dt)), half(T(dt / 2)), third(T(dt / 3)), sixth(T(dt / 6)), two(T(2)) {}

  // Takes stage 0 ... 3's slope into `sum` and returns the next stage's argument, or the new state.
  STATSTOCH_INLINE V advance(int stage, V start, V slope, V& sum) const {
    if (stage == 3) return multiply_add(sixth, sum + slope, start);
    sum = stage == 0 ? slope : multiply_add(two, slope, sum);
    return multiply_add(stage == 2 ? whole : half, slope, start);
  }

  // The cotangent of a stage's slope, from those of the new state and of the following stage's argument.
  STATSTOCH_INLINE V slope_cotangent(int stage, V of_end, V of_next_argument) const {
    if (stage == 3) return sixth * of_end;
    return multiply_add(stage == 2 ? whole : half, of_next_argument, (stage == 0 ? sixth : third) * of_end);
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
