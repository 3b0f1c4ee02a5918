// A tile's worth of the noise stream.
#pragma once

#include "formulas/random.hpp"
#include "simd/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class TileNoise {
  using V = Vector<T>;
  using Word = typename Traits<V>::Word;

 public:
  explicit TileNoise(int64_t modes) : modes_(modes), words_(4 * divide_up(modes, 2)) {}

  // Writes 2 modes standard normals. Two short loops overlap their iterations better than one long one.
  void draw(uint64_t seed, int64_t entry, int64_t first_member, int64_t step, V* normals) {
    const Word members = Word::counting_from(first_member);
    Word* const words = words_;
    for (int64_t pair = 0; 2 * pair < modes_; ++pair) {
      Word block[4];
      noise_words(block, seed, entry, members, pair, step);
      STATSTOCH_UNROLL
      for (int i = 0; i < 4; ++i) words[4 * pair + i] = block[i];
    }
    for (int64_t i = 0; i < 2 * modes_; i += 2) {
      const Complex<V> normal = box_muller<V>(words[i], words[i + 1]);
      normals[i] = normal.re, normals[i + 1] = normal.im;
    }
  }

 private:
  const int64_t modes_;
  Buffer<Word> words_;
};

}  // namespace statstoch::STATSTOCH_TARGET
