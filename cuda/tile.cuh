// A few members of any system in a block's work space. Each member's variable has a cell, which holds all the
// numbers that belong to it, so that they lie at constant offsets from one address.
#pragma once

#include <type_traits>

#include "block.cuh"
#include "formulas/dual.hpp"
#include "formulas/random.hpp"
#include "formulas/systems.hpp"

namespace statstoch::gpu {

// Lorenz-96 as one member with copies of its ends beyond them, so that no neighbour has to be wrapped.
template <class T>
struct LongRing {
  STATSTOCH_DEVICE explicit LongRing(const Integration<T>&) {}

  template <class V, class Read>
  STATSTOCH_DEVICE V drift(int j, Read y, V rest) const {
    return Ring{5}.advection(2, [=](int i) { return y(j + i - 2); }, rest);
  }
  template <class V, class Read, class ReadCotangent>
  STATSTOCH_DEVICE V drift_adjoint(int j, Read y, ReadCotangent v, V rest) const {
    return Ring{5}.advection_adjoint(
        2, [=](int i) { return y(j + i - 2); }, [=](int i) { return v(j + i - 2); }, rest);
  }
  template <class V, class Read, class Add>
  STATSTOCH_DEVICE void gather_parameters(int, Read, V, Add) const {}
};

template <class Formula>
constexpr int kHalo = 0;
template <class T>
constexpr int kHalo<LongRing<T>> = 2;

enum Slot {
  kState,
  kFirst,
  kSecond,
  kSum,
  kForcing,
  kDamping,
  kThird,
  kCotangent,
  kBack,
  kOtherBack,
  kOfForcing,
  kOfDamping
};
// Odd, so that neighbouring cells lie in different banks.
constexpr int kForwardSlots = 7, kAdjointSlots = 13;

template <class T>
STATSTOCH_DEVICE T advanced(const RungeKutta<T>& scheme, int stage, T start, T slope, T& sum) {
  return scheme.advance(stage, start, slope, sum);
}
template <class T>
STATSTOCH_DEVICE Dual<T> advanced(const RungeKutta<T>& scheme, int stage, Dual<T> start, Dual<T> slope,
                                  Dual<T>& sum) {
  return {scheme.advance(stage, start.value, slope.value, sum.value),
          scheme.advance(stage, start.change, slope.change, sum.change)};
}

template <class T>
STATSTOCH_DEVICE T& value_of(T& number) {
  return number;
}
template <class T>
STATSTOCH_DEVICE T& value_of(Dual<T>& number) {
  return number.value;
}

// A member's increments of noise, one for each variable, and then its normals.
template <class T>
STATSTOCH_INLINE int64_t noise_room(const Integration<T>& problem) {
  return problem.system.sources ? problem.n + (problem.system.sources + 3) / 4 * 4 : 0;
}

// How many members a tile has, and how many numbers of type N its work space.
template <class N, class Formula, int Slots>
struct TileSize {
  int members = 1;
  int64_t items;

  // A whole warp of members reads each of a sparse system's terms once. Fewer serve where they would not fit
  // in shared memory or would leave multiprocessors idle, as long as every thread has a cell.
  template <class T>
  TileSize(const Queue& queue, const Integration<T>& problem, int64_t rows) {
    const int64_t per_member = Slots * (problem.n + 2 * kHalo<Formula>)+noise_room(problem);
    const int64_t roots = problem.moments.sums ? 2 * problem.forced : 0;
    while (!kHalo<Formula> && members < kWarp && Workspace<N>::fits(2 * members * per_member + roots) &&
           (members * problem.n < kThreads || rows >= 4 * members * queue.processors)) {
      members *= 2;
    }
    items = tile_index(members * per_member + roots);
  }
};

// N is T, or Dual<T> for the tangent. A thread keeps to one member, and takes every so many of its variables.
template <class T, class N, class Formula, int Slots>
class Tile {
 public:
  STATSTOCH_DEVICE Tile(const Integration<T>& problem, N* workspace, int members)
      : n(int(problem.n)),
        width(kHalo<Formula> ? 1 : members),
        member(threadIdx.x % width),
        cells(workspace + kHalo<Formula> * Slots),
        formula(problem),
        scheme(problem.dt),
        problem_(problem),
        first_(threadIdx.x / width),
        stride_(kThreads / width),
        increments_(cells + (n + kHalo<Formula>)*width * Slots) {}

  const int n, width, member;
  N* const cells;
  const Formula formula;
  const RungeKutta<T> scheme;

  STATSTOCH_DEVICE N* spare() const { return increments_ + noise_room(problem_) * width; }

  // Calls visit(variable, its cell) for this thread's.
  template <class Visit>
  STATSTOCH_DEVICE void each(Visit visit) const {
    N* cell = cells + threadIdx.x * Slots;
    STATSTOCH_NO_UNROLL
    for (int i = first_; i < n; i += stride_, cell += kThreads * Slots) visit(i, cell);
  }

  // Reads one slot of this member's variables, seen from variable i.
  STATSTOCH_DEVICE auto reader(int i, const N* cell, Slot slot) const {
    return [=, stride = width * Slots](int k) { return cell[(k - i) * stride + slot]; };
  }

