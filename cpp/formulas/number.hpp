// What the formulas ask of a number type, given here for scalars. simd/lanes/vector.hpp does the same for
// vectors.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__CUDACC__)
#define STATSTOCH_INLINE __host__ __device__ __forceinline__
#define STATSTOCH_UNROLL _Pragma("unroll")
#define STATSTOCH_NO_UNROLL _Pragma("unroll 1")
#define STATSTOCH_INLINE_LAMBDA
#else
#if !defined(STATSTOCH_INLINE)
#define STATSTOCH_INLINE inline __attribute__((always_inline))
#endif
#define STATSTOCH_UNROLL _Pragma("GCC unroll 16")
#define STATSTOCH_NO_UNROLL _Pragma("GCC unroll 1")
#if defined(__OPTIMIZE__)
#define STATSTOCH_INLINE_LAMBDA __attribute__((always_inline))
#else
#define STATSTOCH_INLINE_LAMBDA
#endif
#endif

// Each instruction set compiles into a namespace of its own, so the linker cannot merge their inline
// functions.
namespace statstoch::STATSTOCH_TARGET {

#if defined(__CUDACC__) || defined(__FMA__) || defined(__aarch64__)
STATSTOCH_INLINE float multiply_add(float a, float b, float c) { return fmaf(a, b, c); }
STATSTOCH_INLINE double multiply_add(double a, double b, double c) { return fma(a, b, c); }
#else
STATSTOCH_INLINE float multiply_add(float a, float b, float c) { return a * b + c; }
STATSTOCH_INLINE double multiply_add(double a, double b, double c) { return a * b + c; }
#endif

// c - a b and a b - c. Vectors have instructions for them, which a compiler may miss if a negation is shared.
template <class V>
STATSTOCH_INLINE V subtract_product(V c, V a, V b) {
  return multiply_add(-a, b, c);
}
template <class V>
STATSTOCH_INLINE V multiply_subtract(V a, V b, V c) {
  return multiply_add(a, b, -c);
}

// weight x, and weight x + c, for a scalar weight.
template <class T, class V>
STATSTOCH_INLINE V scaled(T weight, V x) {
  return V(weight) * x;
}
template <class T, class V>
STATSTOCH_INLINE V scale_add(T weight, V x, V c) {
  return multiply_add(V(weight), x, c);
}

STATSTOCH_INLINE float square_root(float x) { return sqrtf(x); }
STATSTOCH_INLINE double square_root(double x) { return sqrt(x); }

template <class To, class From>
struct BitCast {
  static STATSTOCH_INLINE To of(const From& from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    memcpy(static_cast<void*>(&to), &from, sizeof(To));
    return to;
  }
};

template <class To, class From>
STATSTOCH_INLINE To reinterpret_bits(const From& from) {
  return BitCast<To, From>::of(from);
}

// Scalar: one lane. Bits: an unsigned integer of the same width.
template <class V>
struct Traits;

template <class T, class Unsigned>
struct ScalarTraits {
  using Scalar = T;
  using Bits = Unsigned;
};
template <>
struct Traits<float> : ScalarTraits<float, uint32_t> {};
template <>
struct Traits<double> : ScalarTraits<double, uint64_t> {};

STATSTOCH_INLINE float top_31_bits(uint32_t word) { return static_cast<float>(word >> 1); }

STATSTOCH_INLINE void multiply_wide(uint32_t a, uint32_t b, uint32_t& high, uint32_t& low) {
  const uint64_t product = static_cast<uint64_t>(a) * b;
  high = static_cast<uint32_t>(product >> 32);
  low = static_cast<uint32_t>(product);
}

template <class V>
struct Complex {
  V re, im;
};

STATSTOCH_INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
STATSTOCH_INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
STATSTOCH_INLINE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

}  // namespace statstoch::STATSTOCH_TARGET
