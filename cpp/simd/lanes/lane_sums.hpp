// Sums across the lanes.
#pragma once

#include "simd/lanes/shuffles.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A vector of T, from numbers of that precision or from floats. Converting from memory needs no shuffle.
template <class T, class Stored>
STATSTOCH_INLINE Vector<T> load_as(const Stored* cells) {
  if constexpr (sizeof(T) == sizeof(Stored)) {
    return Vector<T>::load(cells);
  } else {
#if defined(__AVX512F__)
    return Raw<double>(_mm512_cvtps_pd(_mm256_loadu_ps(cells)));
#elif defined(__AVX2__)
    return Raw<double>(_mm256_cvtps_pd(_mm_loadu_ps(cells)));
#else
    return Raw<double>{cells[0], cells[1]};
#endif
  }
}

// The lower or the upper half of the lanes.
STATSTOCH_INLINE Vector<double> widened_half(const Vector<float>& x, int half) {
  return load_as<double>(reinterpret_cast<const float*>(&x) + half * Vector<double>::lanes);
}

// Lane i of the result sums the lanes of items[i stride], if Count is the number of lanes.
template <class Sum, int Count = Vector<Sum>::lanes, class T>
STATSTOCH_INLINE Vector<Sum> fold_lanes(const Vector<T>* items, int stride = 1) {
  constexpr auto order = kLanes<Sum>;
  if constexpr (Count > kSegment<Sum>) {
    const Vector<Sum> a = fold_lanes<Sum, Count / 2>(items, stride);
    const Vector<Sum> b = fold_lanes<Sum, Count / 2>(items + Count / 2 * stride, stride);
    return alternate_segments<0>(a, b, order) + alternate_segments<1>(a, b, order);
  } else if constexpr (Count > 1) {
    const Vector<Sum> a = fold_lanes<Sum, Count / 2>(items, 2 * stride);
    const Vector<Sum> b = fold_lanes<Sum, Count / 2>(items + stride, 2 * stride);
    return interleave_within<0>(a, b, order) + interleave_within<1>(a, b, order);
  } else if constexpr (sizeof(Sum) > sizeof(T)) {
    return widened_half(*items, 0) + widened_half(*items, 1);
  } else {
    return *items;
  }
}

template <class T>
STATSTOCH_INLINE double sum_lanes(const Vector<T>& x) {
  return fold_lanes<double>(&x, 0).raw[0];
}

// Adds lane i to totals[i].
STATSTOCH_INLINE void add_widened(Vector<double> x, double* totals) {
  (Vector<double>::load(totals) + x).store(totals);
}
STATSTOCH_INLINE void add_widened(Vector<float> x, double* totals) {
  add_widened(widened_half(x, 0), totals);
  add_widened(widened_half(x, 1), totals + Vector<double>::lanes);
}

// Adds the sum over the lanes of items[i] to totals[i], in float64.
template <class T>
void add_lane_sums(const Vector<T>* items, int64_t count, double* totals) {
  using Wide = Vector<double>;
  int64_t i = 0;
  for (; i + Wide::lanes <= count; i += Wide::lanes) {
    add_widened(fold_lanes<double>(items + i), totals + i);
  }
  for (int64_t rest = count % Wide::lanes; rest > 0; --rest, ++i) totals[i] += sum_lanes(items[i]);
}

}  // namespace statstoch::STATSTOCH_TARGET
