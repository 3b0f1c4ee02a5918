// The Lorenz-96 tendency and its adjoint, and an RK4 stage that is fused with it.
#pragma once

#include "formulas/runge_kutta.hpp"
#include "problems.hpp"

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

// `rest` plus entry j of the advection's J(y)^T v. `y` holds sites j - 2, j - 1, j + 1 and j + 2, and `v`
// sites j + 2 down to j - 1, of which j is not read.
template <class V>
STATSTOCH_INLINE V advection_adjoint_of(const V (&y)[4], const V (&v)[4], V rest) {
  return multiply_add(v[3], y[0], subtract_product(multiply_add(v[1], y[3] - y[1], rest), v[0], y[2]));
}

// The same for the whole tendency. Its first operation takes the damping's sign with it.
template <class V, class Damping>
STATSTOCH_INLINE V tendency_adjoint(const V (&y)[4], const V (&v)[4], Damping damping) {
  const V near = multiply_subtract(v[1], y[3] - y[1], damped(damping, v[2]));
  return multiply_add(v[3], y[0], subtract_product(near, v[0], y[2]));
}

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

// A ring's advection, y(j) being site j, and its adjoint. Each is added to `rest`.
struct Ring {
  int n;

  STATSTOCH_INLINE int wrap(int j) const { return j < 0 ? j + n : j >= n ? j - n : j; }

  template <class V, class Read>
  STATSTOCH_INLINE V advection(int j, Read y, V rest) const {
    return multiply_add(y(wrap(j + 1)) - y(wrap(j - 2)), y(wrap(j - 1)), rest);
  }

  template <class V, class Read, class ReadCotangent>
  STATSTOCH_INLINE V advection_adjoint(int j, Read y, ReadCotangent v, V rest) const {
    const V around[4] = {y(wrap(j - 2)), y(wrap(j - 1)), y(wrap(j + 1)), y(wrap(j + 2))};
    return advection_adjoint_of(around, {v(wrap(j + 2)), v(wrap(j + 1)), rest, v(wrap(j - 1))}, rest);
  }
};

template <class T>
struct Lorenz96Formula {
  static constexpr const char* name = "lorenz96";
  Ring ring;

  STATSTOCH_INLINE explicit Lorenz96Formula(const Integration<T>& problem) : ring{int(problem.n)} {}

  template <class V, class Read>
  STATSTOCH_INLINE V drift(int j, Read y, V rest) const {
    return ring.advection(j, y, rest);
  }
  template <class V, class Read, class ReadCotangent>
  STATSTOCH_INLINE V drift_adjoint(int j, Read y, ReadCotangent v, V rest) const {
    return ring.advection_adjoint(j, y, v, rest);
  }
  template <class V, class Read, class Add>
  STATSTOCH_INLINE void gather_parameters(int, Read, V, Add) const {}
};

}  // namespace statstoch::STATSTOCH_TARGET
