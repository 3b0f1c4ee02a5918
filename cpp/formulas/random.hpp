// The noise stream: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11) and the Box-Muller transform.
// The elementary functions are series in plain arithmetic, so that they vectorise and agree on every device.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class Word>
STATSTOCH_INLINE void philox(Word (&words)[4], uint64_t seed) {
  uint32_t key0 = static_cast<uint32_t>(seed), key1 = static_cast<uint32_t>(seed >> 32);
  STATSTOCH_UNROLL
  for (int round = 0; round < 10; ++round) {
    Word high0, low0, high1, low1;
    multiply_wide(words[0], 0xD2511F53u, high0, low0);
    multiply_wide(words[2], 0xCD9E8D57u, high1, low1);
    words[0] = high1 ^ words[1] ^ Word(key0);
    words[1] = low1;
    words[2] = high0 ^ words[3] ^ Word(key1);
    words[3] = low0;
    key0 += 0x9E3779B9u;
    key1 += 0xBB67AE85u;
  }
}

// Sum over i of x^i Series::coefficient(i), for First <= i < Series::terms, divided by x^First.
template <class Series, int First = 0, class V>
STATSTOCH_INLINE V horner(V x) {
  constexpr auto coefficient = static_cast<typename Traits<V>::Scalar>(Series::coefficient(First));
  if constexpr (First + 1 == Series::terms) {
    return V(coefficient);
  } else {
    return multiply_add(horner<Series, First + 1>(x), x, V(coefficient));
  }
}

// The series are minimax fits in powers of x^2, each good to the rounding of its precision.

// 4 artanh(x) / x, for |x| <= 3 - 2 sqrt(2).
template <class T>
struct InverseTanhSeries {
  static constexpr int terms = sizeof(T) == 8 ? 7 : 4;
  static STATSTOCH_INLINE constexpr double coefficient(int i) {
    constexpr double narrow[] = {1, 0.3333338819, 0.1998877073, 0.1493586544};
    constexpr double wide[] = {1,
                               0.333333333332936,
                               0.20000000026137527,
                               0.14285708564782415,
                               0.11111685849724724,
                               0.09061821023908644,
                               0.08409914042511081};
    return 4 * (sizeof(T) == 8 ? wide[i] : narrow[i]);
  }
};

// Offset 0 is the cosine and 1 is sin(x) / x, for |x| <= pi / 2.
template <class T, int Offset>
struct CircularSeries {
  static constexpr int terms = (sizeof(T) == 8 ? 9 : 6) - Offset;
  static STATSTOCH_INLINE constexpr double coefficient(int i) {
    constexpr double narrow[2][6] = {
        {1, -0.4999999955, 0.04166664073, -0.001388840351, 2.476188613e-05, -2.607710317e-07},
        {1, -0.166666571, 0.00833301729, -0.0001980661508, 2.600054501e-06}};
    constexpr double wide[2][9] = {
        {1, -0.49999999999999983, 0.04166666666666437, -0.0013888888888785652, 2.4801587279148972e-05,
         -2.755731652522362e-07, 2.087656774083743e-09, -1.1463039364979792e-11, 4.610294119093027e-14},
        {1, -0.1666666666666626, 0.008333333333291273, -0.00019841269826539749, 2.755731677755483e-06,
         -2.505189097242762e-08, 1.604841397537275e-10, -7.377057794396148e-13}};
    return sizeof(T) == 8 ? wide[Offset][i] : narrow[Offset][i];
  }
};

// -2 log(x) for a normal number 0 < x <= 1.
template <class V>
STATSTOCH_INLINE V minus_two_log(V x) {
  using T = typename Traits<V>::Scalar;
  using Bits = typename Traits<V>::Bits;
  using Unsigned = typename Traits<T>::Bits;
  constexpr bool wide = sizeof(T) == 8;
  constexpr int digits = wide ? 52 : 23;
  constexpr Unsigned unit = Unsigned(1) << digits;
  const Unsigned root_half = reinterpret_bits<Unsigned>(T(0.70710678118654752));
  // Split x = 2^e m with m in [sqrt(1/2), sqrt(2)). OR-ing the exponent into 2^digits converts it to a real.
  const Bits shifted = reinterpret_bits<Bits>(x) + (reinterpret_bits<Unsigned>(T(1)) - root_half);
  const V mantissa = reinterpret_bits<V>(Bits((shifted & (unit - 1)) + root_half));
  const V biased = reinterpret_bits<V>(Bits((shifted >> digits) | reinterpret_bits<Unsigned>(T(unit))));
  const V minus_exponent = V(T(unit) + T(wide ? 1023 : 127)) - biased;
  const V ratio = (V(T(1)) - mantissa) / (V(T(1)) + mantissa);
  return multiply_add(ratio, horner<InverseTanhSeries<T>>(ratio * ratio),
                      minus_exponent * V(T(1.3862943611198906)));
}

// The first half of the Box-Muller transform, from the top 31 bits of a random word.
template <class V>
STATSTOCH_INLINE V squared_radius(V first) {
  using T = typename Traits<V>::Scalar;
  return minus_two_log(multiply_add(first, V(T(0x1p-31)), V(T(0x1p-32))));
}

// Two independent standard normals, from that and the top 31 bits of a second word.
template <class V>
STATSTOCH_INLINE Complex<V> box_muller(V squared, V second) {
  using T = typename Traits<V>::Scalar;
  const V radius = square_root(squared);
  // The half angle lies within pi / 2 of zero, where the series need no range reduction.
  const V half_angle = multiply_add(second, V(T(M_PI * 0x1p-31)), V(T(-M_PI / 2)));
  const V square = half_angle * half_angle;
  const V sine = half_angle * horner<CircularSeries<T, 1>>(square);
  const V cosine = horner<CircularSeries<T, 0>>(square);
  const V scaled_sine = (radius + radius) * sine;
  return {multiply_add(-scaled_sine, sine, radius), scaled_sine * cosine};
}

// One Philox block serves modes 2 pair and 2 pair + 1 of one member.
template <class Word>
STATSTOCH_INLINE void noise_words(Word (&words)[4], uint64_t seed, int64_t entry, Word member, int64_t pair,
                                  int64_t step) {
  words[0] = member;
  words[1] = Word(static_cast<uint32_t>(pair));
  words[2] = Word(static_cast<uint32_t>(entry));
  words[3] = Word(static_cast<uint32_t>(step));
  philox(words, seed);
}

// The four normals of one block, for a scalar number type.
template <class T>
STATSTOCH_INLINE void four_normals(T (&normals)[4], uint64_t seed, int64_t entry, uint32_t member,
                                   int64_t pair, int64_t step) {
  uint32_t words[4];
  noise_words(words, seed, entry, member, pair, step);
  STATSTOCH_UNROLL
  for (int i = 0; i < 4; i += 2) {
    const Complex<T> normal =
        box_muller(squared_radius(Traits<T>::top_31_bits(words[i])), Traits<T>::top_31_bits(words[i + 1]));
    normals[i] = normal.re, normals[i + 1] = normal.im;
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
