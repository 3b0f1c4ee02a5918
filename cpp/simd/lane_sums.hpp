// Sums across the lanes, in float64.
#pragma once

#include "simd/shuffles.hpp"

namespace statstoch::STATSTOCH_TARGET {

STATSTOCH_INLINE Vector<double> widened(const Vector<double>& x) { return x; }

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
template <int Count, class T>
STATSTOCH_INLINE Vector<double> fold_lanes(const Vector<T>* items, int stride) {
  if constexpr (Count == 1) {
    return widened(*items);
  } else {
    constexpr auto order = kLanes<double>;
    const Vector<double> a = fold_lanes<Count / 2>(items, stride);
    const Vector<double> b = fold_lanes<Count / 2>(items + Count / 2 * stride, stride);
    if constexpr (Count == 2) return interleave_within<0>(a, b, order) + interleave_within<1>(a, b, order);
    return alternate_segments<0>(a, b, order) + alternate_segments<1>(a, b, order);
  }
}

template <class T>
STATSTOCH_INLINE double sum_lanes(const Vector<T>& x) {
  return fold_lanes<Vector<double>::lanes>(&x, 0).raw[0];
}

// Adds the sum over the lanes of items[i] to totals[i].
template <class T>
void add_lane_sums(const Vector<T>* items, int64_t count, double* totals) {
  using Wide = Vector<double>;
  int64_t i = 0;
  for (; i + Wide::lanes <= count; i += Wide::lanes) {
    (Wide::load(totals + i) + fold_lanes<Wide::lanes>(items + i, 1)).store(totals + i);
  }
  for (int64_t rest = count % Wide::lanes; rest > 0; --rest, ++i) totals[i] += sum_lanes(items[i]);
}

}  // namespace statstoch::STATSTOCH_TARGET
