// The field of two-scale Lorenz-96; see tile_field.hpp.
//
// A tile of whole members may overflow the first cache, and a few members do not fill one. So each member is
// cut into equal arcs of whole sectors, which lie across the lanes. A sweep then needs shuffles only at the
// two ends of the arcs.
#pragma once

#include "formulas/dual.hpp"
#include "formulas/two_scale.hpp"
#include "simd/lanes/tile.hpp"
#include "simd/lanes/window.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class SectorField {
  using V = Vector<T>;
  static constexpr int kReach = 2;
  // Several blocks of this size fit in the first cache. The ends of an arc cost as much as so many variables.
  static constexpr int64_t kCachedBytes = 9000, kCostOfEnds = 12;

 public:
  static constexpr int kTiles = 0;

  static int64_t members_for(const Integration<T>& problem, int64_t rows) {
    return V::lanes / arcs_for(problem, rows);
  }

  SectorField(const Integration<T>& problem, int64_t rows)
      : arcs(arcs_for(problem, rows)),
        members(V::lanes / arcs),
        forced(problem.forced / arcs),
        size(problem.n / arcs),
        formula_(problem),
        slow_scheme_(problem.dt),
        fast_scheme_(problem.dt * formula_.gain),
        cells_(problem.n),
        sector_sums_(forced) {
    for (int64_t k = 0; k < problem.forced; ++k) cells_[k] = k % forced * V::lanes + k / forced;
    for (int64_t j = 0, length = size - forced; j < length * arcs; ++j)
      cells_[problem.forced + j] = (forced + j % length) * V::lanes + j / length;
    for (int turn = -kReach; turn <= kReach; ++turn) {
      turns_[turn + kReach] = Permutation<T>([&](int64_t lane) {
        const int64_t arc = lane % arcs;
        return lane < members * arcs ? lane - arc + (arc + turn + kReach * arcs) % arcs : lane;
      });
    }
  }

  const int64_t arcs, members, forced, size;

  int64_t cell(int64_t member, int64_t variable) const { return cells_[variable] + member * arcs; }

  template <class Read, class Rest, class Visit>
  STATSTOCH_INLINE void slopes(Read y, Rest rest, Visit visit) const {
    using N = decltype(y(0));
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    int64_t i = forced;
    N window[4] = {y(i), fast(y, i - 1), y(i), fast(y, i + 1)};
    for (int64_t k = 0; k < forced; ++k) {
      const N push = scale_add(formula.drive, y(k), N(T(0)));
      N sums[2] = {N(T(0)), N(T(0))};
      const auto step = [&](N ahead) STATSTOCH_INLINE_LAMBDA {
        slide_in(window, ahead);
        slide_in(sums, sums[0] + window[1]);
        visit(i++, formula.fast_slope(window, push), scheme);
      };
      const int64_t end = i + formula.per_sector;
      in_fours(least(end, size - kReach) - i, [&]() STATSTOCH_INLINE_LAMBDA { step(y(i + 2)); });
      while (i < end) step(fast(y, i + 2));
      const N coupled = scale_add(-formula.coupling, sums[0] + sums[1], rest(k, k));
      visit(k, kStencil.advection(kReach, slow(y, k), coupled), slow_scheme_);
    }
  }

  template <class Read, class ReadCotangent, class Rest, class Visit>
  STATSTOCH_INLINE void adjoint_slopes(Read y, ReadCotangent v, Rest rest, Visit visit) const {
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    int64_t i = forced;
    V states[5] = {{}, fast(y, i - 2), fast(y, i - 1), y(i), fast(y, i + 1)};
    V window[4] = {{}, fast(v, i - 2), fast(v, i - 1), v(i)};
    for (int64_t k = 0; k < forced; ++k) {
      const V pull = V(-formula.drive) * v(k);
      V sums[2] = {};
      const auto step = [&](V state, V cotangent) STATSTOCH_INLINE_LAMBDA {
        slide_in(states, state), slide_in(window, cotangent);
        slide_in(sums, sums[0] + window[2]);
        visit(i++, formula.fast_adjoint(states, window, pull), scheme);
      };
      const int64_t end = i + formula.per_sector;
      in_fours(least(end, size - kReach) - i, [&]() STATSTOCH_INLINE_LAMBDA { step(y(i + 2), v(i + 1)); });
      while (i < end) step(fast(y, i + 2), fast(v, i + 1));
      const V coupled = scale_add(formula.coupling, sums[0] + sums[1], rest(k, k));
      visit(k, kStencil.advection_adjoint(kReach, slow(y, k), slow(v, k), coupled), slow_scheme_);
    }
  }

  // Stages First and First + 1 in one sweep, which keeps most of what lies between them in registers. More
  // cannot be joined, since a slow variable's argument needs the sum over its sector of the stage before.
  // Returns false, with nothing done, if the sectors are too short. rest(stage, i, y) is the forcing and
  // damping. For stage 0, y must be start.
  template <int First, class Rest>
  STATSTOCH_INLINE bool two_stages(const V* start, const V* y, V* between, V* totals, V* next,
                                   Rest rest) const {
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    const int64_t length = formula.per_sector, sectors = forced, last = size - 1;
    if (length < 4) return false;
    const auto earlier = [=](int64_t i) STATSTOCH_INLINE_LAMBDA { return y[i]; };
    const auto later = [=](int64_t i) STATSTOCH_INLINE_LAMBDA { return between[i]; };
    const auto slow_stage = [&](int stage, int64_t k, auto read, V sum) STATSTOCH_INLINE_LAMBDA {
      const V coupled = scale_add(-formula.coupling, sum, rest(stage, k, read(k)));
      return slow_scheme_.advance(stage, start[k], kStencil.advection(kReach, slow(read, k), coupled),
                                  totals[k]);
    };
    const auto push_of = [&](V slow_variable)
                             STATSTOCH_INLINE_LAMBDA { return V(formula.drive) * slow_variable; };

    // First what the neighbouring arcs will ask for: the ends, and the slow variables.
    int64_t i = sectors;
    const V beyond = turned(y[i], 1);
    const auto edge = [&](int64_t j, const V(&window)[4], V push) STATSTOCH_INLINE_LAMBDA {
      between[j] = scheme.advance(First, start[j], formula.fast_slope(window, push), totals[j]);
    };
    edge(i, {turned(y[last], -1), y[i], y[i + 1], y[i + 2]}, push_of(y[0]));
    edge(i + 1, {y[i], y[i + 1], y[i + 2], y[i + 3]}, push_of(y[0]));
    edge(last, {y[last - 1], y[last], beyond, turned(y[i + 1], 1)}, push_of(y[sectors - 1]));
    for (int64_t k = 0; k < sectors; ++k)
      between[k] = slow_stage(First, k, earlier, sum_of(y + i + k * length, length));

    // The first stage runs two variables ahead of the second, and so enters each sector before it.
    V ahead[4] = {{}, y[i + 1], y[i + 2], y[i + 3]}, pending[2] = {totals[i], totals[i + 1]};
    V behind[4] = {{}, turned(between[last], -1), between[i], between[i + 1]};
    V pushes[2] = {push_of(y[0]), {}}, sum;
    const auto second = [&](V value, V total) STATSTOCH_INLINE_LAMBDA {
      V own_total = pending[0];
      slide_in(behind, value), slide_in(pending, total);
      sum = sum + behind[1];
      next[i] = scheme.advance(First + 1, start[i], formula.fast_slope(behind, pushes[1]), own_total);
      if (First == 0) totals[i] = own_total;
      ++i;
    };
    const auto both = [&](V value) STATSTOCH_INLINE_LAMBDA {
      slide_in(ahead, value);
      V total = First ? totals[i + 2] : V{};
      const V slope = formula.fast_slope(ahead, pushes[0]);
      const V reached = scheme.advance(First, First ? start[i + 2] : ahead[1], slope, total);
      second(reached, total);
    };
    const auto inside = [&]() STATSTOCH_INLINE_LAMBDA { both(y[i + 4]); };
    for (int64_t k = 0;; ++k) {
      pushes[1] = push_of(between[k]), sum = V{};
      in_fours(length - 4, inside);
      if (k + 1 == sectors) break;
      inside(), inside();
      pushes[0] = push_of(y[k + 1]);
      inside(), inside();
      sector_sums_[k] = sum;
    }
    both(beyond);
    second(between[last], totals[last]);
    second(turned(between[sectors], 1), sum), second(turned(between[sectors + 1], 1), sum);
    sector_sums_[sectors - 1] = sum;
    for (int64_t k = 0; k < sectors; ++k) next[k] = slow_stage(First + 1, k, later, sector_sums_[k]);
    return true;
  }

  void gather_parameters(const V*, const V*, V, V*) const {}

 private:
  // A slow variable and its neighbours, as a ring that is never wrapped.
  static constexpr Ring kStencil{2 * kReach + 1};

  // Into how many arcs a member is cut, so that `rows` of them take the least time.
  static int64_t arcs_for(const Integration<T>& problem, int64_t rows) {
    const auto cost = [&](int64_t arcs) {
      const int64_t vectors = problem.n / arcs, each = vectors * int64_t(sizeof(V)) > kCachedBytes ? 3 : 2;
      return divide_up(rows, V::lanes / arcs) * (vectors + kCostOfEnds) * each;
    };
    int64_t best = 1;
    for (int64_t arcs = 2; arcs <= V::lanes; ++arcs) {
      if (problem.forced % arcs == 0 && cost(arcs) < cost(best)) best = arcs;
    }
    return best;
  }

  static STATSTOCH_INLINE V sum_of(const V* values, int64_t count) {
    V sums[4] = {};
    in_fours(count, [&]() STATSTOCH_INLINE_LAMBDA { slide_in(sums, sums[0] + *values++); });
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  // Each lane gets the value of the arc that lies `turn` further on.
  STATSTOCH_INLINE V turned(V value, int turn) const { return turns_[turn + kReach](value); }
  STATSTOCH_INLINE Dual<V> turned(Dual<V> value, int turn) const {
    return {turned(value.value, turn), turned(value.change, turn)};
  }

  // Vector i of those from `begin` to `end`, where i may lie up to kReach beyond them, in other arcs.
  template <class Read>
  STATSTOCH_INLINE auto along(Read y, int64_t i, int64_t begin, int64_t end) const {
    if (begin <= i && i < end) return y(i);
    const int64_t count = end - begin;
    const int turn = (i >= end) + (i >= end + count) - (i < begin) - (i < begin - count);
    return turned(y(i - turn * count), turn);
  }

  template <class Read>
  STATSTOCH_INLINE auto fast(Read y, int64_t i) const {
    return along(y, i, forced, size);
  }

  template <class Read>
  STATSTOCH_INLINE auto slow(Read y, int64_t k) const {
    return [=](int place) STATSTOCH_INLINE_LAMBDA { return along(y, k + place - kReach, 0, forced); };
  }

  const TwoScaleFormula<T> formula_;
  const RungeKutta<V> slow_scheme_, fast_scheme_;
  Permutation<T> turns_[2 * kReach + 1];
  Buffer<int64_t> cells_;
  Buffer<V> sector_sums_;
};

}  // namespace statstoch::STATSTOCH_TARGET
