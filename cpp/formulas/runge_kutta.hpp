// The stages of RK4 and of its adjoint, for any system.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Stage s of a step reads its coefficients this many half steps after the step's start.
STATSTOCH_INLINE constexpr int stage_time(int stage) { return (stage + 1) / 2; }

// Additive noise is held through the four stages, as the forcing (sigma dW) / dt. That is the same as
// starting each stage from the state plus this share of sigma dW, which leaves the stages themselves as they
// are.
STATSTOCH_INLINE constexpr double noise_share(int stage) { return stage < 2 ? 0.5 : 1; }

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

// The adjoint of an RK4 step is an RK4 step of v' = J^T v through the stages' arguments in reverse, where v
// is the cotangent of a stage's slope over its weight. This adds that stage's cotangents of the coefficients.
template <class V>
STATSTOCH_INLINE void gather_coefficients(V weight, V v, V y, V& of_forcing, V& of_damping) {
  const V of_slope = weight * v;
  of_forcing = of_forcing + of_slope;
  of_damping = subtract_product(of_damping, of_slope, y);
}

}  // namespace statstoch::STATSTOCH_TARGET
