// The noise stream: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11) and the Box-Muller transform.
// The elementary functions are series in plain arithmetic, so that they vectorise and agree on every device.
// Draws are made in single precision for runs of either, which so get the same noise.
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
  constexpr float coefficient = Series::coefficient(First);
  if constexpr (First + 1 == Series::terms) {
    return V(coefficient);
  } else {
    return multiply_add(horner<Series, First + 1>(x), x, V(coefficient));
  }
}

// The series are minimax fits in powers of x^2, each good to rounding.

// 4 artanh(x) / x, for |x| <= 3 - 2 sqrt(2).
struct InverseTanhSeries {
  static constexpr int terms = 4;
  static STATSTOCH_INLINE constexpr float coefficient(int i) {
    constexpr float coefficients[terms] = {1, 0.3333338819, 0.1998877073, 0.1493586544};
    return 4 * coefficients[i];
  }
};

// cos(x), for |x| <= pi / 2.
struct CosineSeries {
  static constexpr int terms = 6;
  static STATSTOCH_INLINE constexpr float coefficient(int i) {
    constexpr float coefficients[terms] = {
        1, -0.4999999955, 0.04166664073, -0.001388840351, 2.476188613e-05, -2.607710317e-07};
    return coefficients[i];
  }
};

// sin(x) / x, for |x| <= pi / 2.
struct SineSeries {
  static constexpr int terms = 5;
  static STATSTOCH_INLINE constexpr float coefficient(int i) {
    constexpr float coefficients[terms] = {1, -0.166666571, 0.00833301729, -0.0001980661508, 2.600054501e-06};
    return coefficients[i];
  }
};

// -2 log(x) for a normal number 0 < x <= 1.
template <class V>
STATSTOCH_INLINE V minus_two_log(V x) {
  using Bits = typename Traits<V>::Bits;
  constexpr int digits = 23, bias = 127;
  constexpr uint32_t unit = 1u << digits;
  const uint32_t root_half = reinterpret_bits<uint32_t>(0.70710678f);
  // Split x = 2^e m with m in [sqrt(1/2), sqrt(2)). OR-ing the exponent into 2^digits converts it to a real.
  const Bits shifted = reinterpret_bits<Bits>(x) + (reinterpret_bits<uint32_t>(1.0f) - root_half);
  const V mantissa = reinterpret_bits<V>(Bits((shifted & (unit - 1)) + root_half));
  const V biased = reinterpret_bits<V>(Bits((shifted >> digits) | reinterpret_bits<uint32_t>(float(unit))));
  const V minus_exponent = V(float(unit + bias)) - biased;
  const V ratio = (V(1.0f) - mantissa) / (V(1.0f) + mantissa);
  return multiply_add(ratio, horner<InverseTanhSeries>(ratio * ratio), minus_exponent * V(float(2 * M_LN2)));
}

// The first half of the Box-Muller transform, from the top 31 bits of a random word.
template <class V>
STATSTOCH_INLINE V squared_radius(V first) {
  return minus_two_log(multiply_add(first, V(0x1p-31f), V(0x1p-32f)));
}

// Two independent standard normals, from that and the top 31 bits of a second word.
template <class V>
STATSTOCH_INLINE Complex<V> box_muller(V squared, V second) {
  const V radius = square_root(squared);
  // The half angle lies within pi / 2 of zero, where the series need no range reduction.
  const V half_angle = multiply_add(second, V(float(M_PI * 0x1p-31)), V(float(-M_PI / 2)));
  const V square = half_angle * half_angle;
  const V sine = half_angle * horner<SineSeries>(square);
  const V cosine = horner<CosineSeries>(square);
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
    const Complex<float> normal =
        box_muller(squared_radius(top_31_bits(words[i])), top_31_bits(words[i + 1]));
    normals[i] = normal.re, normals[i + 1] = normal.im;
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
