// The SIMD number type, as wide as the instruction set that this file is compiled for.
#pragma once

#include <utility>

#include "formulas/number.hpp"

#if defined(__AVX512F__)
#define STATSTOCH_VECTOR_BYTES 64
#define STATSTOCH_X86(name) _mm512_##name
#elif defined(__AVX2__)
#define STATSTOCH_VECTOR_BYTES 32
#define STATSTOCH_X86(name) _mm256_##name
#elif defined(__SSE2__)
#define STATSTOCH_VECTOR_BYTES 16
#define STATSTOCH_X86(name) _mm_##name
#else
#define STATSTOCH_VECTOR_BYTES 16
#endif

#if defined(STATSTOCH_X86)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace statstoch::STATSTOCH_TARGET {

#if defined(__AVX512F__) || defined(__aarch64__)
constexpr int kVectorRegisters = 32;
#else
constexpr int kVectorRegisters = 16;
#endif

#if defined(__AVX2__) || defined(__aarch64__)
constexpr bool kWorthSpecialising = true;
#else
constexpr bool kWorthSpecialising = false;
#endif

template <class T>
struct RawVector {
  typedef T Type __attribute__((vector_size(STATSTOCH_VECTOR_BYTES)));
};
template <class T>
using Raw = typename RawVector<T>::Type;

template <class T>
struct Vector {
  static constexpr int lanes = STATSTOCH_VECTOR_BYTES / sizeof(T);
  Raw<T> raw;

  Vector() = default;
  STATSTOCH_INLINE Vector(Raw<T> value) : raw(value) {}
  STATSTOCH_INLINE explicit Vector(T value) : raw(value - Raw<T>{}) {}

  static STATSTOCH_INLINE Vector load(const T* source) {
    Raw<T> value;
    memcpy(&value, source, sizeof value);
    return value;
  }
  STATSTOCH_INLINE void store(T* target) const { memcpy(target, &raw, sizeof raw); }

  friend STATSTOCH_INLINE Vector operator+(Vector a, Vector b) { return a.raw + b.raw; }
  friend STATSTOCH_INLINE Vector operator-(Vector a, Vector b) { return a.raw - b.raw; }
  friend STATSTOCH_INLINE Vector operator*(Vector a, Vector b) { return a.raw * b.raw; }
  friend STATSTOCH_INLINE Vector operator/(Vector a, Vector b) { return a.raw / b.raw; }
  friend STATSTOCH_INLINE Vector operator-(Vector a) { return -a.raw; }
};

template <class T>
STATSTOCH_INLINE Vector<T> multiply_add(Vector<T> a, Vector<T> b, Vector<T> c) {
#if defined(STATSTOCH_X86) && defined(__FMA__)
  if constexpr (sizeof(T) == 4) {
    return Raw<T>(STATSTOCH_X86(fmadd_ps)(a.raw, b.raw, c.raw));
  } else {
    return Raw<T>(STATSTOCH_X86(fmadd_pd)(a.raw, b.raw, c.raw));
  }
#elif defined(__aarch64__)
  if constexpr (sizeof(T) == 4) {
    return Raw<T>(vfmaq_f32(c.raw, a.raw, b.raw));
  } else {
    return Raw<T>(vfmaq_f64(c.raw, a.raw, b.raw));
  }
#else
  return a * b + c;
#endif
}

#if defined(STATSTOCH_X86) && defined(__FMA__)
template <class T>
STATSTOCH_INLINE Vector<T> subtract_product(Vector<T> c, Vector<T> a, Vector<T> b) {
  if constexpr (sizeof(T) == 4) {
    return Raw<T>(STATSTOCH_X86(fnmadd_ps)(a.raw, b.raw, c.raw));
  } else {
    return Raw<T>(STATSTOCH_X86(fnmadd_pd)(a.raw, b.raw, c.raw));
  }
}
template <class T>
STATSTOCH_INLINE Vector<T> multiply_subtract(Vector<T> a, Vector<T> b, Vector<T> c) {
  if constexpr (sizeof(T) == 4) {
    return Raw<T>(STATSTOCH_X86(fmsub_ps)(a.raw, b.raw, c.raw));
  } else {
    return Raw<T>(STATSTOCH_X86(fmsub_pd)(a.raw, b.raw, c.raw));
  }
}
#endif

template <class T>
STATSTOCH_INLINE Vector<T> square_root(Vector<T> x) {
#if defined(STATSTOCH_X86)
  if constexpr (sizeof(T) == 4) {
    return Raw<T>(STATSTOCH_X86(sqrt_ps)(x.raw));
  } else {
    return Raw<T>(STATSTOCH_X86(sqrt_pd)(x.raw));
  }
#else
  for (int lane = 0; lane < Vector<T>::lanes; ++lane) x.raw[lane] = square_root(T(x.raw[lane]));
  return x;
#endif
}

// Keeps the compiler from loading a value anew for each of its uses.
template <class T>
STATSTOCH_INLINE Vector<T> in_register(Vector<T> x) {
#if defined(STATSTOCH_X86)
  __asm__("" : "+v"(x.raw));
#endif
  return x;
}

template <int... Lane>
using Lanes = std::integer_sequence<int, Lane...>;
template <class T>
constexpr std::make_integer_sequence<int, Vector<T>::lanes> kLanes{};

// The given lanes of a and b, numbered on from a's into b's.
template <int... Index, class T>
STATSTOCH_INLINE Vector<T> shuffle(Vector<T> a, Vector<T> b) {
#if defined(__clang__)
  return __builtin_shufflevector(a.raw, b.raw, Index...);
#else
  using Indices = Raw<typename Traits<T>::Bits>;
  return __builtin_shuffle(a.raw, b.raw, Indices{Index...});
#endif
}

template <class T>
struct Traits<Vector<T>> {
  using Scalar = T;
  using Bits = Raw<typename Traits<T>::Bits>;
};

}  // namespace statstoch::STATSTOCH_TARGET
