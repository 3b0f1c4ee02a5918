// Tiles: as many members as a vector has lanes, one vector per site or mode.
// Members lie across the lanes, so the periodic neighbours are whole vectors and need no shuffle.
#pragma once

#include <utility>

#include "simd/vector.hpp"
#include "threads.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Stands in for std::vector, whose code the linker would share between instruction sets.
template <class Item>
class Buffer {
 public:
  explicit Buffer(int64_t count) : count_(count) {
    if (count) items_ = static_cast<Item*>(allocate_aligned(count * sizeof(Item)));
  }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { release_aligned(items_); }
  operator Item*() const { return items_; }
  void clear() {
    if (count_) memset(static_cast<void*>(items_), 0, count_ * sizeof(Item));
  }

 private:
  Item* items_ = nullptr;
  int64_t count_;
};

template <class Task>
void in_parallel(int64_t count, double operations, const Task& task) {
  run_tasks(
      count, operations, [](const void* context, int64_t index) { (*static_cast<const Task*>(context))(index); },
      &task);
}

// Splits rows into chunks of whole units. The split ignores the thread count, so sums keep their order.
struct Chunks {
  int64_t rows, size, count;
  Chunks(int64_t all_rows, int64_t unit, int64_t at_most)
      : rows(all_rows),
        size(unit * most(1, divide_up(divide_up(all_rows, unit), at_most))),
        count(divide_up(all_rows, size)) {}
  int64_t begin(int64_t chunk) const { return chunk * size; }
  int64_t end(int64_t chunk) const { return least(rows, begin(chunk) + size); }
};

template <int Offset, class T, int... Lane>
STATSTOCH_INLINE Vector<T> interleave(Vector<T> a, Vector<T> b, std::integer_sequence<int, Lane...>) {
  constexpr int lanes = Vector<T>::lanes;
#if defined(__clang__)
  return __builtin_shufflevector(a.raw, b.raw, (Offset + Lane / 2 + Lane % 2 * lanes)...);
#else
  using Indices = typename Traits<Vector<T>>::Bits;
  return __builtin_shuffle(a.raw, b.raw, Indices{(Offset + Lane / 2 + Lane % 2 * lanes)...});
#endif
}

// log2(lanes) perfect shuffles transpose a square block.
template <class T>
STATSTOCH_INLINE void transpose(const T* source, int64_t source_stride, T* target, int64_t target_stride) {
  constexpr int lanes = Vector<T>::lanes;
  constexpr std::make_integer_sequence<int, lanes> order{};
  Vector<T> block[lanes], mixed[lanes];
  STATSTOCH_UNROLL
  for (int i = 0; i < lanes; ++i) block[i] = Vector<T>::load(source + i * source_stride);
  STATSTOCH_UNROLL
  for (int done = 1; done < lanes; done *= 2) {
    STATSTOCH_UNROLL
    for (int i = 0; i < lanes / 2; ++i) {
      mixed[2 * i] = interleave<0>(block[i], block[i + lanes / 2], order);
      mixed[2 * i + 1] = interleave<lanes / 2>(block[i], block[i + lanes / 2], order);
    }
    STATSTOCH_UNROLL
    for (int i = 0; i < lanes; ++i) block[i] = mixed[i];
  }
  STATSTOCH_UNROLL
  for (int i = 0; i < lanes; ++i) block[i].store(target + i * target_stride);
}

// A tile narrower than a vector is moved as a whole square, so it needs this many vectors.
template <class T>
int64_t tile_room(int64_t width) {
  return most(width, Vector<T>::lanes);
}

// Whether whole-vector accesses stay within the `rows` that remain.
template <class T>
bool moves_in_blocks(int64_t rows, int64_t width) {
  return (rows - (Vector<T>::lanes - 1)) * width >= tile_room<T>(width);
}

// Lanes past the remaining `rows` are zero.
template <class T>
void load_tile(const T* source, int64_t rows, int64_t width, Vector<T>* tile) {
  constexpr int lanes = Vector<T>::lanes;
  T* const cells = reinterpret_cast<T*>(tile);
  if (moves_in_blocks<T>(rows, width)) {
    for (int64_t next = 0; next < width; next += lanes) {
      const int64_t column = least(next, tile_room<T>(width) - lanes);
      transpose(source + column, width, cells + column * lanes, lanes);
    }
    return;
  }
  if (rows < lanes) memset(cells, 0, width * sizeof(Vector<T>));
  for (int64_t lane = 0; lane < least(rows, lanes); ++lane) {
    for (int64_t column = 0; column < width; ++column) cells[column * lanes + lane] = source[lane * width + column];
  }
}

// May write rubbish into the rest of the remaining `rows`, so tiles must be stored in ascending order.
template <class T>
void store_tile(const Vector<T>* tile, int64_t rows, int64_t width, T* target) {
  constexpr int lanes = Vector<T>::lanes;
  const T* const cells = reinterpret_cast<const T*>(tile);
  if (moves_in_blocks<T>(rows, width)) {
    for (int64_t next = 0; next < width; next += lanes) {
      const int64_t column = least(next, tile_room<T>(width) - lanes);
      transpose(cells + column * lanes, lanes, target + column, width);
    }
    return;
  }
  for (int64_t lane = 0; lane < least(rows, lanes); ++lane) {
    for (int64_t column = 0; column < width; ++column) target[lane * width + column] = cells[column * lanes + lane];
  }
}

template <class T>
void clear_spare_lanes(Vector<T>* tile, int64_t rows, int64_t width) {
  if (rows >= Vector<T>::lanes) return;
  Raw<T> ramp{};
  for (int lane = 0; lane < Vector<T>::lanes; ++lane) ramp[lane] = T(lane);
  for (int64_t column = 0; column < width; ++column) tile[column] = ramp < T(rows) ? tile[column].raw : Raw<T>{};
}

// x - x is zero for a finite x and NaN otherwise.
template <class T>
bool all_finite(const Vector<T>* tile, int64_t rows, int64_t width) {
  Vector<T> sum(T(0));
  for (int64_t column = 0; column < width; ++column) sum = sum + (tile[column] - tile[column]);
  clear_spare_lanes(&sum, rows, 1);
  return sum_lanes(sum) == 0;
}

// Repeats the ring into `Left` items before it and `Right` after it.
template <int Left, int Right, class Item>
STATSTOCH_INLINE void wrap_ring(Item* ring, int64_t n) {
  STATSTOCH_UNROLL
  for (int i = 0; i < Right; ++i) ring[n + i] = ring[i];
  STATSTOCH_UNROLL
  for (int i = 1; i <= Left; ++i) ring[-i] = ring[n - i];
}

}  // namespace statstoch::STATSTOCH_TARGET
