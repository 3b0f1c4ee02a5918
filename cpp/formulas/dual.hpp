// A number with its derivative along one direction. Any formula of these gives its exact tangent, and where
// only `change` is used, the compiler drops the rest.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class V>
struct Dual {
  using T = typename Traits<V>::Scalar;
  V value, change;

  Dual() = default;
  STATSTOCH_INLINE Dual(V own_value, V own_change) : value(own_value), change(own_change) {}
  STATSTOCH_INLINE explicit Dual(T constant) : value(constant), change(T(0)) {}

  friend STATSTOCH_INLINE Dual operator+(Dual a, Dual b) { return {a.value + b.value, a.change + b.change}; }
  friend STATSTOCH_INLINE Dual operator-(Dual a, Dual b) { return {a.value - b.value, a.change - b.change}; }
  friend STATSTOCH_INLINE Dual multiply_add(Dual a, Dual b, Dual c) {
    return {multiply_add(a.value, b.value, c.value),
            multiply_add(a.change, b.value, multiply_add(a.value, b.change, c.change))};
  }
  friend STATSTOCH_INLINE Dual scaled(T weight, Dual x) {
    return {scaled(weight, x.value), scaled(weight, x.change)};
  }
  friend STATSTOCH_INLINE Dual scale_add(T weight, Dual x, Dual c) {
    return {scale_add(weight, x.value, c.value), scale_add(weight, x.change, c.change)};
  }
};

template <class V>
struct Traits<Dual<V>> : Traits<V> {};

}  // namespace statstoch::STATSTOCH_TARGET
