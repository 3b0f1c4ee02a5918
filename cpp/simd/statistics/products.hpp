// Sums of x_i x_j over a block of tiles, for the covariance.
#pragma once

#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The lower triangle is summed in patches, and lies in their order until `unpack` makes a matrix of it.
template <class T, int MostTiles>
class ProductGatherer {
  using V = Vector<T>;
  // A patch of products and its factors fill the registers.
  static constexpr int kRows = 4, kColumns = kVectorRegisters / 8, kPatch = kRows * kColumns;

 public:
  explicit ProductGatherer(int64_t n) : n_(n), by_site_(divide_up(n, kRows) * kRows * MostTiles) {
    by_site_.clear();
  }

  static int64_t width(int64_t n) {
    const int64_t bands = divide_up(n, kRows);
    return bands * (bands + 1) / 2 * kRows * kRows;
  }

  // Adds the products of x = u - pivot to `products`, and leaves the lanes' sums of -x in `sums`.
  void add(const V* tiles, int64_t count, const T* pivot, V* sums, double* products) {
    for (int64_t i = 0; i < n_; i += kRows) {
      for (int64_t site = i; site < least(i + kRows, n_); ++site)
        sums[site] = collect(tiles + site, count, V(pivot[site]), by_site_ + site * MostTiles);
      for (int64_t j = 0; j < i + kRows; j += kColumns, products += kPatch)
        add_patch(by_site_ + i * MostTiles, by_site_ + j * MostTiles, count, products);
    }
  }

  static void unpack(int64_t n, const double* patches, double* matrix) {
    for (int64_t top = 0; top < n; top += kRows) {
      for (int64_t left = 0; left < top + kRows; left += kColumns) {
        for (int64_t i = top; i < top + kRows; ++i) {
          for (int64_t j = left; j < left + kColumns; ++j, ++patches) {
            if (i < n && j <= i) matrix[i * n + j] = matrix[j * n + i] = *patches;
          }
        }
      }
    }
  }

 private:
  // One site of all the tiles, side by side. Returns their sum.
  STATSTOCH_INLINE V collect(const V* site, int64_t count, V pivot, V* target) const {
    const int64_t stride = tile_room<T>(n_);
    V sum(T(0));
    for (; count > 0; --count, site += stride, ++target) {
      const V x = pivot - *site;
      *target = x, sum = sum + x;
    }
    return sum;
  }

  // Patches at the edge reach past the sites, and their spare products are never read.
  static STATSTOCH_INLINE void add_patch(const V* rows, const V* columns, int64_t count, double* target) {
    // The totals of all samples are too many for the cache.
    constexpr int ahead = 4 * kPatch, line = 64 / sizeof(double);
    STATSTOCH_UNROLL
    for (int i = 0; i < kPatch; i += line) prefetch(target, ahead + i);
    V patch[kPatch] = {};
    for (int64_t tile = 0; tile < count; ++tile, ++rows, ++columns) {
      V across[kColumns];
      STATSTOCH_UNROLL
      for (int j = 0; j < kColumns; ++j) across[j] = in_register(columns[j * MostTiles]);
      STATSTOCH_UNROLL
      for (int i = 0; i < kRows; ++i) {
        const V down = in_register(rows[i * MostTiles]);
        STATSTOCH_UNROLL
        for (int j = 0; j < kColumns; ++j)
          patch[i * kColumns + j] = multiply_add(down, across[j], patch[i * kColumns + j]);
      }
    }
    // Widening each vector would cost half as much as its products, and these sums are pairwise.
    STATSTOCH_UNROLL
    for (int i = 0; i < kPatch; i += V::lanes) add_widened(fold_lanes<T>(patch + i), target + i);
  }

  const int64_t n_;
  Buffer<V> by_site_;
};

}  // namespace statstoch::STATSTOCH_TARGET
