// Tiles: as many members as a vector has lanes, one vector per site or mode.
// Members lie across the lanes, so the periodic neighbours are whole vectors and need no shuffle.
#pragma once

#include "formulas/layout.hpp"
#include "simd/lanes/lane_sums.hpp"
#include "threads.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The usual ring gets code of its own, with constant bounds.
constexpr int kUsualSites = 40;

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

// Asks for memory that will be needed soon. The index may lie past the array's end.
template <class T>
STATSTOCH_INLINE void prefetch(const T* array, int64_t index) {
  __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(array) + index * sizeof(T)));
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
bool are_finite(const T* values, int64_t count) {
  Vector<T> sum(T(0));
  int64_t i = 0;
  for (; i + Vector<T>::lanes <= count; i += Vector<T>::lanes)
    sum = sum + (Vector<T>::load(values + i) - Vector<T>::load(values + i));
  for (; i < count; ++i) sum.raw[0] += values[i] - values[i];
  return sum_lanes(sum) == 0;
}

}  // namespace statstoch::STATSTOCH_TARGET
