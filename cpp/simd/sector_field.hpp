// The field of two-scale Lorenz-96, with its sectors across the lanes; see tile_field.hpp.
//
// A tile of whole members would overflow the first cache. Here a column of vectors holds the fast variables
// of as many sectors as there are lanes, so one member fills them, and only a column's ends need a shuffle.
#pragma once

#include "formulas/dual.hpp"
#include "formulas/two_scale.hpp"
#include "simd/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class SectorField {
  using V = Vector<T>;
  static constexpr int kLanesEach = V::lanes, kReach = 2;

 public:
  static constexpr int kTiles = 0;

  // A shuffle has two sources, so the sectors must fill whole vectors or else no more than two. A second
  // column gives the processor work while the first waits for its slow variables.
  static int64_t members_for(const Integration<T>& problem, int64_t rows) {
    const int64_t sectors = problem.forced, in_two = 2 * kLanesEach / sectors;
    if (in_two > 0 && (rows <= in_two || 4 * in_two * sectors >= 3 * 2 * kLanesEach))
      return least(rows, in_two);
    int64_t count = 1;
    while (count * sectors % kLanesEach) count *= 2;
    return count;
  }

  SectorField(const Integration<T>& problem, int64_t rows)
      : members(members_for(problem, rows)),
        forced(divide_up(members * problem.forced, kLanesEach)),
        size(forced * (problem.n / problem.forced)),
        formula_(problem),
        n_(problem.n),
        dt_(problem.dt),
        cells_(members * n_),
        turns_((2 * kReach + 1) * forced) {
    const int64_t sectors = problem.forced, length = formula_.per_sector, used = members * sectors;
    for (int64_t place = 0; place < used; ++place) {
      const int64_t column = place / kLanesEach, lane = place % kLanesEach, sector = place / members;
      int64_t* const own = cells_ + place % members * n_;
      own[sector] = place;
      for (int64_t j = 0; j < length; ++j)
        own[sectors + sector * length + j] = (forced + column * length + j) * kLanesEach + lane;
    }
    for (int64_t index = 0; index < (2 * kReach + 1) * forced; ++index) {
      const int64_t shift = (index / forced - kReach) * members + used, first = index % forced * kLanesEach;
      Turn& turn = turns_[index];
      turn.first = turn.second = (first + shift) % used / kLanesEach;
      for (int lane = 0; lane < kLanesEach; ++lane) {
        const int64_t source = (least(first + lane, used - 1) + shift) % used;
        if (source / kLanesEach != turn.first) turn.second = source / kLanesEach;
        turn.order[lane] = source % kLanesEach + (source / kLanesEach == turn.first ? 0 : kLanesEach);
      }
    }
  }

  const int64_t members, forced, size;

  int64_t cell(int64_t member, int64_t variable) const { return cells_[member * n_ + variable]; }

  template <class Read, class Rest, class Visit>
  STATSTOCH_INLINE void slopes(Read y, Rest rest, Visit visit) const {
    using N = decltype(y(0));
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme(dt_ * formula.gain);
    for (int64_t column = 0, length = formula.per_sector; column < forced; ++column) {
      const int64_t first = forced + column * length;
      const N push = scale_add(formula.drive, y(column), N(T(0)));
      N window[4] = {push, fast(y, column, -1), y(first), fast(y, column, 1)}, sums[2] = {N(T(0)), N(T(0))};
      const auto step = [&](int64_t j, N ahead) STATSTOCH_INLINE_LAMBDA {
        slide_in(window, ahead);
        slide_in(sums, sums[0] + window[1]);
        visit(first + j, formula.fast_slope(window, push), scheme);
      };
      _Pragma("GCC unroll 4") for (int64_t j = 0; j + 2 < length; ++j) step(j, y(first + j + 2));
      if (length > 1) step(length - 2, fast(y, column, length));
      step(length - 1, fast(y, column, length + 1));
      const N own = scale_add(-formula.coupling, sums[0] + sums[1], rest(column));
      visit(column, kStencil.advection(kReach, slow(y, column), own), RungeKutta<V>(dt_));
    }
  }

  template <class Read, class ReadCotangent, class Rest, class Visit>
  STATSTOCH_INLINE void adjoint_slopes(Read y, ReadCotangent v, Rest rest, Visit visit) const {
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme(dt_ * formula.gain);
    for (int64_t column = 0, length = formula.per_sector; column < forced; ++column) {
      const int64_t first = forced + column * length;
      const V pull = V(-formula.drive) * v(column);
      V states[5] = {pull, fast(y, column, -2), fast(y, column, -1), y(first), fast(y, column, 1)};
      V window[4] = {pull, fast(v, column, -2), fast(v, column, -1), v(first)}, sums[2] = {V(T(0)), V(T(0))};
      const auto step = [&](int64_t j, V state, V cotangent) STATSTOCH_INLINE_LAMBDA {
        slide_in(states, state), slide_in(window, cotangent);
        slide_in(sums, sums[0] + window[2]);
        visit(first + j, formula.fast_adjoint(states, window, pull), scheme);
      };
      _Pragma("GCC unroll 4") for (int64_t j = 0; j + 2 < length; ++j)
          step(j, y(first + j + 2), v(first + j + 1));
      if (length > 1) step(length - 2, fast(y, column, length), v(first + length - 1));
      step(length - 1, fast(y, column, length + 1), fast(v, column, length));
      const V own = scale_add(formula.coupling, sums[0] + sums[1], rest(column));
      visit(column, kStencil.advection_adjoint(kReach, slow(y, column), slow(v, column), own),
            RungeKutta<V>(dt_));
    }
  }

  void gather_parameters(const V*, const V*, V, V*) const {}

 private:
  // How a column's lanes get the values of the sectors that lie some way on.
  struct Turn {
    Raw<typename Traits<T>::Bits> order;
    int64_t first, second;

    STATSTOCH_INLINE V apply(V a, V b) const { return permute(a, b, order); }
    STATSTOCH_INLINE Dual<V> apply(Dual<V> a, Dual<V> b) const {
      return {apply(a.value, b.value), apply(a.change, b.change)};
    }
  };
  // A slow variable and its neighbours, as a ring that is never wrapped.
  static constexpr Ring kStencil{2 * kReach + 1};

  template <class N, int Length>
  static STATSTOCH_INLINE void slide_in(N (&window)[Length], N value) {
    STATSTOCH_UNROLL
    for (int i = 0; i + 1 < Length; ++i) window[i] = window[i + 1];
    window[Length - 1] = value;
  }

  template <class Read>
  STATSTOCH_INLINE auto slow(Read y, int64_t column) const {
    return [y, turns = turns_ + column, columns = forced](int place) STATSTOCH_INLINE_LAMBDA {
      const Turn& turn = turns[place * columns];
      return turn.apply(y(turn.first), y(turn.second));
    };
  }

  // Fast variable j of a column's sectors; up to two before the first or past the last are the neighbours'.
  template <class Read>
  STATSTOCH_INLINE auto fast(Read y, int64_t column, int64_t j) const {
    const int64_t length = formula_.per_sector;
    const int64_t shift = (j >= length) + (j >= 2 * length) - (j < 0) - (j < -length);
    const int64_t offset = forced + j - shift * length;
    const Turn& turn = turns_[(shift + kReach) * forced + column];
    return turn.apply(y(offset + turn.first * length), y(offset + turn.second * length));
  }

  const TwoScaleFormula<T> formula_;
  const int64_t n_;
  const double dt_;
  Buffer<int64_t> cells_;
  Buffer<Turn> turns_;
};

}  // namespace statstoch::STATSTOCH_TARGET
