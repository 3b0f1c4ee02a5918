// The Z-ensemble step and its backward pass.
#pragma once

#include "formulas/fluctuation.hpp"
#include "simd/noise.hpp"

namespace statstoch::STATSTOCH_TARGET {

// What both passes need of one batch entry: its updates, and a tile of z with its draws.
template <class T>
class FluctuationTile {
  using V = Vector<T>;

 public:
  FluctuationTile(const Fluctuation<T>& problem, int64_t batch_entry, int spare_tiles)
      : entry(batch_entry),
        width(2 * problem.modes),
        coupling(problem.coupling ? problem.coupling + entry * width * width : nullptr),
        updates(problem.modes),
        problem_(problem),
        noise_(problem.modes, problem.seed, entry),
        tiles_((2 + spare_tiles) * tile_room<T>(width)) {
    tiles_.clear();
    for (int64_t mode = 0; mode < problem.modes; ++mode) updates[mode] = ModeUpdate<V>(problem, entry, mode);
  }

  V* z() const { return tiles_; }
  const V* draws() const { return draws_; }
  V* spare(int index) const { return tiles_ + (2 + index) * tile_room<T>(width); }
  int64_t offset(int64_t member) const { return (entry * problem_.members + member) * width; }

  void load(int64_t member, int64_t rows) {
    load_tile(problem_.z + offset(member), rows, width, z());
    prefetch_ahead(problem_.z + offset(member), width);
    prefetch_ahead(problem_.end + offset(member), width);
    if (problem_.increments) {
      draws_ = spare(-1);
      load_tile(problem_.increments + offset(member), rows, width, draws_);
    } else {
      draws_ = noise_.draw(member, problem_.step);
      clear_spare_lanes(draws_, rows, width);
    }
  }

  const int64_t entry, width;
  const T* const coupling;
  Buffer<ModeUpdate<V>> updates;

 private:
  const Fluctuation<T>& problem_;
  TileNoise<T, sizeof(V) == 64 ? sizeof(T) / 2 : 2> noise_;
  Buffer<V> tiles_;
  V* draws_ = nullptr;
};

// Calls visit(tile, member, rows, sums) on every tile, then finish(entry, index, total) on each of the
// `count` sums of every entry. A lane adds up one chunk in the working precision; the rest is in float64.
template <class T, class Visit, class Finish>
void reduce_members(const Fluctuation<T>& problem, int spare_tiles, int64_t count, Visit visit,
                    Finish finish) {
  using V = Vector<T>;
  const Chunks chunks(problem.members, 512, problem.members);
  const int64_t tasks = problem.entries * chunks.count;
  const int64_t cost = problem.modes * (150 + (problem.coupling ? 8 * problem.modes : 0));
  Buffer<double> partials(tasks * count);
  partials.clear();
  in_parallel(tasks, double(cost) * problem.entries * problem.members / V::lanes, [&](int64_t task) {
    const int64_t chunk = task % chunks.count;
    FluctuationTile<T> tile(problem, task / chunks.count, spare_tiles);
    Buffer<V> sums(count);
    sums.clear();
    for (int64_t member = chunks.begin(chunk); member < chunks.end(chunk); member += V::lanes) {
      tile.load(member, chunks.end(chunk) - member);
      visit(tile, member, chunks.end(chunk) - member, static_cast<V*>(sums));
    }
    add_lane_sums<T>([&](int64_t i) { return sums[i]; }, count, partials + task * count);
    keep_going(cost * chunks.size / V::lanes);
  });
  for (int64_t entry = 0; entry < problem.entries; ++entry) {
    for (int64_t i = 0; i < count; ++i) {
      double total = 0;
      for (int64_t chunk = 0; chunk < chunks.count; ++chunk)
        total += partials[(entry * chunks.count + chunk) * count + i];
      finish(entry, i, total);
    }
  }
}

// Returns whether every variance is finite, which it is only if every member is.
template <class T>
bool step_fluctuations(const Fluctuation<T>& problem) {
  using V = Vector<T>;
  bool finite = true;
  const auto visit = [&](const FluctuationTile<T>& tile, int64_t member, int64_t rows, V* sums) {
    const int64_t width = tile.width;
    const V *const z = tile.z(), *const draws = tile.draws();
    V* const end = tile.spare(0);
    for (int64_t i = 0; i < width; i += 2) {
      Complex<V> next = tile.updates[i / 2].forward({z[i], z[i + 1]}, {draws[i], draws[i + 1]});
      if (tile.coupling) {
        next.re = add_coupling(next.re, T(problem.dt), tile.coupling + i * width, 1, z, width);
        next.im = add_coupling(next.im, T(problem.dt), tile.coupling + (i + 1) * width, 1, z, width);
      }
      end[i] = next.re, end[i + 1] = next.im;
      sums[i / 2] = multiply_add(next.re, next.re, multiply_add(next.im, next.im, sums[i / 2]));
    }
    store_tile(end, rows, width, problem.end + tile.offset(member));
  };
  reduce_members(problem, 1, problem.modes, visit, [&](int64_t entry, int64_t mode, double total) {
    const T variance = problem.variance[entry * problem.modes + mode] =
        T(total / double(problem.members - 1));
    finite &= variance - variance == 0;
  });
  return finite;
}

template <class T>
void step_fluctuations_back(const FluctuationAdjoint<T>& adjoint) {
  using V = Vector<T>;
  const Fluctuation<T>& problem = adjoint.forward;
  const auto visit = [&](const FluctuationTile<T>& tile, int64_t member, int64_t rows, V* sums) {
    const int64_t width = tile.width;
    const V *const z = tile.z(), *const draws = tile.draws();
    V *const g = tile.spare(0), *const of_end = tile.spare(1), *const of_z = tile.spare(2);
    load_tile<T>(problem.end + tile.offset(member), rows, width, g);
    if (adjoint.of_end) load_tile(adjoint.of_end + tile.offset(member), rows, width, of_end);
    const T* const of_variance = adjoint.of_variance + tile.entry * problem.modes;
    for (int64_t i = 0; i < width; ++i) {
      g[i] = with_variance_cotangent(of_end[i], g[i], of_variance[i / 2], problem.members);
    }
    for (int64_t i = 0; i < width; i += 2) {
      const ModeUpdate<V>& update = tile.updates[i / 2];
      const Complex<V> back = update.adjoint({g[i], g[i + 1]});
      of_z[i] = back.re, of_z[i + 1] = back.im;
      update.gather({z[i], z[i + 1]}, {draws[i], draws[i + 1]}, {g[i], g[i + 1]}, sums + 3 * (i / 2));
    }
    for (int64_t i = 0; tile.coupling && i < width; ++i) {
      of_z[i] = add_coupling(of_z[i], T(problem.dt), tile.coupling + i, width, g, width);
      V* const row = sums + 3 * problem.modes + (adjoint.of_coupling ? i * width : 0);
      for (int64_t j = 0; adjoint.of_coupling && j < width; ++j) row[j] = multiply_add(g[i], z[j], row[j]);
    }
    store_tile(of_z, rows, width, adjoint.of_z + tile.offset(member));
  };
  reduce_members(problem, 3, gradient_count(adjoint), visit, [&](int64_t entry, int64_t index, double total) {
    store_gradient(adjoint, entry, index, total);
  });
}

}  // namespace statstoch::STATSTOCH_TARGET
