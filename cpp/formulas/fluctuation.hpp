// The Euler-Maruyama update of a complex mode, and its adjoint. Each formula gives one part of a mode, real
// or imaginary, from that part and its partner, the other one. A member's parts are numbered as they lie in
// memory.
#pragma once

#include "formulas/number.hpp"
#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

// What turns a part's draw into that part of dW.
template <class T>
STATSTOCH_INLINE T increment_scale(const Fluctuation<T>& problem, int64_t part) {
  if (problem.increments) return 1;
  if (problem.real_modes && problem.real_modes[part / 2] != 0) return part % 2 ? 0 : T(sqrt(problem.dt));
  return T(sqrt(problem.dt / 2));
}

template <class V>
struct PartUpdate {
  using T = typename Traits<V>::Scalar;
  V growth, turning, kick;  // the weights of the part, of its partner and of its draw in the step's change

  STATSTOCH_INLINE PartUpdate(const Fluctuation<T>& problem, int64_t entry, int64_t part) {
    const int64_t at = entry * problem.modes + part / 2;
    const T dt = T(problem.dt);
    growth = V(dt * (problem.rate[2 * at] - problem.damping[at]));
    turning = V((part % 2 ? dt : -dt) * problem.rate[2 * at + 1]);
    kick = V(increment_scale(problem, part) * problem.noise[at]);
  }

  // Weight by weight. GCC would copy the whole in narrow pieces, and loading those as vectors stalls.
  STATSTOCH_INLINE PartUpdate(const PartUpdate& other)
      : growth(other.growth), turning(other.turning), kick(other.kick) {}

  STATSTOCH_INLINE V forward(V z, V partner, V draw) const {
    return multiply_add(kick, draw, multiply_add(growth, z, multiply_add(turning, partner, z)));
  }

  STATSTOCH_INLINE V adjoint(V g, V partner) const {
    return multiply_add(growth, g, subtract_product(g, turning, partner));
  }
};

// dt sum_i matrix[i stride] x(i): a row of the coupling, or with a row's length as stride, a column.
template <class V, class T, class Parts>
STATSTOCH_INLINE V coupling_sum(T dt, const T* matrix, int64_t stride, int64_t width, Parts x) {
  V even(T(0)), odd(T(0));
  for (int64_t i = 0; i < width; i += 2) {
    even = multiply_add(V(matrix[i * stride]), x(i), even);
    odd = multiply_add(V(matrix[(i + 1) * stride]), x(i + 1), odd);
  }
  return V(dt) * (even + odd);
}

// The whole cotangent g of a part of z' is that of z' itself, plus the part times this.
template <class T>
STATSTOCH_INLINE T variance_weight(const FluctuationAdjoint<T>& adjoint, int64_t entry, int64_t part) {
  const Fluctuation<T>& problem = adjoint.forward;
  return adjoint.of_variance[entry * problem.modes + part / 2] * T(2.0 / double(problem.members - 1));
}

// One member's share of a part's three sums, which give the cotangents of the growth, turning and noise.
template <class V>
STATSTOCH_INLINE void gather_part(V z, V draw, V g, V partner, V (&sums)[3]) {
  sums[0] = multiply_add(g, z, sums[0]);
  sums[1] = multiply_add(partner, z, sums[1]);
  sums[2] = multiply_add(g, draw, sums[2]);
}

// Stores the cotangents of mode `index`, or past the modes, of an entry of the coupling. total(i) is an
// entry's sum over its members: first the (3, parts) of gather_part, then the (parts, parts) of g z^T.
template <class T, class Total>
STATSTOCH_INLINE void store_gradient(const FluctuationAdjoint<T>& adjoint, int64_t entry, int64_t index,
                                     Total total) {
  const Fluctuation<T>& problem = adjoint.forward;
  const int64_t width = 2 * problem.modes, at = entry * problem.modes + index, re = 2 * index, im = re + 1;
  if (index >= problem.modes) {
    index -= problem.modes;
    adjoint.of_coupling[entry * width * width + index] = T(problem.dt * total(3 * width + index));
    return;
  }
  adjoint.of_rate[2 * at] = T(problem.dt * (total(re) + total(im)));
  adjoint.of_rate[2 * at + 1] = T(problem.dt * (total(width + re) - total(width + im)));
  adjoint.of_damping[at] = -adjoint.of_rate[2 * at];
  adjoint.of_noise[at] = T(increment_scale(problem, re) * total(2 * width + re) +
                           increment_scale(problem, im) * total(2 * width + im));
}

}  // namespace statstoch::STATSTOCH_TARGET
