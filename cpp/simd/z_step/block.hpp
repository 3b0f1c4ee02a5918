// A block of one batch entry's members, in the order in which they lie in memory.
// Only the draws and the coupling, which need a vector for each mode, go through tiles.
#pragma once

#include "formulas/fluctuation.hpp"
#include "simd/lanes/noise.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Spare arrays of a block's size. The forward pass needs those before kOfEnd.
enum Spare { kProducts, kDraws, kStart, kEnd, kCoupled, kOfEnd, kOfStart, kCotangent, kWeights, kSpares };

template <class T>
class FluctuationBlock {
  using V = Vector<T>;

 public:
  // Four float vectors of members, which the noise needs to hide its latency.
  static constexpr int kFloatTiles = 4, kMembers = kFloatTiles * Vector<float>::lanes,
                       kTiles = kMembers / V::lanes;
  // `modes` vectors hold lanes / 2 members, so the coefficients of the lanes repeat with that period.
  static constexpr int kPeriods = 2 * kTiles;

  FluctuationBlock(const Fluctuation<T>& problem, int64_t batch_entry, Spare spares)
      : entry(batch_entry),
        modes(problem.modes),
        width(2 * modes),
        coupling(problem.coupling ? problem.coupling + entry * width * width : nullptr),
        problem_(problem),
        room_(kTiles * width + V::lanes),
        updates_(modes),
        memory_(spares * room_),
        float_memory_(2 * (kFloatTiles * width + Vector<float>::lanes)) {
    for (int64_t part = 0; part < width; ++part) {
      const PartUpdate<T> update(problem, entry, part);
      for (int64_t cell = part; cell < modes * V::lanes; cell += width) {
        PartUpdate<V>& target = updates_[cell / V::lanes];
        const int lane = cell % V::lanes;
        target.growth.raw[lane] = update.growth, target.turning.raw[lane] = update.turning;
        target.kick.raw[lane] = update.kick;
      }
    }
  }

  // `remaining` counts the members from this one to the end of the chunk.
  void move_to(int64_t member, int64_t remaining) {
    ++blocks_, member_ = member, remaining_ = remaining, rows_ = least(remaining, kMembers);
    offset_ = (entry * problem_.members + member) * width;
  }

  bool is_first() const { return blocks_ == 1; }
  const PartUpdate<V>& update(int64_t phase) const { return updates_[phase]; }
  T* spare(Spare index) const { return reinterpret_cast<T*>(tiles(index)); }

  // The block's part of an array. A short block is copied to a spare one and padded with zeros.
  const T* read(const T* array, Spare index) const {
    if (array && rows_ == kMembers) return array + offset_;
    if (array) memcpy(spare(index), array + offset_, rows_ * width * sizeof(T));
    return padded(spare(index), array ? rows_ : 0);
  }
  T* writable(T* array, Spare index) const { return rows_ == kMembers ? array + offset_ : spare(index); }
  void write_back(T* array, const T* written) const {
    if (rows_ < kMembers) memcpy(array + offset_, written, rows_ * width * sizeof(T));
  }

  // Calls use(draws), which are the given increments or else floats. Drawing takes long enough to fetch the
  // block's part of the `coming` arrays meanwhile.
  template <class Use, class... Arrays>
  void with_draws(Use use, const Arrays*... coming) const {
    if (problem_.increments) return use(read(problem_.increments, kDraws));
    int64_t at = offset_;
    const auto fetch = [=](int count) mutable {
      STATSTOCH_UNROLL
      for (int i = 0; i < count; i += 64 / sizeof(T)) (prefetch(coming, at + i), ...);
      at += count;
    };
    Vector<float>* const normals = float_memory_;
    float* const draws = reinterpret_cast<float*>(normals + kFloatTiles * width + Vector<float>::lanes);
    draw_normals<kFloatTiles, float>(problem_.seed, entry, member_, problem_.step, modes, normals, fetch);
    store_tiles(normals, draws);
    use(padded(draws, rows_));
  }

  V* as_tiles(const T* block, Spare index) const {
    for (int tile = 0; tile < kTiles; ++tile) {
      load_tile(block + tile * V::lanes * width, most(remaining_, kMembers) - tile * V::lanes, width,
                tiles(index) + tile * width);
    }
    return tiles(index);
  }

  // dt C x, or with `transposed` dt C^T x, from tiles, which may lie in kCoupled.
  const T* coupled(const V* x, bool transposed) const {
    // As many tiles as the registers hold sums for.
    constexpr int together = 4;
    using Numbers = Pack<V, together>;
    for (int64_t first = 0; first < kTiles * width; first += together * width) {
      for (int64_t i = 0; i < width; ++i) {
        const T* const weights = coupling + (transposed ? i : i * width);
        const Numbers sum = coupling_sum<Numbers>(
            T(problem_.dt), weights, transposed ? width : 1, width,
            [=](int64_t j) { return Numbers::of([=](int tile) { return x[first + tile * width + j]; }); });
        for (int tile = 0; tile < together; ++tile)
          tiles(kProducts)[first + tile * width + i] = sum.item[tile];
      }
    }
    store_tiles(tiles(kProducts), spare(kCoupled));
    return spare(kCoupled);
  }

  const int64_t entry, modes, width;
  const T* const coupling;

 private:
  V* tiles(Spare index) const { return memory_ + index * room_; }

  // The target must have room for the rubbish that whole vectors write past the block.
  template <class Real>
  void store_tiles(const Vector<Real>* source, Real* target) const {
    constexpr int lanes = Vector<Real>::lanes;
    for (int tile = 0; tile < kMembers / lanes; ++tile)
      store_tile(source + tile * width, 2 * lanes, width, target + tile * lanes * width);
  }

  template <class Real>
  Real* padded(Real* block, int64_t rows) const {
    if (rows < kMembers) memset(block + rows * width, 0, (kMembers - rows) * width * sizeof(Real));
    return block;
  }

  const Fluctuation<T>& problem_;
  const int64_t room_;
  int64_t blocks_ = 0, member_ = 0, remaining_ = 0, rows_ = 0, offset_ = 0;
  Buffer<PartUpdate<V>> updates_;
  Buffer<V> memory_;
  // The normals as tiles, and then in the order of memory.
  Buffer<Vector<float>> float_memory_;
};

}  // namespace statstoch::STATSTOCH_TARGET
