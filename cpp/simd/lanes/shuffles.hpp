// Rearrangements of lanes. A parameter of type Lanes is given kLanes<T>.
#pragma once

#include "simd/lanes/vector.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The lanes of a followed by b, from Offset on.
template <int Offset, class T, int... Lane>
STATSTOCH_INLINE Vector<T> slide(Vector<T> a, Vector<T> b, Lanes<Lane...>) {
  return shuffle<(Offset + Lane)...>(a, b);
}

// An order of the lanes that is known only at run time. It moves 32-bit words, which takes one instruction.
template <class T>
class Permutation {
  static constexpr int kWords = Vector<float>::lanes, kWordsEach = sizeof(T) / sizeof(float);

 public:
  Permutation() = default;
  template <class Source>
  explicit Permutation(Source source_of_lane) {
    for (int i = 0; i < kWords; ++i) order_[i] = source_of_lane(i / kWordsEach) * kWordsEach + i % kWordsEach;
  }

  STATSTOCH_INLINE Vector<T> operator()(Vector<T> x) const {
    const Raw<float> words = Raw<float>(x.raw);
#if defined(__clang__)
    Raw<float> moved = words;
    for (int i = 0; i < kWords; ++i) moved[i] = words[order_[i]];
    return Raw<T>(moved);
#else
    return Raw<T>(__builtin_shuffle(words, order_));
#endif
  }

 private:
  Raw<uint32_t> order_ = {};
};

// Swaps the real and imaginary parts.
template <class T, int... Lane>
STATSTOCH_INLINE Vector<T> partners(Vector<T> x, Lanes<Lane...>) {
  return shuffle<(Lane ^ 1)...>(x, x);
}

// Shuffles are cheapest within 16-byte segments, or of whole segments.
template <class T>
constexpr int kSegment = 16 / sizeof(T);

template <int Half, class T, int... Lane>
STATSTOCH_INLINE Vector<T> interleave_within(Vector<T> a, Vector<T> b, Lanes<Lane...>) {
  constexpr int size = kSegment<T>;
  return shuffle<(Lane / size * size + Half * size / 2 + Lane % size / 2 + Lane % 2 * Vector<T>::lanes)...>(
      a, b);
}

template <int Parity, class T, int... Lane>
STATSTOCH_INLINE Vector<T> alternate_segments(Vector<T> a, Vector<T> b, Lanes<Lane...>) {
  constexpr int size = kSegment<T>;
  return shuffle<((Lane / size * 2 + Parity) * size + Lane % size)...>(a, b);
}

// Perfect shuffles transpose the squares within the segments, and their inverses the square of segments.
template <class T>
STATSTOCH_INLINE void transpose(const T* source, int64_t source_stride, T* target, int64_t target_stride) {
  constexpr int lanes = Vector<T>::lanes, size = kSegment<T>;
  Vector<T> block[lanes], mixed[lanes];
  STATSTOCH_UNROLL
  for (int i = 0; i < lanes; ++i) block[i] = Vector<T>::load(source + i * source_stride);
  STATSTOCH_UNROLL
  for (int done = 1; done < lanes; done *= 2) {
    STATSTOCH_UNROLL
    for (int i = 0; i < lanes / 2; ++i) {
      if (done < size) {
        const int row = i / (size / 2) * size + i % (size / 2);
        mixed[2 * i] = interleave_within<0>(block[row], block[row + size / 2], kLanes<T>);
        mixed[2 * i + 1] = interleave_within<1>(block[row], block[row + size / 2], kLanes<T>);
      } else {
        const int row = i / size * 2 * size + i % size;
        mixed[i] = alternate_segments<0>(block[row], block[row + size], kLanes<T>);
        mixed[i + lanes / 2] = alternate_segments<1>(block[row], block[row + size], kLanes<T>);
      }
    }
    STATSTOCH_UNROLL
    for (int i = 0; i < lanes; ++i) block[i] = mixed[i];
  }
  STATSTOCH_UNROLL
  for (int i = 0; i < lanes; ++i) block[i].store(target + i * target_stride);
}

}  // namespace statstoch::STATSTOCH_TARGET
