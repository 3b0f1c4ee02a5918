// The sum of B(z, z) z^T over the members, in float64.
#pragma once

#include "formulas/flux.hpp"
#include "formulas/layout.hpp"
#include "ordered_sum.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// B(z, z) is formed with the members across the lanes, and the products with the sites across them.
template <class T>
class FluxBlock {
  using V = Vector<double>;
  // A patch of the sums and its factors fill sixteen registers.
  static constexpr int kPatchRows = 4, kPatchVectors = 2;

 public:
  static constexpr int kMembers = 64;
  static int64_t padded(int64_t sites) { return divide_up(sites, 4 * V::lanes) * 4 * V::lanes; }

  explicit FluxBlock(const Flux<T>& flux)
      : flux_(flux),
        width_(padded(flux.sites)),
        by_member_(kMembers * width_),
        by_site_(kMembers * width_),
        terms_(kMembers * width_) {
    by_member_.clear(), by_site_.clear(), terms_.clear();
  }

  // `sums` is a square of the side padded(sites).
  void add(int64_t first, int64_t count, double* sums) {
    const int64_t sites = flux_.sites;
    for (int64_t member = 0; member < count; ++member) {
      const T* const state = flux_.states + (first + member) * flux_.n;
      for (int64_t j = 0; j < sites; ++j)
        by_site_[j * kMembers + member] = by_member_[member * width_ + j] = state[j] - flux_.mean[j];
    }
    for (int64_t member = 0; member < count; member += V::lanes) {
      const auto z = [&](int64_t j) { return V::load(by_site_ + j * kMembers + member); };
      for (int64_t i = 0; i < sites; ++i)
        quadratic_term<V>(flux_, i, z).store(terms_ + i * kMembers + member);
    }
    for (int64_t i = 0; i < sites; i += kPatchRows) {
      for (int64_t j = 0; j < sites; j += kPatchVectors * V::lanes) add_patch(i, j, count, sums);
    }
  }

 private:
  STATSTOCH_INLINE void add_patch(int64_t top, int64_t left, int64_t count, double* sums) const {
    V patch[kPatchRows * kPatchVectors] = {};
    for (int64_t member = 0; member < count; ++member) {
      STATSTOCH_UNROLL
      for (int k = 0; k < kPatchRows * kPatchVectors; ++k) {
        const V z = V::load(by_member_ + member * width_ + left + k % kPatchVectors * V::lanes);
        patch[k] = multiply_add(V(terms_[(top + k / kPatchVectors) * kMembers + member]), z, patch[k]);
      }
    }
    STATSTOCH_UNROLL
    for (int k = 0; k < kPatchRows * kPatchVectors; ++k) {
      double* const target = sums + (top + k / kPatchVectors) * width_ + left + k % kPatchVectors * V::lanes;
      (V::load(target) + patch[k]).store(target);
    }
  }

  const Flux<T>& flux_;
  const int64_t width_;
  Buffer<double> by_member_, by_site_, terms_;
};

template <class T>
void sum_flux(const Flux<T>& flux) {
  using Block = FluxBlock<T>;
  const int64_t sites = flux.sites, width = Block::padded(sites);
  const Chunks chunks(flux.rows, 8 * Block::kMembers, 16);
  OrderedSum total(chunks.count, width * width);
  in_parallel(chunks.count, double(flux.rows) * (sites * sites + 2 * flux.terms), [&](int64_t chunk) {
    Block block(flux);
    double* const sums = total.begin(chunk);
    for (int64_t row = chunks.begin(chunk); row < chunks.end(chunk); row += Block::kMembers)
      block.add(row, least(Block::kMembers, chunks.end(chunk) - row), sums);
    total.finish(chunk);
  });
  for (int64_t i = 0; i < sites; ++i)
    memcpy(flux.sums + i * sites, total.total() + i * width, sites * sizeof(double));
}

}  // namespace statstoch::STATSTOCH_TARGET
