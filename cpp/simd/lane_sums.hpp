// Sums across the lanes.
#pragma once

#include "simd/shuffles.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The lower half of the lanes plus the upper. Converting from memory needs no shuffle.
STATSTOCH_INLINE Vector<double> widened(const Vector<float>& x) {
  const float* const cells = reinterpret_cast<const float*>(&x);
#if defined(__AVX512F__)
  return _mm512_cvtps_pd(_mm256_load_ps(cells)) + _mm512_cvtps_pd(_mm256_load_ps(cells + 8));
#elif defined(__AVX2__)
  return _mm256_cvtps_pd(_mm_load_ps(cells)) + _mm256_cvtps_pd(_mm_load_ps(cells + 4));
#else
  return Raw<double>{cells[0], cells[1]} + Raw<double>{cells[2], cells[3]};
#endif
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
    return widened(*items);
  } else {
    return *items;
  }
}

template <class T>
STATSTOCH_INLINE double sum_lanes(const Vector<T>& x) {
  return fold_lanes<double>(&x, 0).raw[0];
}

// Adds lane i to totals[i].
template <class T>
STATSTOCH_INLINE void add_widened(Vector<T> x, double* totals) {
  typedef double Wide __attribute__((vector_size(Vector<T>::lanes * sizeof(double)), aligned(8), may_alias));
  *reinterpret_cast<Wide*>(totals) += __builtin_convertvector(x.raw, Wide);
}

// Adds the sum over the lanes of items[i] to totals[i], in float64.
template <class T>
void add_lane_sums(const Vector<T>* items, int64_t count, double* totals) {
  using Wide = Vector<double>;
  int64_t i = 0;
  for (; i + Wide::lanes <= count; i += Wide::lanes) {
    (Wide::load(totals + i) + fold_lanes<double>(items + i)).store(totals + i);
  }
  for (int64_t rest = count % Wide::lanes; rest > 0; --rest, ++i) totals[i] += sum_lanes(items[i]);
}

}  // namespace statstoch::STATSTOCH_TARGET
