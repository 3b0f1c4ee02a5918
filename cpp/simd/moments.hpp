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
        shifted_((with_products_ ? kTilesPerBlock : 2) * n_),
        sums_(2 * n_),
        work_(2 * n_) {}

  void add(const V* tiles, int64_t stride, int64_t rows, const T* pivot, double* moments) {
    const int64_t n = n_, count = divide_up(rows, V::lanes);
    V* const sums = sums_;
    sums_.clear();
    // Two real tiles make one complex transform; entries k and n - k together hold the power of both.
    for (int64_t tile = 0; tile < count; tile += 2) {
      V *const re = shifted_ + (with_products_ ? tile * n : 0), *const im = re + n;
      const V *const first = tiles + tile * stride, *const second = first + (tile + 1 < count ? stride : 0);
      const int64_t remaining = rows - tile * V::lanes;
      const bool full = remaining >= 2 * V::lanes;
      for (int64_t j = 0; j < n; ++j) {
        const V a = first[j] - V(pivot[j]), b = second[j] - V(pivot[j]);
        re[j] = a, im[j] = b;
        if (full) sums[j] = sums[j] + (a + b);
      }
      if (!full) {
        clear_spare_lanes(re, remaining, n);
        clear_spare_lanes(im, remaining - V::lanes, n);
        for (int64_t j = 0; j < n; ++j) sums[j] = sums[j] + (re[j] + im[j]);
      }
      plan_.add_power(re, im, work_, sums + n);
    }
    for (int64_t j = 0; j < n; ++j) {
      moments[j] += sum_lanes(sums[j]);
      moments[n + plan_.wavenumber_at(j)] += sum_lanes(sums[n + j]);
    }
    if (with_products_) add_products(count, moments + 2 * n);
  }

 private:
  void add_products(int64_t count, double* products) const {
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j <= i; ++j) {
        V sum(T(0));
        for (int64_t tile = 0; tile < count; ++tile) {
          sum = multiply_add(shifted_[tile * n_ + i], shifted_[tile * n_ + j], sum);
        }
        products[i * n_ + j] += sum_lanes(sum);
      }
    }
  }

  const int64_t n_;
  const bool with_products_;
  const FourierPlan<T>& plan_;
  Buffer<V> shifted_, sums_;
  Buffer<Complex<V>> work_;
};

}  // namespace statstoch::STATSTOCH_TARGET
