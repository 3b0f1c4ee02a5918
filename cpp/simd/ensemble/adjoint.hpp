// Drives a discrete adjoint over an ensemble. A block's states over the whole call are recomputed and kept;
// the caller bounds their number by splitting a long run into segments.
#pragma once

#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A Block has run(row, rows, partial cotangents of the coefficients from the chunk's first slot, of the
// parameters).
template <class Block, class T>
void run_adjoint(const IntegrationAdjoint<T>& adjoint, int64_t members) {
  const Integration<T>& problem = adjoint.forward;
  const int64_t slot = adjoint.of_coefficients ? partial_offset(problem, 1, 0) : 0;
  const int64_t count = adjoint.of_parameters ? problem.system.parameter_count : 0;
  // Each chunk has partial sums of its own, so chunks are fewer when there are many sums to keep.
  const int64_t limit = slot + count > 1024 ? least(256, most(16, problem.rows / (32 * members))) : 256;
  const Chunks chunks(problem.rows, members, limit);
  Buffer<double> partials((chunks.count + problem.groups) * slot), of_parameters(chunks.count * count);
  partials.clear(), of_parameters.clear();
  const double operations = 3.0 * problem.system.operations * problem.steps * problem.rows / Vector<T>::lanes;
  in_parallel(chunks.count, operations, [&](int64_t chunk) {
    Block block(adjoint);
    for (int64_t row = chunks.begin(chunk); row < chunks.end(chunk) && keep_going(1 << 22); row += members) {
      block.run(row, chunks.end(chunk) - row, partials + chunk * slot, of_parameters + chunk * count);
    }
  });
  for (int64_t i = 0; i < problem.groups * slot; ++i) {
    adjoint.of_coefficients[i] = sum_partials(problem, chunks, partials, i);
  }
  for (int64_t i = 0; i < count; ++i) {
    double sum = 0;
    for (int64_t chunk = 0; chunk < chunks.count; ++chunk) sum += of_parameters[chunk * count + i];
    adjoint.of_parameters[i] = T(sum);
  }
}

// Reports `operations` for each step, but seldom, as a report for each would be felt.
inline bool goes_on(int64_t step, int64_t operations) { return step % 16 || keep_going(16 * operations); }

}  // namespace statstoch::STATSTOCH_TARGET
