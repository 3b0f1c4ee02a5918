// Lorenz-96 with one member across the lanes, for ensembles too small to fill a tile.
// Each lane holds a stretch of the ring, so only the ends of the stretches need a shuffle. The last lanes run
// on round the ring and repeat sites of the first, which serves any n.
#pragma once

#include "simd/lorenz96/coefficients.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
constexpr int64_t stretch_length(int64_t n) {
  return n > Vector<T>::lanes ? (n - 1) / Vector<T>::lanes + 1 : 2;
}

// A stretch goes a stage at a time, which takes about twice as long for each vector as a tile's sweep.
template <class T>
bool has_few_members(const Integration<T>& problem) {
  const int64_t cost = 2 * stretch_length<T>(problem.n) + (problem.n == kUsualSites ? 0 : 3);
  return problem.rows * cost <= problem.n && !problem.moments.sums;
}

// Fills `length` vectors with value(site).
template <class T, class Value>
void fold_ring(int64_t n, int64_t length, Vector<T>* out, Value value) {
  for (int64_t lane = 0, site = 0; lane < Vector<T>::lanes; ++lane) {
    for (int64_t i = 0; i < length; ++i, site = site + 1 < n ? site + 1 : 0) out[i].raw[lane] = value(site);
  }
}

// Vector `Part` of the sites in their order, from `Length` folded ones. Each shuffle takes in one more of
// those.
template <int Length, int Part, int Next = 1, class T, int... Lane>
STATSTOCH_INLINE Vector<T> unfolded(const Vector<T>* u, Vector<T> so_far, Lanes<Lane...> all) {
  constexpr int lanes = Vector<T>::lanes, first = Part * lanes;
  const Vector<T> merged = shuffle<((first + Lane) % Length == Next ? lanes + (first + Lane) / Length
                                    : Next == 1                     ? (first + Lane) / Length
                                                                    : Lane)...>(so_far, u[Next]);
  if constexpr (Next + 1 < Length) return unfolded<Length, Part, Next + 1>(u, merged, all);
  return merged;
}

template <int Sites, class T, int... Part>
STATSTOCH_INLINE void unfold_ring(const Vector<T>* u, T* target, Lanes<Part...>) {
  const Vector<T> parts[] = {unfolded<sizeof...(Part), Part>(u, u[0], kLanes<T>)...};
  memcpy(target, parts, Sites * sizeof(T));
}

template <class T>
void read_folded_coefficients(const Integration<T>& problem, int64_t time, int64_t row, int64_t length,
                              Vector<T>* out) {
  const int64_t group = group_of(problem, row);
  for (int kind = 0; kind < 2; ++kind, out += length) {
    const auto value = [&](int64_t site) { return coefficient(problem, time, group, kind, site); };
    if (problem.sites > 1) {
      fold_ring(problem.n, length, out, value);
    } else {
      for (int64_t i = 0; i < length; ++i) out[i] = Vector<T>(value(0));
    }
  }
}

