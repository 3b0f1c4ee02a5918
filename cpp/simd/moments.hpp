// Sums over a block of tiles, in the layout of Integration::moments.
#pragma once

#include "problems.hpp"
#include "simd/fourier.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Each lane adds up this many members in the working precision; all further sums are in float64.
constexpr int kTilesPerBlock = 8;

template <class T>
class MomentGatherer {
  using V = Vector<T>;

 public:
  MomentGatherer(const Integration<T>& problem, const FourierPlan<T>& plan)
      : n_(problem.moments ? problem.n : 0),
        with_products_(problem.width > 2 * n_),
        plan_(plan),
        shifted_(kTilesPerBlock * n_),
        sums_(2 * n_),
        zeros_(n_),
        work_(2 * n_) {
    zeros_.clear();
  }

  // The powers are left in the plan's order; see `sorted_index`.
  void add(const V* tiles, int64_t stride, int64_t rows, const T* pivot, double* moments) {
    if (with_products_ || rows < kTilesPerBlock * V::lanes) {
      for (int64_t tile = 0; tile < kTilesPerBlock; ++tile) {
        const int64_t remaining = rows - tile * V::lanes;
        const V* const source = tiles + (remaining > 0 ? tile * stride : 0);
        for (int64_t j = 0; j < n_; ++j) shifted_[tile * n_ + j] = source[j] - V(pivot[j]);
        clear_spare_lanes<T>(shifted_ + tile * n_, remaining, n_);
      }
      tiles = shifted_, stride = n_, pivot = zeros_;
    }
    add_pair<true>(tiles, tiles + stride, pivot);
    for (int tile = 2; tile < kTilesPerBlock; tile += 2) {
      add_pair<false>(tiles + tile * stride, tiles + (tile + 1) * stride, pivot);
    }
    const V* const sums = sums_;
    add_lane_sums<T>([=](int64_t i) { return sums[i]; }, 2 * n_, moments);
    for (int64_t i = 0; with_products_ && i < n_; ++i) {
      const auto product = [=](int64_t j) {
        V sum(T(0));
        STATSTOCH_UNROLL
        for (int tile = 0; tile < kTilesPerBlock; ++tile) {
          sum = multiply_add(tiles[tile * stride + i], tiles[tile * stride + j], sum);
        }
        return sum;
      };
      add_lane_sums<T>(product, i + 1, moments + (2 + i) * n_);
    }
  }

  static int64_t sorted_index(const FourierPlan<T>& plan, int64_t n, int64_t index) {
    return index >= n && index < 2 * n ? n + plan.wavenumber_at(index - n) : index;
  }

 private:
  // Two real tiles make one complex transform; entries k and n - k together hold the power of both.
  template <bool First>
  __attribute__((noinline)) void add_pair(const V* first, const V* second, const T* pivot) {
    V *const sums = sums_, *const power = sums + n_;
    const auto input = [=](int64_t j) __attribute__((always_inline)) {
      const V re = first[j] - V(pivot[j]), im = second[j] - V(pivot[j]);
      sums[j] = First ? re + im : sums[j] + (re + im);
      return Complex<V>{re, im};
    };
    const auto output = [=](int64_t j, Complex<V> x) __attribute__((always_inline)) {
      power[j] = multiply_add(x.re, x.re, First ? x.im * x.im : multiply_add(x.im, x.im, power[j]));
    };
    plan_.transform(input, output, work_);
  }

  const int64_t n_;
  const bool with_products_;
  const FourierPlan<T>& plan_;
  Buffer<V> shifted_, sums_;
  Buffer<T> zeros_;
  Buffer<Complex<V>> work_;
};

}  // namespace statstoch::STATSTOCH_TARGET
