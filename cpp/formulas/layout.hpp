// How rows are split into chunks and groups, and where their coefficients and partial sums lie.
#pragma once

#include "formulas/number.hpp"
#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Splits rows into chunks of whole units. The split ignores the hardware, so sums keep their order.
struct Chunks {
  int64_t rows, size, count;
  STATSTOCH_INLINE Chunks(int64_t all_rows, int64_t unit, int64_t at_most)
      : rows(all_rows),
        size(unit * most(1, divide_up(divide_up(all_rows, unit), at_most))),
        count(divide_up(all_rows, size)) {}
  STATSTOCH_INLINE int64_t begin(int64_t chunk) const { return chunk * size; }
  STATSTOCH_INLINE int64_t end(int64_t chunk) const { return least(rows, begin(chunk) + size); }
};

template <class T>
STATSTOCH_INLINE int64_t group_of(const Integration<T>& problem, int64_t row) {
  return problem.groups == 1 ? 0 : least(row, problem.rows - 1) / (problem.rows / problem.groups);
}

// The table's time for `half` half steps into a step.
template <class T>
STATSTOCH_INLINE int64_t time_of(const Integration<T>& problem, int64_t step, int half) {
  return problem.times == 1 ? 0 : 3 * step + half;
}

// Kind 0 is the forcing and 1 the damping.
template <class T>
STATSTOCH_INLINE T coefficient(const Integration<T>& problem, int64_t time, int64_t group, int kind,
                               int64_t site) {
  return problem.coefficients[((time * problem.groups + group) * 2 + kind) * problem.sites +
                              (problem.sites > 1 ? site : 0)];
}

// Which sample is taken after `step` steps, or -1. Without sampling, the result is the one at the end.
template <class T>
STATSTOCH_INLINE int64_t sample_after(const Integration<T>& problem, int64_t step) {
  if (!problem.every) return step == problem.steps ? 0 : -1;
  return step % problem.every ? -1 : step / problem.every;
}

// The bin of a value, or -1 outside the edges. The last bin includes its right edge, as NumPy's does.
// `density` is bins over the whole span, which finds the bin at once if all are equal.
STATSTOCH_INLINE int bin_of(double value, const double* edges, int bins, double density) {
  if (!(value >= edges[0] && value <= edges[bins])) return -1;
  int bin = int((value - edges[0]) * density);
  if (bin >= bins) bin = bins - 1;
  while (value < edges[bin]) --bin;
  while (bin + 1 < bins && value >= edges[bin + 1]) ++bin;
  return bin;
}

// The adjoint's sums stay in the working precision for this many steps before they move to float64.
constexpr int64_t kStepsPerFlush = 64;

// Partial cotangents of the coefficients are (slots, times, 2, sites). Chunks and groups both ascend with the
// rows, so chunk + group numbers their overlaps without collision.
template <class T>
STATSTOCH_INLINE int64_t partial_offset(const Integration<T>& problem, int64_t slot, int64_t time) {
  return (slot * problem.times + time) * 2 * problem.sites;
}

// Entry `index` of the cotangent of the coefficient table.
template <class T>
STATSTOCH_INLINE T sum_partials(const Integration<T>& problem, const Chunks& chunks, const double* partials,
                                int64_t index) {
  const int64_t pair = 2 * problem.sites, group = index / pair % problem.groups,
                time = index / pair / problem.groups;
  const int64_t rows = problem.rows / problem.groups;
  double sum = 0;
  for (int64_t chunk = group * rows / chunks.size; chunks.begin(chunk) < (group + 1) * rows; ++chunk) {
    sum += partials[partial_offset(problem, chunk + group, time) + index % pair];
  }
  return T(sum);
}

}  // namespace statstoch::STATSTOCH_TARGET