// Sites is n if that is a constant, which keeps the member in registers, or else 0.
template <class T, int Sites, class ViewAt>
__attribute__((noinline)) void integrate_member(const Integration<T>& problem, int64_t row, ViewAt view_at) {
  using V = Vector<T>;
  const int64_t n = Sites ? Sites : problem.n, length = stretch_length<T>(n);
  const RungeKutta<V> scheme(problem.dt);
  Buffer<V> memory((Sites ? 1 : 4) * length);
  memory.clear();
  fold_ring<T>(n, length, memory, [&](int64_t site) { return problem.start[row * n + site]; });

  const auto each = [](int64_t count, auto visit) __attribute__((always_inline)) {
    if constexpr (Sites != 0) {
      _Pragma("GCC unroll 20") for (int64_t i = 0; i < count; ++i) visit(i);
    } else {
      for (int64_t i = 0; i < count; ++i) visit(i);
    }
  };
  V held[4 * stretch_length<T>(Sites)] = {};
  V *const u = Sites ? held : memory, *const sums = u + length;
  V* const arguments[5] = {u, u + 2 * length, u + 3 * length, u + 2 * length, u};
  if (Sites) each(length, [&](int64_t i) { u[i] = memory[i]; });
  const int64_t edges[3] = {n - 2, n - 1, length * V::lanes % n};
  const int64_t edge_index[3] = {edges[0] % length, edges[1] % length, edges[2] % length};
  const int64_t edge_lane[3] = {edges[0] / length, edges[1] / length, edges[2] / length};

  const auto store = [&](T* target) STATSTOCH_INLINE_LAMBDA {
    if constexpr (Sites > 0 && Sites / V::lanes < 8) {
      unfold_ring<Sites>(u, target, std::make_integer_sequence<int, (Sites - 1) / V::lanes + 1>{});
    } else {
      if (Sites) each(length, [&](int64_t i) { memory[i] = u[i]; });
      for (int64_t lane = 0, site = 0; site < n; ++lane) {
        for (int64_t i = 0; i < length && site < n; ++i) target[site++] = memory[i].raw[lane];
      }
    }
  };
  T* sample = problem.trace ? problem.trace + row * n : nullptr;
  if (sample) store(sample);
  const int64_t every = problem.every, per_sample = problem.rows * n;
  int64_t due = sample ? every - 1 : -1;

  constexpr int64_t spell = 256;
  for (int64_t begin = 0; begin < problem.steps && keep_going(spell * 40 * length); begin += spell) {
    for (int64_t step = begin, last = least(begin + spell, problem.steps); step < last; ++step) {
      const auto view = view_at(step);
      STATSTOCH_UNROLL
      for (int stage = 0; stage < 4; ++stage) {
        const V* const from = arguments[stage];
        const auto edge = [&](int i) __attribute__((always_inline)) {
          return V(T(from[edge_index[i]].raw[edge_lane[i]]));
        };
        V y[4] = {{},
                  slide<V::lanes - 1>(edge(0), from[length - 2], kLanes<T>),
                  slide<V::lanes - 1>(edge(1), from[length - 1], kLanes<T>),
                  from[0]};
        const auto visit = [&](int64_t i, V right) __attribute__((always_inline)) {
          y[0] = y[1], y[1] = y[2], y[2] = y[3], y[3] = right;
          V sum = sums[i];
          arguments[stage + 1][i] = lorenz96_stage(scheme, stage, u[i], y, view, i, sum);
          if (stage < 3) sums[i] = sum;
        };
        const V end = slide<1>(from[0], edge(2), kLanes<T>);
        each(length - 1, [&](int64_t i) __attribute__((always_inline)) { visit(i, from[i + 1]); });
        visit(length - 1, end);
      }
      if (step == due) due += every, store(sample += per_sample);
    }
  }

  store(problem.end + row * n);
}

template <class T>
bool integrate_few_members(const Integration<T>& problem) {
  using V = Vector<T>;
  const int64_t n = problem.n, length = stretch_length<T>(n);
  in_parallel(problem.rows, 40.0 * length * problem.rows * problem.steps, [&](int64_t row) {
    if (problem.times > 1 || problem.sites > 1) {
      VaryingCoefficients<T> coefficients(problem, length, read_folded_coefficients<T>);
      return integrate_member<T, 0>(problem, row, [&](int64_t step) { return coefficients.at(row, step); });
    }
    const int64_t group = group_of(problem, row);
    const typename ConstantCoefficients<T, false>::View view{
        {V(coefficient(problem, 0, group, 0, 0)), V(coefficient(problem, 0, group, 1, 0))}};
    const auto view_at = [=](int64_t) { return view; };
    n == kUsualSites ? integrate_member<T, kUsualSites>(problem, row, view_at)
                     : integrate_member<T, 0>(problem, row, view_at);
  });
  return are_finite(problem.end, problem.rows * n);
}

}  // namespace statstoch::STATSTOCH_TARGET
