// The noise stream, a few tiles at a time.
#pragma once

#include "formulas/random.hpp"
#include "simd/lanes/pack.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A random word for each lane of a float vector.
struct Words {
  Raw<uint32_t> raw;

  Words() = default;
  STATSTOCH_INLINE Words(Raw<uint32_t> value) : raw(value) {}
  STATSTOCH_INLINE explicit Words(uint32_t value) : raw(Raw<uint32_t>{} + value) {}
  static STATSTOCH_INLINE Words counting_from(int64_t first) {
    Raw<uint32_t> ramp{};
    for (int lane = 0; lane < Vector<float>::lanes; ++lane) ramp[lane] = lane;
    return ramp + uint32_t(first);
  }
  friend STATSTOCH_INLINE Words operator^(Words a, Words b) { return a.raw ^ b.raw; }
};

// Of the low halves of 64-bit lanes.
STATSTOCH_INLINE Vector<float> wide_products(Raw<uint64_t> a, uint32_t b) {
#if defined(STATSTOCH_X86)
  auto factor = STATSTOCH_X86(set1_epi32)(int(b));
  return Raw<float>(STATSTOCH_X86(mul_epu32)(decltype(factor)(a), factor));
#else
  return Raw<float>((a & 0xFFFFFFFFu) * b);
#endif
}

// In each four lanes: one half of the two products of `even`, and then of the two of `odd`.
template <int Half, int... Lane>
STATSTOCH_INLINE Words halves(Vector<float> even, Vector<float> odd, Lanes<Lane...>) {
  constexpr int lanes = Vector<float>::lanes;
  return Raw<uint32_t>(
      shuffle<(Lane / 4 * 4 + Lane % 2 * 2 + Half + Lane / 2 % 2 * lanes)...>(even, odd).raw);
}

// It swaps the middle two of each four lanes, which saves shuffles. Philox hands the products of word 0 to
// words 2 and 3, and those of word 2 back. So words 0 and 1 stay in order, and the others stay swapped.
STATSTOCH_INLINE void multiply_wide(Words a, uint32_t b, Words& high, Words& low) {
  const Raw<uint64_t> pairs = Raw<uint64_t>(a.raw);
  const Vector<float> even = wide_products(pairs, b), odd = wide_products(pairs >> 32, b);
  high = halves<1>(even, odd, kLanes<float>);
  low = halves<0>(even, odd, kLanes<float>);
}

template <int... Lane>
STATSTOCH_INLINE Vector<float> middles_swapped(Vector<float> x, Lanes<Lane...>) {
  return shuffle<(Lane / 4 * 4 + Lane % 2 * 2 + Lane / 2 % 2)...>(x, x);
}

// Of Philox's word `index`, in the order of the members.
STATSTOCH_INLINE Vector<float> top_31_bits(Words words, int index) {
  const Vector<float> bits = __builtin_convertvector(Raw<int32_t>(words.raw >> 1), Raw<float>);
  return index < 2 ? bits : middles_swapped(bits, kLanes<float>);
}

// `Tiles` float tiles, `stride` vectors apart.
template <int Tiles, class Meanwhile>
STATSTOCH_INLINE void draw_floats(uint64_t seed, int64_t entry, int64_t member, int64_t step, int64_t modes,
                                  Vector<float>* normals, int64_t stride, Meanwhile meanwhile) {
  using V = Vector<float>;
  // As many of Philox's chains as the registers hold.
  constexpr int most_together = kVectorRegisters / 8;
  constexpr int together = Tiles < most_together ? Tiles : most_together;
  using Word = Pack<Words, together>;
  for (int tile = 0; tile < Tiles; tile += together) {
    const Word members =
        Word::of([=](int i) { return Words::counting_from(member + (tile + i) * V::lanes); });
    for (int64_t pair = 0; 2 * pair < modes; ++pair) {
      meanwhile(4 * together * V::lanes);
      Word words[4];
      noise_words(words, seed, entry, members, pair, step);
      STATSTOCH_UNROLL
      for (int w = 0; w < 4; ++w) {
        if (w == 2 && 2 * pair + 1 == modes) break;
        STATSTOCH_UNROLL
        for (int i = 0; i < together; ++i)
          normals[(tile + i) * stride + 4 * pair + w] = top_31_bits(words[w].item[i], w);
      }
    }
  }
  using Numbers = Pack<V, Tiles>;
  // In one pass, each root would wait for its logarithm's division and series.
  for (V* mode = normals; mode < normals + 2 * modes; mode += 2) {
    const Numbers squared = squared_radius(Numbers::of([=](int i) { return mode[i * stride]; }));
    STATSTOCH_UNROLL
    for (int i = 0; i < Tiles; ++i) mode[i * stride] = squared.item[i];
  }
  for (V* mode = normals; mode < normals + 2 * modes; mode += 2) {
    const Complex<Numbers> normal = box_muller(Numbers::of([=](int i) { return mode[i * stride]; }),
                                               Numbers::of([=](int i) { return mode[i * stride + 1]; }));
    STATSTOCH_UNROLL
    for (int i = 0; i < Tiles; ++i) {
      mode[i * stride] = normal.re.item[i], mode[i * stride + 1] = normal.im.item[i];
    }
  }
}

// Fills `Tiles` consecutive tiles, each of 2 modes standard normals, for the members from `member` on.
// `meanwhile(count)` is called before each further `count` of them are begun.
template <int Tiles, class T, class Meanwhile>
__attribute__((noinline)) void draw_normals(uint64_t seed, int64_t entry, int64_t member, int64_t step,
                                            int64_t modes, Vector<T>* normals, Meanwhile meanwhile) {
  const int64_t width = 2 * modes;
  if constexpr (sizeof(T) == 4) {
    draw_floats<Tiles>(seed, entry, member, step, modes, normals, width, meanwhile);
  } else {
    // A float tile has the members of two double tiles. It is drawn in the place of the first.
    Vector<float>* const floats = reinterpret_cast<Vector<float>*>(normals);
    draw_floats<(Tiles + 1) / 2>(seed, entry, member, step, modes, floats, 2 * width, meanwhile);
    for (int tile = 0; tile < Tiles; tile += 2) {
      for (int64_t i = tile * width; i < (tile + 1) * width; ++i) {
        if (Tiles > 1) normals[i + width] = widened_half(floats[i], 1);
        // As bytes, or the compiler could take the floats for other memory.
        widened_half(floats[i], 0).store(reinterpret_cast<T*>(normals + i));
      }
    }
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
