// Two-scale Lorenz-96: K slow variables X, then one ring of K J fast ones Y, which runs the other way round.
// The layout holds each fast variable's sector.
#pragma once

#include "formulas/lorenz96.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
struct TwoScaleFormula {
  static constexpr const char* name = "two_scale";
  Ring slow, fast;
  int per_sector;
  const int32_t* sector;
  T coupling, gain, decay, drive;  // h c / b, c b, 1 / b and h / b^2

  STATSTOCH_INLINE explicit TwoScaleFormula(const Integration<T>& problem)
      : slow{int(problem.forced)},
        fast{int(problem.n - problem.forced)},
        per_sector(fast.n / slow.n),
        sector(problem.system.layout),
        coupling(problem.system.parameters[0]),
        gain(problem.system.parameters[1]),
        decay(problem.system.parameters[2]),
        drive(problem.system.parameters[3]) {}

  // A fast variable's slope over the gain. `y` holds j - 1 ... j + 2, and `push` is the drive times X.
  template <class V>
  STATSTOCH_INLINE V fast_slope(const V (&y)[4], V push) const {
    return scale_add(-decay, y[1], multiply_add(y[0] - y[3], y[2], push));
  }

  // Its adjoint. `y` holds j - 2 ... j + 2, `v` j - 2 ... j + 1, and `pull` is minus the drive times X's
  // cotangent.
  template <class V>
  STATSTOCH_INLINE V fast_adjoint(const V (&y)[5], const V (&v)[4], V pull) const {
    return scale_add(-decay, v[2], advection_adjoint_of({y[4], y[3], y[1], y[0]}, v, pull));
  }

  template <class V, class Read>
  STATSTOCH_INLINE V drift(int i, Read y, V rest) const {
    if (i < slow.n) return slow.advection(i, y, scale_add(-coupling, sector_sum(i, y), rest));
    const int j = i - slow.n;
    const V window[4] = {y(around(j - 1)), y(i), y(around(j + 1)), y(around(j + 2))};
    return scale_add(gain, fast_slope(window, scale_add(drive, y(sector[j]), V(T(0)))), rest);
  }

  template <class V, class Read, class ReadCotangent>
  STATSTOCH_INLINE V drift_adjoint(int i, Read y, ReadCotangent v, V rest) const {
    if (i < slow.n) return slow.advection_adjoint(i, y, v, scale_add(coupling, sector_sum(i, v), rest));
    const int j = i - slow.n;
    const V states[5] = {y(around(j - 2)), y(around(j - 1)), rest, y(around(j + 1)), y(around(j + 2))};
    const V cotangents[4] = {v(around(j - 2)), v(around(j - 1)), v(i), v(around(j + 1))};
    return scale_add(gain, fast_adjoint(states, cotangents, scale_add(-drive, v(sector[j]), V(T(0)))), rest);
  }

  template <class V, class Read, class Add>
  STATSTOCH_INLINE void gather_parameters(int, Read, V, Add) const {}

 private:
  STATSTOCH_INLINE int around(int j) const { return slow.n + fast.wrap(j); }

  template <class Read>
  STATSTOCH_INLINE auto sector_sum(int k, Read y) const {
    const int first = slow.n + k * per_sector;
    auto sum = y(first);
    for (int j = 1; j < per_sector; ++j) sum = sum + y(first + j);
    return sum;
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
