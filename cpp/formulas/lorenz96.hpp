// The Lorenz-96 tendency, the RK4 stages and their adjoints.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The usual damping, 1, as a type. It gives the same bits, and its subtraction needs no register copy.
struct UnitDamping {};

template <class V>
STATSTOCH_INLINE V less_damped(V value, V damping, V state) {
  return subtract_product(value, damping, state);
}
template <class V>
STATSTOCH_INLINE V less_damped(V value, UnitDamping, V state) {
  return value - state;
}

template <class V>
STATSTOCH_INLINE V damped(V damping, V state) {
  return damping * state;
}
template <class V>
STATSTOCH_INLINE V damped(UnitDamping, V state) {
  return state;
}

// Entry j of J(y)^T v. `y` holds sites j - 2, j - 1, j + 1 and j + 2, and `v` sites j + 2 down to j - 1.
template <class V, class Damping>
STATSTOCH_INLINE V tendency_adjoint(const V (&y)[4], const V (&v)[4], Damping damping) {
  const V near = multiply_subtract(v[1], y[3] - y[1], damped(damping, v[2]));
  return multiply_add(v[3], y[0], subtract_product(near, v[0], y[2]));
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

  // A stage's share of the step.
  STATSTOCH_INLINE V weight(int stage) const { return stage % 3 ? third : sixth; }
};

// RungeKutta::advance on the Lorenz-96 tendency; `y` is the stage's argument at sites j - 2 ... j + 1.
// The last stage's linear part, F - d (start + dt slope 2), enters the sum through stages 0 and 2. With
// constant coefficients that saves an operation, as stage 0 needs F - d start anyway.
template <class V, class Coefficients, class Index>
STATSTOCH_INLINE V lorenz96_stage(const RungeKutta<V>& scheme, int stage, V start, const V (&y)[4],
                                  const Coefficients& at, Index j, V& sum) {
  const V gap = y[3] - y[0];
  if (stage == 3) return multiply_add(scheme.sixth, multiply_add(gap, y[1], sum), start);
  const V slope = multiply_add(gap, y[1], less_damped(at.forcing(stage, j), at.damping(stage, j), y[2]));
  if (stage == 0) {
    sum = slope + less_damped(at.forcing(3, j), at.damping(3, j), start);
  } else {
    sum = multiply_add(stage == 1 ? scheme.two : less_damped(scheme.two, at.damping(3, j), scheme.whole),
                       slope, sum);
  }
  return multiply_add(stage == 2 ? scheme.whole : scheme.half, slope, start);
}

// The adjoint of an RK4 step is an RK4 step of v' = J^T v through the stages' arguments in reverse, where v
// is the cotangent of a stage's slope over its weight. This adds that stage's cotangents of the coefficients.
template <class V>
STATSTOCH_INLINE void gather_coefficients(V weight, V v, V y, V& of_forcing, V& of_damping) {
  const V of_slope = weight * v;
  of_forcing = of_forcing + of_slope;
  of_damping = subtract_product(of_damping, of_slope, y);
}

}  // namespace statstoch::STATSTOCH_TARGET
