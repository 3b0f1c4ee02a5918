// The noise stream, a tile at a time.
#pragma once

#include "formulas/random.hpp"
#include "simd/pack.hpp"
#include "simd/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Draws `Ahead` consecutive tiles together, and hands them out as they are asked for.
template <class T, int Ahead>
class TileNoise {
  using V = Vector<T>;
  using Numbers = Pack<V, Ahead>;
  using Word = typename Traits<Numbers>::Word;

 public:
  TileNoise(int64_t modes, uint64_t seed, int64_t entry)
      : modes_(modes), entry_(entry), seed_(seed), normals_(Ahead * 2 * modes) {}

  // 2 modes standard normals for each of the members from `member` on.
  V* draw(int64_t member, int64_t step) {
    if (step != step_ || member < first_ || member >= first_ + Ahead * V::lanes) refill(member, step);
    return normals_ + (member - first_) / V::lanes * 2 * modes_;
  }

 private:
  __attribute__((noinline)) void refill(int64_t member, int64_t step) {
    first_ = member, step_ = step;
    const Word members =
        Word::of([=](int i) { return Traits<V>::Word::counting_from(member + i * V::lanes); });
    const int64_t modes = modes_;
    V* const normals = normals_;
    for (int64_t pair = 0; 2 * pair < modes; ++pair) {
      Word words[4];
      noise_words(words, seed_, entry_, members, pair, step);
      STATSTOCH_UNROLL
      for (int second = 0; second < 2; ++second) {
        const int64_t mode = 2 * pair + second;
        if (mode == modes) break;
        const Complex<Numbers> normal = box_muller<Numbers>(words[2 * second], words[2 * second + 1]);
        STATSTOCH_UNROLL
        for (int i = 0; i < Ahead; ++i) {
          normals[2 * (i * modes + mode)] = normal.re.item[i];
          normals[2 * (i * modes + mode) + 1] = normal.im.item[i];
        }
      }
    }
  }

  const int64_t modes_, entry_;
  const uint64_t seed_;
  int64_t first_ = 0, step_ = -1;
  Buffer<V> normals_;
};

}  // namespace statstoch::STATSTOCH_TARGET
