// Drives a system's members over a run: a few at a time stay in the cache for all steps, and are sampled on
// the way.
#pragma once

#include "ordered_sum.hpp"
#include "simd/statistics/moments.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Members has rows_at_once, load, advance, store and tiles. One that `HasModes` also has add_power.
// Returns whether every final value is finite.
template <class Members, bool HasModes = false, class T>
bool integrate_ensemble(const Integration<T>& problem) {
  using V = Vector<T>;
  const Moments<T>& moments = problem.moments;
  const int64_t n = problem.n, cost = problem.system.operations;
  const int64_t every = problem.every ? problem.every : most(problem.steps, 1),
                samples = problem.steps / every + 1;
  const int64_t block_rows = moments.sums ? kTilesPerBlock * V::lanes : Members::rows_at_once(problem);
  const int64_t modes = moments.modes_at ? moments.width - moments.modes_at : 0;
  const int64_t gathered = moments.sums ? MomentGatherer<T>::partial_width(problem) : 0;
  const int64_t partial_size = samples * (gathered + modes);
  // Each chunk has partial sums of its own, so chunks are fewer when there are sums to keep.
  const int64_t for_balance = most(partial_size > (1 << 16) ? 4 : 16, problem.rows / (16 * block_rows));
  const int64_t chunk_limit = moments.sums ? least(for_balance, most(2, (1 << 23) / partial_size)) : 1024;
  // A chunk is at least so much work that setting it up is not felt.
  const int64_t least_rows = least(8 * V::lanes, 100000 * V::lanes / (1 + problem.steps * cost));
  const Chunks chunks(problem.rows, block_rows * most(1, divide_up(least_rows, block_rows)), chunk_limit);
  const FourierPlan<T> plan(moments.sums ? problem.forced : 0);
  OrderedSum sums(moments.sums ? chunks.count : 0, partial_size);
  bool finite = true;

  const double operations = double(cost) * (problem.steps + 1) * divide_up(problem.rows, V::lanes);
  in_parallel(chunks.count, operations, [&](int64_t chunk) {
    Members members(problem, least(block_rows, problem.rows));
    MomentGatherer<T> gatherer(problem, plan);
    double* const partial = moments.sums ? sums.begin(chunk) : nullptr;
    // Work is reported in spells, as a report for each short step would be felt.
    const int64_t spell = most(1, (1 << 17) / cost),
                  per_step = (cost + moments.width) * divide_up(block_rows, V::lanes);

    for (int64_t first = chunks.begin(chunk); first < chunks.end(chunk); first += block_rows) {
      const int64_t last = least(first + block_rows, chunks.end(chunk));
      members.load(first, last);
      for (int64_t sample = 0; sample < samples; ++sample) {
        for (int64_t goal = sample * every, begin = most(0, goal - every); begin < goal; begin += spell) {
          const int64_t end = least(goal, begin + spell);
          members.advance(begin, end);
          if (!keep_going((end - begin) * per_step)) return;
        }
        if (moments.sums) {
          const T* const pivot = moments.pivot + sample * n;
          double* const own = partial + sample * (gathered + modes);
          gatherer.add(members.tiles(), last - first, pivot, own);
          if constexpr (HasModes) {
            if (modes) members.add_power(pivot, own + gathered);
          }
        }
        if (problem.trace) members.store(problem.trace + sample * problem.rows * n);
      }
      members.store(problem.end);
      if (!are_finite(problem.end + first * n, (last - first) * n))
        __atomic_store_n(&finite, false, __ATOMIC_RELAXED);
    }
    if (moments.sums) sums.finish(chunk);
  });

  for (int64_t sample = 0; moments.sums && sample < samples; ++sample) {
    const double* const total = sums.total() + sample * (gathered + modes);
    double* const target = moments.sums + sample * moments.width;
    MomentGatherer<T>::sort(problem, plan, total, target);
    memcpy(target + moments.modes_at, total + gathered, modes * sizeof(double));
  }
  return finite;
}

}  // namespace statstoch::STATSTOCH_TARGET
