// Drives a stepper over an ensemble: tiles stay in the cache for all steps, and are sampled on the way.
#pragma once

#include "ordered_sum.hpp"
#include "simd/coefficients.hpp"
#include "simd/moments.hpp"

namespace statstoch::STATSTOCH_TARGET {

constexpr int kTilesInTurn = 8;

// Returns whether every final value is finite.
template <class Stepper, class T>
bool integrate_ensemble(const Integration<T>& problem) {
  using V = Vector<T>;
  const int64_t n = problem.n, room = tile_room<T>(n), cost = Stepper::operations(problem);
  const bool sampled = problem.trace || problem.moments;
  const int64_t every = sampled ? problem.every : most(problem.steps, 1), samples = problem.steps / every + 1;
  // A step starts where the one before ended, and would wait for it. Short rings therefore take turns, which
  // also lets them share one reading of coefficients that vary in time.
  const bool in_turns = n <= 100 && problem.groups == 1;
  const int64_t block_rows = (problem.moments ? kTilesPerBlock : in_turns ? kTilesInTurn : 1) * V::lanes;
  const int64_t partial_size = problem.moments ? samples * problem.width : 0;
  // Each chunk has partial sums of its own, so chunks are fewer when there are sums to keep.
  const int64_t chunk_limit =
      problem.moments ? least(most(16, problem.rows / (16 * block_rows)), most(2, (1 << 23) / partial_size))
                      : 1024;
  const Chunks chunks(
      problem.rows, problem.steps * cost < 20000 ? most(block_rows, 8 * V::lanes) : block_rows, chunk_limit);
  const FourierPlan<T> plan(problem.moments ? n : 0);
  OrderedSum sums(problem.moments ? chunks.count : 0, partial_size);
  bool finite = true;

  const double operations = double(cost) * (problem.steps + 1) * divide_up(problem.rows, V::lanes);
  in_parallel(chunks.count, operations, [&](int64_t chunk) {
    Stepper stepper(problem);
    MomentGatherer<T> gatherer(problem, plan);
    Buffer<V> tiles(block_rows / V::lanes * room);
    double* const partial = problem.moments ? sums.begin(chunk) : nullptr;

    for (int64_t first = chunks.begin(chunk); first < chunks.end(chunk); first += block_rows) {
      const int64_t last = least(first + block_rows, chunks.end(chunk));
      const auto each_tile = [&](auto action) {
        for (int64_t row = first; row < last; row += V::lanes)
          action(tiles + (row - first) / V::lanes * room, row);
      };
      each_tile([&](V* tile, int64_t row) { load_tile(problem.start + row * n, last - row, n, tile); });
      for (int64_t sample = 0; sample < samples; ++sample) {
        // Work is reported in spells, as a report for each short step would be felt.
        const int64_t spell = most(1, (1 << 17) / cost), goal = sample * every;
        for (int64_t begin = most(0, goal - every); begin < goal; begin += spell) {
          const int64_t end = least(goal, begin + spell);
          if (in_turns) {
            const int64_t count = divide_up(last - first, V::lanes);
            for (int64_t step = begin; step < end; ++step) stepper.step(tiles, tiles, count, first, step);
          } else {
            each_tile([&](V* tile, int64_t row) {
              for (int64_t step = begin; step < end; ++step) stepper.step(tile, tile, 1, row, step);
            });
          }
          if (!keep_going((end - begin) * (cost + problem.width) * block_rows / V::lanes)) return;
        }
        if (problem.moments) {
          gatherer.add(tiles, last - first, problem.pivot + sample * n, partial + sample * problem.width);
        }
        if (problem.trace) {
          T* const trace = problem.trace + sample * problem.rows * n;
          each_tile([&](V* tile, int64_t row) { store_tile(tile, last - row, n, trace + row * n); });
        }
      }
      each_tile([&](V* tile, int64_t row) {
        if (!all_finite(tile, last - row, n)) __atomic_store_n(&finite, false, __ATOMIC_RELAXED);
        store_tile(tile, last - row, n, problem.end + row * n);
      });
    }
    if (problem.moments) sums.finish(chunk);
  });

  for (int64_t first = 0; first < partial_size; first += problem.width) {
    MomentGatherer<T>::sort(plan, n, problem.width, sums.total() + first, problem.moments + first);
  }
  return finite;
}

}  // namespace statstoch::STATSTOCH_TARGET
