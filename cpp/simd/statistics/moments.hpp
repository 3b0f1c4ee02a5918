// Sums over a block of tiles; see Moments in problems.hpp.
#pragma once

#include "problems.hpp"
#include "simd/lanes/lane_sums.hpp"
#include "simd/statistics/fourier.hpp"
#include "simd/statistics/products.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Each lane adds up this many members in the working precision.
constexpr int kTilesPerBlock = 16;

// Partial sums lie in the order in which they are quickest to make, and `sort` puts their total right: first
// powers are negated, the transform is in the plan's order, and the products come last.
template <class T>
class MomentGatherer {
  using V = Vector<T>;
  using Products = ProductGatherer<T, kTilesPerBlock>;

 public:
  MomentGatherer(const Integration<T>& problem, const FourierPlan<T>& plan)
      : moments_(problem.moments),
        n_(moments_.sums ? problem.forced : 0),
        plan_(plan),
        products_(moments_.products_at ? n_ : 0),
        shifted_(n_ ? kTilesPerBlock * tile_room<T>(n_) : 0),
        sums_(3 * n_),
        zeros_(n_),
        work_(2 * n_) {
    zeros_.clear();
  }

  static int64_t partial_width(const Integration<T>& problem) {
    const Moments<T>& moments = problem.moments;
    return moments.products_at ? moments.products_at + Products::width(problem.forced) : moments.width;
  }

  void add(const V* tiles, int64_t rows, const T* pivot, double* sums) {
    const int64_t pairs = divide_up(rows, 2 * V::lanes);
    if (moments_.counts_at) add_counts(tiles, rows, sums + moments_.counts_at);
    if (rows % (2 * V::lanes)) {
      shift(tiles, rows, 2 * pairs, pivot);
      tiles = shifted_, pivot = zeros_;
    }
    if (moments_.products_at) {
      products_.add(tiles, 2 * pairs, pivot, sums_, sums + moments_.products_at);
      add_lane_sums<T>(sums_, n_, sums);
    } else {
      n_ == kUsualSites ? add_pairs<true>(tiles, pairs, pivot) : add_pairs<false>(tiles, pairs, pivot);
      add_lane_sums<T>(sums_, 3 * n_, sums);
    }
    if (moments_.higher_at) add_higher_powers(tiles, 2 * pairs, pivot, sums + moments_.higher_at);
  }

  static void sort(const Integration<T>& problem, const FourierPlan<T>& plan, const double* partial,
                   double* sums) {
    const Moments<T>& moments = problem.moments;
    const int64_t n = problem.forced;
    memcpy(sums, partial, (moments.products_at ? moments.products_at : moments.width) * sizeof(double));
    for (int64_t position = 0; position < n; ++position)
      sums[n + plan.wavenumber_at(position)] = partial[n + position];
    for (int64_t j = 0; j < n; ++j) sums[j] = -partial[j];
    if (moments.products_at) Products::unpack(n, partial + moments.products_at, sums + moments.products_at);
  }

 private:
  void shift(const V* tiles, int64_t rows, int64_t count, const T* pivot) {
    const int64_t n = n_, stride = tile_room<T>(n);
    for (int64_t tile = 0; tile < count; ++tile) {
      const int64_t remaining = rows - tile * V::lanes;
      const V* const source = tiles + (remaining > 0 ? tile * stride : 0);
      V* const target = shifted_ + tile * stride;
      for (int64_t j = 0; j < n; ++j) target[j] = source[j] - V(pivot[j]);
      clear_spare_lanes<T>(target, remaining, n);
    }
  }

  void add_higher_powers(const V* tiles, int64_t count, const T* pivot, double* target) {
    for (int64_t j = 0, stride = tile_room<T>(n_); j < n_; ++j) {
      V third(T(0)), fourth(T(0));
      for (int64_t tile = 0; tile < count; ++tile) {
        const V x = tiles[tile * stride + j] - V(pivot[j]), square = x * x;
        third = multiply_add(square, x, third), fourth = multiply_add(square, square, fourth);
      }
      sums_[j] = third, sums_[n_ + j] = fourth;
    }
    add_lane_sums<T>(sums_, 2 * n_, target);
  }

  void add_counts(const V* tiles, int64_t rows, double* counts) const {
    const int bins = int(moments_.bins);
    const double* const edges = moments_.edges;
    const double density = bins / (edges[bins] - edges[0]);
    for (int64_t row = 0; row < rows; ++row) {
      const T* const cells =
          reinterpret_cast<const T*>(tiles + row / V::lanes * tile_room<T>(n_)) + row % V::lanes;
      for (int64_t j = 0; j < n_; ++j) {
        const int bin = bin_of(cells[j * V::lanes], edges, bins, density);
        if (bin >= 0) counts[j * bins + bin] += 1;
      }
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
    V *const sums = sums_, *const power = sums + n, *const squares = power + n;
    const auto add_square = [](V& sum, Complex<V> x) STATSTOCH_INLINE_LAMBDA {
      sum = multiply_add(x.re, x.re, First ? x.im * x.im : multiply_add(x.im, x.im, sum));
    };
    const auto input = [=](int64_t j) STATSTOCH_INLINE_LAMBDA {
      // Negated, as only a subtraction's second operand can come straight from memory.
      const Complex<V> x{V(pivot[j]) - first[j], V(pivot[j]) - second[j]};
      sums[j] = First ? x.re + x.im : sums[j] + (x.re + x.im);
      add_square(squares[j], x);
      return x;
    };
    plan_.template transform<Usual>(
        input, [=](int64_t j, Complex<V> x) STATSTOCH_INLINE_LAMBDA { add_square(power[j], x); }, work_);
  }

  const Moments<T> moments_;
  const int64_t n_;
  const FourierPlan<T>& plan_;
  Products products_;
  Buffer<V> shifted_, sums_;
  Buffer<T> zeros_;
  Buffer<Complex<V>> work_;
};

}  // namespace statstoch::STATSTOCH_TARGET
