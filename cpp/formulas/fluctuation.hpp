// The Euler-Maruyama update of one complex mode, and its adjoint.
#pragma once

#include "formulas/number.hpp"
#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class V>
struct ModeUpdate {
  using T = typename Traits<V>::Scalar;
  Complex<V> drift;      // dt (rate - damping)
  Complex<V> increment;  // what turns each part of a draw into that part of dW
  Complex<V> kick;       // the same times the noise amplitude

  STATSTOCH_INLINE ModeUpdate(const Fluctuation<T>& problem, int64_t entry, int64_t mode) {
    const int64_t at = entry * problem.modes + mode;
    const T dt = T(problem.dt);
    drift = {V(dt * (problem.rate[2 * at] - problem.damping[at])), V(dt * problem.rate[2 * at + 1])};
    T re = 1, im = 1;
    if (!problem.increments) {
      const bool real = problem.real_modes && problem.real_modes[mode] != 0;
      re = T(sqrt(real ? problem.dt : problem.dt / 2));
      im = real ? 0 : re;
    }
    increment = {V(re), V(im)};
    kick = {V(re * problem.noise[at]), V(im * problem.noise[at])};
  }

  STATSTOCH_INLINE Complex<V> forward(Complex<V> z, Complex<V> draw) const {
    return {multiply_add(kick.re, draw.re, multiply_add(drift.re, z.re, multiply_add(-drift.im, z.im, z.re))),
            multiply_add(kick.im, draw.im, multiply_add(drift.re, z.im, multiply_add(drift.im, z.re, z.im)))};
  }

  STATSTOCH_INLINE Complex<V> adjoint(Complex<V> g) const {
    return {multiply_add(drift.re, g.re, multiply_add(drift.im, g.im, g.re)),
            multiply_add(drift.re, g.im, multiply_add(-drift.im, g.re, g.im))};
  }

  // One member's share of the cotangents of the drift (real and imaginary) and of the noise amplitude.
  STATSTOCH_INLINE void gather(Complex<V> z, Complex<V> draw, Complex<V> g, V* sums) const {
    sums[0] = multiply_add(g.re, z.re, multiply_add(g.im, z.im, sums[0]));
    sums[1] = multiply_add(g.im, z.re, multiply_add(-g.re, z.im, sums[1]));
    sums[2] = multiply_add(g.re * increment.re, draw.re, multiply_add(g.im * increment.im, draw.im, sums[2]));
  }
};

// base + dt sum_i matrix[i stride] x[i]: a row of the coupling, or with a row's length as stride, a column.
template <class V, class T>
STATSTOCH_INLINE V add_coupling(V base, T dt, const T* matrix, int64_t stride, const V* x, int64_t width) {
  V even(T(0)), odd(T(0));
  for (int64_t i = 0; i < width; i += 2) {
    even = multiply_add(V(matrix[i * stride]), x[i], even);
    odd = multiply_add(V(matrix[(i + 1) * stride]), x[i + 1], odd);
  }
  return multiply_add(V(dt), even + odd, base);
}

// The cotangent of z' with the variance's share added.
template <class V, class T>
STATSTOCH_INLINE V with_variance_cotangent(V of_end, V end, T of_variance, int64_t members) {
  return multiply_add(V(of_variance * T(2.0 / double(members - 1))), end, of_end);
}

// The backward pass reduces 3 sums a mode, then the coupling's entries if they are wanted.
template <class T>
STATSTOCH_INLINE int64_t gradient_count(const FluctuationAdjoint<T>& adjoint) {
  const int64_t modes = adjoint.forward.modes;
  return 3 * modes + (adjoint.of_coupling ? 4 * modes * modes : 0);
}

template <class T>
STATSTOCH_INLINE void store_gradient(const FluctuationAdjoint<T>& adjoint, int64_t entry, int64_t index,
                                     double sum) {
  const int64_t modes = adjoint.forward.modes, at = entry * modes + index / 3;
  const T scaled = T(sum * adjoint.forward.dt);
  if (index >= 3 * modes) {
    adjoint.of_coupling[entry * 4 * modes * modes + index - 3 * modes] = scaled;
  } else if (index % 3 == 2) {
    adjoint.of_noise[at] = T(sum);
  } else {
    adjoint.of_rate[2 * at + index % 3] = scaled;
    if (index % 3 == 0) adjoint.of_damping[at] = -scaled;
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