  // Makes a slot that the threads have just written readable to all.
  STATSTOCH_DEVICE void publish(Slot slot) const {
    if constexpr (kHalo<Formula> > 0) {
      const int last = (n - 1 - threadIdx.x) / kThreads * kThreads + threadIdx.x;
      if (threadIdx.x < kHalo<Formula>)
        cells[(threadIdx.x + n) * Slots + slot] = cells[threadIdx.x * Slots + slot];
      if (last >= n - kHalo<Formula>) cells[(last - n) * Slots + slot] = cells[last * Slots + slot];
    }
    __syncthreads();
  }

  // Begins on a row of the states, whose coefficients may have a change.
  STATSTOCH_DEVICE void begin(int64_t row, const T* coefficients_change = nullptr) {
    row_ = row, table_change_ = coefficients_change;
    offset_ = group_of(problem_, row) * 2 * problem_.sites;
    each([&](int i, N* cell) {
      cell[kState] = N(problem_.start[row * n + i]), cell[kForcing] = cell[kDamping] = N(T(0));
    });
    read_coefficients(0);
  }

  STATSTOCH_DEVICE void fetch_coefficients(int64_t step, int half) const {
    if (problem_.times > 1) read_coefficients(3 * step + half);
  }

  STATSTOCH_DEVICE void stage(int stage, Slot from, Slot to) const {
    each([&](int i, N* cell) {
      const N slope =
          formula.drift(i, reader(i, cell, from), less_damping(cell[kForcing], cell[kDamping], cell[from]));
      N start = cell[kState];
      if (is_noisy()) value_of(start) += T(noise_share(stage)) * value_of(increments_[i * width + member]);
      cell[to] = advanced(scheme, stage, start, slope, cell[kSum]);
    });
  }

  // The first three stages, into the given slots.
  STATSTOCH_DEVICE void find_arguments(int64_t step, Slot third) const {
    if (is_noisy()) draw_increments(step);
    fetch_coefficients(step, 0);
    stage(0, kState, kFirst), publish(kFirst);
    fetch_coefficients(step, 1);
    stage(1, kFirst, kSecond), publish(kSecond);
    stage(2, kSecond, third), publish(third);
    fetch_coefficients(step, 2);
  }

  STATSTOCH_DEVICE void step(int64_t step) const {
    find_arguments(step, kFirst);
    stage(3, kFirst, kState);
    publish(kState);
  }

 private:
  static STATSTOCH_DEVICE N less_damping(N forcing, N damping, N state) {
    if constexpr (sizeof(N) == sizeof(T)) {
      return subtract_product(forcing, damping, state);
    } else {
      return multiply_add(N(-damping.value, -damping.change), state, forcing);
    }
  }

  STATSTOCH_DEVICE void read_coefficients(int64_t time) const {
    const int sites = int(problem_.sites), forced = int(problem_.forced);
    const int64_t offset = offset_ + time * problem_.groups * 2 * sites;
    each([&](int i, N* cell) {
      STATSTOCH_UNROLL
      for (int kind = 0; kind < 2; ++kind) {
        if (i >= forced) return;
        const int64_t at = offset + kind * sites + (sites > 1 ? i : 0);
        value_of(cell[kForcing + kind]) = problem_.coefficients[at];
        if constexpr (sizeof(N) != sizeof(T))
          cell[kForcing + kind].change = table_change_ ? table_change_[at] : T(0);
      }
    });
  }

  STATSTOCH_DEVICE bool is_noisy() const {
    return std::is_same_v<Formula, QuadraticFormula<T>> && problem_.system.sources;
  }

  // Each thread reads only the increments that it wrote, so they need no barrier.
  STATSTOCH_DEVICE void draw_increments(int64_t step) const {
    N* const normals = increments_ + n * width;
    const Definition<T>& system = problem_.system;
    const int sources = int(system.sources);
    STATSTOCH_NO_UNROLL
    for (int block = first_; 4 * block < sources; block += stride_) {
      T drawn[4];
      four_normals(drawn, system.seed, system.entry, uint32_t(system.first_row + row_), block,
                   system.first_step + step);
      STATSTOCH_UNROLL
      for (int i = 0; i < 4; ++i) value_of(normals[(4 * block + i) * width + member]) = drawn[i];
    }
    __syncthreads();
    each([&](int i, N*) {
      const T* const amplitudes = system.noise + int64_t(i) * sources;
      T sum = 0;
      STATSTOCH_NO_UNROLL
      for (int source = 0; source < sources; ++source)
        sum = multiply_add(amplitudes[source], value_of(normals[source * width + member]), sum);
      value_of(increments_[i * width + member]) = root_dt_ * sum;
    });
  }

  const Integration<T>& problem_;
  const int first_, stride_;
  N* const increments_;
  const T root_dt_ = T(sqrt(problem_.dt));
  const T* table_change_ = nullptr;
  int64_t row_ = 0, offset_ = 0;
};

}  // namespace statstoch::gpu
