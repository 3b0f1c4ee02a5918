// Sums over a block of tiles, in the layout of Integration::moments.
#pragma once

#include "problems.hpp"
#include "simd/fourier.hpp"
#include "simd/lane_sums.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Each lane adds up this many members in the working precision; all further sums are in float64.
constexpr int kTilesPerBlock = 16;

template <class T>
class MomentGatherer {
  using V = Vector<T>;

 public:
  MomentGatherer(const Integration<T>& problem, const FourierPlan<T>& plan)
      : n_(problem.moments ? problem.n : 0),
        with_products_(problem.width > 2 * n_),
        plan_(plan),
        shifted_(n_ ? kTilesPerBlock * tile_room<T>(n_) : 0),
        sums_(2 * n_),
        zeros_(n_),
        work_(2 * n_) {
    zeros_.clear();
  }

  // The sums of x are left negated and the powers in the plan's order, for `sort` to put right.
  void add(const V* tiles, int64_t rows, const T* pivot, double* moments) {
    const int64_t pairs = divide_up(rows, 2 * V::lanes), stride = tile_room<T>(n_);
    const int64_t used = with_products_ ? divide_up(2 * pairs, kGroup) * kGroup : 2 * pairs;
    if (with_products_ || rows % (2 * V::lanes)) {
      for (int64_t tile = 0; tile < used; ++tile) {
        const int64_t remaining = rows - tile * V::lanes;
        const V* const source = tiles + (remaining > 0 ? tile * stride : 0);
        for (int64_t j = 0; j < n_; ++j) shifted_[tile * stride + j] = source[j] - V(pivot[j]);
        clear_spare_lanes<T>(shifted_ + tile * stride, remaining, n_);
      }
      tiles = shifted_, pivot = zeros_;
    }
    n_ == kUsualSites ? add_pairs<true>(tiles, pairs, pivot) : add_pairs<false>(tiles, pairs, pivot);
    add_lane_sums<T>(sums_, 2 * n_, moments);
    for (int64_t i = 0; with_products_ && i < n_; ++i) {
      add_products<true>(tiles, i);
      for (int64_t tile = kGroup; tile < used; tile += kGroup) add_products<false>(tiles + tile * stride, i);
      add_lane_sums<T>(sums_, i + 1, moments + (2 + i) * n_);
    }
  }

  static void sort(const FourierPlan<T>& plan, int64_t n, int64_t width, const double* sums,
                   double* moments) {
    memcpy(moments, sums, width * sizeof(double));
    for (int64_t position = 0; position < n; ++position)
      moments[n + plan.wavenumber_at(position)] = sums[n + position];
    for (int64_t j = 0; j < n; ++j) moments[j] = -sums[j];
  }

 private:
  static constexpr int kGroup = 4;

  // x_i x_j for j <= i, summed over a group of tiles.
  template <bool First>
  void add_products(const V* tiles, int64_t i) {
    const int64_t stride = tile_room<T>(n_);
    V own[kGroup], *const sums = sums_;
    STATSTOCH_UNROLL
    for (int tile = 0; tile < kGroup; ++tile) own[tile] = tiles[tile * stride + i];
    for (int64_t j = 0; j <= i; ++j) {
      V sum = First ? V(T(0)) : sums[j];
      STATSTOCH_UNROLL
      for (int tile = 0; tile < kGroup; ++tile) sum = multiply_add(own[tile], tiles[tile * stride + j], sum);
      sums[j] = sum;
    }
  }

  template <bool Usual>
  void add_pairs(const V* tiles, int64_t pairs, const T* pivot) {
    // Backwards, to begin with the tiles that were stepped last and end with those that are stepped next.
    const int64_t stride = 2 * tile_room<T>(n_);
    add_pair<Usual, true>(tiles + (pairs - 1) * stride, pivot);
    for (int64_t pair = pairs - 2; pair >= 0; --pair) add_pair<Usual, false>(tiles + pair * stride, pivot);
  }

  // Two real tiles make one complex transform; entries k and n - k together hold the power of both.
  template <bool Usual, bool First>
  __attribute__((noinline)) void add_pair(const V* first, const T* pivot) {
    const int64_t n = Usual ? kUsualSites : n_;
    const V* const second = first + tile_room<T>(n);
    V *const sums = sums_, *const power = sums + n;
    const auto input = [=](int64_t j) __attribute__((always_inline)) {
      // Negated, as only a subtraction's second operand can come straight from memory.
      const V re = V(pivot[j]) - first[j], im = V(pivot[j]) - second[j];
      sums[j] = First ? re + im : sums[j] + (re + im);
      return Complex<V>{re, im};
    };
    const auto output = [=](int64_t j, Complex<V> x) __attribute__((always_inline)) {
      power[j] = multiply_add(x.re, x.re, First ? x.im * x.im : multiply_add(x.im, x.im, power[j]));
    };
    plan_.template transform<Usual>(input, output, work_);
  }

  const int64_t n_;
  const bool with_products_;
  const FourierPlan<T>& plan_;
  Buffer<V> shifted_, sums_;
  Buffer<T> zeros_;
  Buffer<Complex<V>> work_;
};

}  // namespace statstoch::STATSTOCH_TARGET
