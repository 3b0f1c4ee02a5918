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

template <class T, int... Lane>
STATSTOCH_INLINE Vector<T> low_halves(Vector<T> even, Vector<T> odd, Lanes<Lane...>) {
  return shuffle<(Lane / 2 * 2 + Lane % 2 * Vector<T>::lanes)...>(even, odd);
}

// Random words lie in the low halves of 64-bit lanes, where the widening multiply wants them; the high halves
// hold rubbish. Float vectors have twice the lanes, so they take two parts: the even lanes and the odd.
template <int Parts>
struct Words {
  Raw<uint64_t> part[Parts];

  Words() = default;
  STATSTOCH_INLINE explicit Words(uint32_t value) {
    for (int p = 0; p < Parts; ++p) part[p] = Raw<uint64_t>{} + uint64_t(value);
  }
  static STATSTOCH_INLINE Words counting_from(int64_t first) {
    Raw<uint64_t> ramp{};
    for (int lane = 0; lane < Vector<double>::lanes; ++lane) ramp[lane] = lane * Parts;
    Words words;
    for (int p = 0; p < Parts; ++p) words.part[p] = ramp + uint64_t(first + p);
    return words;
  }
  friend STATSTOCH_INLINE Words operator^(Words a, Words b) {
    for (int p = 0; p < Parts; ++p) a.part[p] ^= b.part[p];
    return a;
  }
  friend STATSTOCH_INLINE void multiply_wide(Words a, uint32_t b, Words& high, Words& low) {
    for (int p = 0; p < Parts; ++p) {
#if defined(STATSTOCH_X86)
      const auto factor = STATSTOCH_X86(set1_epi32)(int(b));
      low.part[p] = Raw<uint64_t>(STATSTOCH_X86(mul_epu32)(decltype(factor)(a.part[p]), factor));
#else
      low.part[p] = (a.part[p] & 0xFFFFFFFFu) * b;
#endif
      high.part[p] = low.part[p] >> 32;
    }
  }
};

template <class T>
struct Traits<Vector<T>> {
  using Scalar = T;
  using Bits = Raw<typename Traits<T>::Bits>;
  using Word = Words<8 / sizeof(T)>;

  static STATSTOCH_INLINE Vector<T> top_31_bits(Word word) {
    if constexpr (sizeof(T) == 8) {
      return Raw<T>(((word.part[0] >> 1) & 0x7FFFFFFFu) | reinterpret_bits<uint64_t>(0x1p52)) - 0x1p52;
    } else {
      const Vector<T> words = low_halves<T>(Raw<T>(word.part[0]), Raw<T>(word.part[1]), kLanes<T>);
      return __builtin_convertvector(Raw<int32_t>(Bits(words.raw) >> 1), Raw<T>);
    }
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
