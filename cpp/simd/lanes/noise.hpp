// The noise stream, a few tiles at a time.
#pragma once

#include "formulas/random.hpp"
#include "simd/lanes/pack.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Fills `Tiles` consecutive tiles, each of 2 modes standard normals, for the members from `member` on.
// `meanwhile()` is called once for each mode.
template <int Tiles, class T, class Meanwhile>
__attribute__((noinline)) void draw_normals(uint64_t seed, int64_t entry, int64_t member, int64_t step,
                                            int64_t modes, Vector<T>* normals, Meanwhile meanwhile) {
  using V = Vector<T>;
  // As many of Philox's chains as the registers hold.
  constexpr int most_together = kVectorRegisters / 8 * sizeof(T) / 8;
  constexpr int together = Tiles < most_together ? Tiles : most_together;
  using Word = typename Traits<Pack<V, together>>::Word;
  for (int tile = 0; tile < Tiles; tile += together) {
    const Word members =
        Word::of([=](int i) { return Traits<V>::Word::counting_from(member + (tile + i) * V::lanes); });
    for (int64_t pair = 0; 2 * pair < modes; ++pair) {
      Word words[4];
      noise_words(words, seed, entry, members, pair, step);
      STATSTOCH_UNROLL
      for (int w = 0; w < 4; ++w) {
        if (w == 2 && 2 * pair + 1 == modes) break;
        const auto bits = Traits<Pack<V, together>>::top_31_bits(words[w]);
        STATSTOCH_UNROLL
        for (int i = 0; i < together; ++i) normals[(tile + i) * 2 * modes + 4 * pair + w] = bits.item[i];
      }
    }
  }
  using Numbers = Pack<V, Tiles>;
  // In one pass, each root would wait for its logarithm's division and series.
  for (V* mode = normals; mode < normals + 2 * modes; mode += 2) {
    const Numbers squared = squared_radius(Numbers::of([=](int i) { return mode[i * 2 * modes]; }));
    STATSTOCH_UNROLL
    for (int i = 0; i < Tiles; ++i) mode[i * 2 * modes] = squared.item[i];
  }
  for (V* mode = normals; mode < normals + 2 * modes; mode += 2) {
    meanwhile();
    const Complex<Numbers> normal = box_muller(Numbers::of([=](int i) { return mode[i * 2 * modes]; }),
                                               Numbers::of([=](int i) { return mode[i * 2 * modes + 1]; }));
    STATSTOCH_UNROLL
    for (int i = 0; i < Tiles; ++i) {
      mode[i * 2 * modes] = normal.re.item[i], mode[i * 2 * modes + 1] = normal.im.item[i];
    }
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
