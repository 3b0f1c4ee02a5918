// Short Fourier transforms in registers, whose elements are whole vectors.
#pragma once

#include "simd/lanes/vector.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
struct Butterflies {
  using V = Vector<T>;
  using C = Complex<V>;

  static STATSTOCH_INLINE C plus(C a, C b) { return {a.re + b.re, a.im + b.im}; }
  static STATSTOCH_INLINE C minus(C a, C b) { return {a.re - b.re, a.im - b.im}; }
  static STATSTOCH_INLINE C scaled_plus(T a, C x, C y) {
    return {multiply_add(V(a), x.re, y.re), multiply_add(V(a), x.im, y.im)};
  }
  static STATSTOCH_INLINE C rotated(C x, Complex<T> w) {
    return {subtract_product(V(w.re) * x.re, V(w.im), x.im), multiply_add(V(w.im), x.re, V(w.re) * x.im)};
  }
  // even - i odd and even + i odd: the outputs k and radix - k.
  static STATSTOCH_INLINE void mirror(C even, C odd, C& low, C& high) {
    low = {even.re + odd.im, even.im - odd.re};
    high = {even.re - odd.im, even.im + odd.re};
  }
  static STATSTOCH_INLINE void mirror(C even, T scale, C odd, C& low, C& high) {
    low = {multiply_add(V(scale), odd.im, even.re), multiply_add(-V(scale), odd.re, even.im)};
    high = {multiply_add(-V(scale), odd.im, even.re), multiply_add(V(scale), odd.re, even.im)};
  }

  static STATSTOCH_INLINE void butterfly(C (&x)[2]) {
    const C sum = plus(x[0], x[1]);
    x[1] = minus(x[0], x[1]);
    x[0] = sum;
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[3]) {
    constexpr T sine = 0.86602540378443865;
    const C sum = plus(x[1], x[2]), gap = minus(x[1], x[2]), centre = scaled_plus(T(-0.5), sum, x[0]);
    x[0] = plus(x[0], sum);
    mirror(centre, sine, gap, x[1], x[2]);
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[4]) {
    const C even = plus(x[0], x[2]), odd = plus(x[1], x[3]);
    mirror(minus(x[0], x[2]), minus(x[1], x[3]), x[1], x[3]);
    x[0] = plus(even, odd);
    x[2] = minus(even, odd);
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[8]) {
    constexpr T root = 0.70710678118654752;
    C even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly(even);
    butterfly(odd);
    const C first = {odd[1].re + odd[1].im, odd[1].im - odd[1].re};
    const C third = {odd[3].re - odd[3].im, odd[3].re + odd[3].im};
    x[0] = plus(even[0], odd[0]), x[4] = minus(even[0], odd[0]);
    x[1] = scaled_plus(root, first, even[1]), x[5] = scaled_plus(-root, first, even[1]);
    mirror(even[2], odd[2], x[2], x[6]);
    x[3] = scaled_plus(-root, third, even[3]), x[7] = scaled_plus(root, third, even[3]);
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[5]) {
    // The cosines of the fifth and two fifths of a turn are -1/4 plus and minus this spread.
    constexpr T spread = 0.55901699437494742, sin1 = 0.95105651629515357,
                sin2_over_sin1 = 0.61803398874989485;
    const C sum1 = plus(x[1], x[4]), gap1 = minus(x[1], x[4]), sum2 = plus(x[2], x[3]),
            gap2 = minus(x[2], x[3]);
    const C sum = plus(sum1, sum2), gap = minus(sum1, sum2), first = x[0];
    x[0] = plus(first, sum);
    const C centre = scaled_plus(T(-0.25), sum, first);
    mirror(scaled_plus(spread, gap, centre), sin1, scaled_plus(sin2_over_sin1, gap2, gap1), x[1], x[4]);
    mirror(scaled_plus(-spread, gap, centre), sin1, scaled_plus(-sin2_over_sin1, gap1, gap2), x[3], x[2]);
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
