// Tiles: as many members as a vector has lanes, one vector per site or mode.
// Members lie across the lanes, so the periodic neighbours are whole vectors and need no shuffle.
#pragma once

#include <utility>

#include "formulas/layout.hpp"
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
      count, operations,
      [](const void* context, int64_t index) { (*static_cast<const Task*>(context))(index); }, &task);
}

template <int Offset, class T, int... Lane>
STATSTOCH_INLINE Vector<T> interleave(Vector<T> a, Vector<T> b, std::integer_sequence<int, Lane...>) {
  constexpr int lanes = Vector<T>::lanes;
#if defined(__clang__)
  return __builtin_shufflevector(a.raw, b.raw, (Offset + Lane / 2 + Lane % 2 * lanes)...);
#else
  using Indices = typename Traits<Vector<T> >::Bits;
  return __builtin_shuffle(a.raw, b.raw, Indices{(Offset + Lane / 2 + Lane % 2 * lanes)...});
#endif
}

// Lane i of the result sums the lanes of item(first + i stride), if Count is the number of lanes.
template <int Count, class T, class Item>
STATSTOCH_INLINE Vector<double> fold_lanes(const Item& item, int64_t first, int64_t stride) {
  constexpr int lanes = Vector<double>::lanes;
  if constexpr (Count > 1) {
    constexpr std::make_integer_sequence<int, lanes> order{};
    const Vector<double> even = fold_lanes<Count / 2, T>(item, first, 2 * stride);
    const Vector<double> odd = fold_lanes<Count / 2, T>(item, first + stride, 2 * stride);
    return interleave<0>(even, odd, order) + interleave<lanes / 2>(even, odd, order);
  } else if constexpr (sizeof(T) == 8) {
    return item(first);
  } else {
    return add_halves(item(first));
  }
}

template <class T>
STATSTOCH_INLINE double sum_lanes(Vector<T> x) {
  return fold_lanes<Vector<double>::lanes, T>([=](int64_t) { return x; }, 0, 0).raw[0];
}

// Adds the sum over the lanes of item(i), taken in float64, to totals[i].
template <class T, class Item>
STATSTOCH_INLINE void add_lane_sums(const Item& item, int64_t count, double* totals) {
  using Wide = Vector<double>;
  int64_t i = 0;
  for (; i + Wide::lanes <= count; i += Wide::lanes) {
    (Wide::load(totals + i) + fold_lanes<Wide::lanes, T>(item, i, 1)).store(totals + i);
  }
  for (; i < count; ++i) totals[i] += sum_lanes(item(i));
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
    for (int64_t column = 0; column < width; ++column)
      cells[column * lanes + lane] = source[lane * width + column];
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
    for (int64_t column = 0; column < width; ++column)
      target[lane * width + column] = cells[column * lanes + lane];
  }
}

// Asks for memory that will be needed a few tiles from now. The address may lie past the end of its array.
template <class T>
STATSTOCH_INLINE void prefetch_ahead(const T* tile, int64_t width) {
  const uintptr_t bytes = width * sizeof(Vector<T>), first = reinterpret_cast<uintptr_t>(tile) + 4 * bytes;
  for (uintptr_t line = 0; line < bytes; line += 64)
    __builtin_prefetch(reinterpret_cast<void*>(first + line), 0, 2);
}

template <class T>
void clear_spare_lanes(Vector<T>* tile, int64_t rows, int64_t width) {
  if (rows >= Vector<T>::lanes) return;
  Raw<T> ramp{};
  for (int lane = 0; lane < Vector<T>::lanes; ++lane) ramp[lane] = T(lane);
  for (int64_t column = 0; column < width; ++column)
    tile[column] = ramp < T(rows) ? tile[column].raw : Raw<T>{};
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
