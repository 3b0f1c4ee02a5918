// The field of two-scale Lorenz-96, with its sectors across the lanes; see tile_field.hpp.
//
// A tile of whole members would overflow the first cache. Here a column of vectors holds the fast variables
// of as many sectors as there are lanes, so one member fills them, and only a column's ends need a shuffle.
#pragma once

#include "formulas/dual.hpp"
#include "formulas/two_scale.hpp"
#include "simd/tile.hpp"
#include "simd/window.hpp"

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
        slow_scheme_(problem.dt),
        fast_scheme_(problem.dt * formula_.gain),
        n_(problem.n),
        cells_(members * n_),
        columns_(forced) {
    const int64_t sectors = problem.forced, length = formula_.per_sector, used = members * sectors;
    for (int64_t place = 0; place < used; ++place) {
      const int64_t column = place / kLanesEach, lane = place % kLanesEach, sector = place / members;
      int64_t* const own = cells_ + place % members * n_;
      own[sector] = place;
      for (int64_t j = 0; j < length; ++j)
        own[sectors + sector * length + j] = (forced + column * length + j) * kLanesEach + lane;
    }
    for (int64_t column = 0; column < forced; ++column) {
      Column& own = columns_[column];
      for (int shift = -kReach; shift <= kReach; ++shift)
        own.slow[shift + kReach] = turn(column, shift, used, 0, 1);
      const auto fast = [&](int64_t j) {
        const int64_t shift = (j + kReach * length) / length - kReach;
        return turn(column, shift, used, forced + j - shift * length, length);
      };
      own.before[0] = fast(-2), own.before[1] = fast(-1), own.after[0] = fast(length),
      own.after[1] = fast(length + 1);
    }
  }

  const int64_t members, forced, size;

  int64_t cell(int64_t member, int64_t variable) const { return cells_[member * n_ + variable]; }

  template <class Read, class Rest, class Visit>
  STATSTOCH_INLINE void slopes(Read y, Rest rest, Visit visit) const {
    using N = decltype(y(0));
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    const Column* own = columns_;
    for (int64_t column = 0, columns = forced, i = columns; column < columns; ++column, ++own) {
      const int64_t last = i + formula.per_sector - 1;
      const N push = scale_add(formula.drive, y(column), N(T(0)));
      N window[4] = {push, own->before[1].of(y), y(i), i < last ? y(i + 1) : own->after[0].of(y)};
      N sums[2] = {N(T(0)), N(T(0))};
      const auto step = [&](N ahead) STATSTOCH_INLINE_LAMBDA {
        slide_in(window, ahead);
        slide_in(sums, sums[0] + window[1]);
        visit(i++, formula.fast_slope(window, push), scheme);
      };
      in_fours(last - 1 - i, [&]() STATSTOCH_INLINE_LAMBDA { step(y(i + 2)); });
      if (i < last) step(own->after[0].of(y));
      step(own->after[1].of(y));
      const N coupled = scale_add(-formula.coupling, sums[0] + sums[1], rest(column));
      visit(column, kStencil.advection(kReach, slow(y, own), coupled), slow_scheme_);
    }
  }

  template <class Read, class ReadCotangent, class Rest, class Visit>
  STATSTOCH_INLINE void adjoint_slopes(Read y, ReadCotangent v, Rest rest, Visit visit) const {
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    const Column* own = columns_;
    for (int64_t column = 0, columns = forced, i = columns; column < columns; ++column, ++own) {
      const int64_t last = i + formula.per_sector - 1;
      const V pull = V(-formula.drive) * v(column);
      V states[5] = {pull, own->before[0].of(y), own->before[1].of(y), y(i),
                     i < last ? y(i + 1) : own->after[0].of(y)};
      V window[4] = {pull, own->before[0].of(v), own->before[1].of(v), v(i)}, sums[2] = {V(T(0)), V(T(0))};
      const auto step = [&](V state, V cotangent) STATSTOCH_INLINE_LAMBDA {
        slide_in(states, state), slide_in(window, cotangent);
        slide_in(sums, sums[0] + window[2]);
        visit(i++, formula.fast_adjoint(states, window, pull), scheme);
      };
      in_fours(last - 1 - i, [&]() STATSTOCH_INLINE_LAMBDA { step(y(i + 2), v(i + 1)); });
      if (i < last) step(own->after[0].of(y), v(last));
      step(own->after[1].of(y), own->after[0].of(v));
      const V coupled = scale_add(formula.coupling, sums[0] + sums[1], rest(column));
      visit(column, kStencil.advection_adjoint(kReach, slow(y, own), slow(v, own), coupled), slow_scheme_);
    }
  }

  // Stages First and First + 1 in one sweep, which keeps most of what lies between them in registers. More
  // cannot be joined, since a slow variable's argument needs the sum over its sector of the stage before.
  // Returns false, with nothing done, if the sectors are too short. rest(stage, i, y) is the forcing and
  // damping.
  template <int First, class Rest>
  STATSTOCH_INLINE bool two_stages(const V* start, const V* y, V* between, V* totals, V* next,
                                   Rest rest) const {
    const TwoScaleFormula<T> formula = formula_;
    const RungeKutta<V> scheme = fast_scheme_;
    const int64_t length = formula.per_sector, columns = forced;
    if (length < 4) return false;
    const auto earlier = [=](int64_t i) STATSTOCH_INLINE_LAMBDA { return y[i]; };
    const auto later = [=](int64_t i) STATSTOCH_INLINE_LAMBDA { return between[i]; };
    const auto slow_stage = [&](int stage, int64_t column, auto read, V sum) STATSTOCH_INLINE_LAMBDA {
      const V coupled = scale_add(-formula.coupling, sum, rest(stage, column, read(column)));
      const V slope = kStencil.advection(kReach, slow(read, columns_ + column), coupled);
      return slow_scheme_.advance(stage, start[column], slope, totals[column]);
    };

    // First what the neighbouring columns will ask for: the slow variables, and the sectors' ends.
    for (int64_t column = 0, first = columns; column < columns; ++column, first += length) {
      const Column& own = columns_[column];
      const V push = V(formula.drive) * y[column];
      const auto edge = [&](int64_t i, const V(&window)[4]) STATSTOCH_INLINE_LAMBDA {
        between[i] = scheme.advance(First, start[i], formula.fast_slope(window, push), totals[i]);
      };
      const int64_t last = first + length - 1;
      between[column] = slow_stage(First, column, earlier, sum_of(y + first, length));
      edge(first, {own.before[1].of(earlier), y[first], y[first + 1], y[first + 2]});
      edge(first + 1, {y[first], y[first + 1], y[first + 2], y[first + 3]});
      edge(last, {y[last - 1], y[last], own.after[0].of(earlier), own.after[1].of(earlier)});
    }

    for (int64_t column = 0, i = columns; column < columns; ++column) {
      const Column& own = columns_[column];
      const V pushes[2] = {V(formula.drive) * y[column], V(formula.drive) * between[column]};
      V ahead[4] = {{}, y[i + 1], y[i + 2], y[i + 3]}, pending[2] = {totals[i], totals[i + 1]};
      V behind[4] = {{}, own.before[1].of(later), between[i], between[i + 1]}, sum(T(0));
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
        const V reached = scheme.advance(First, start[i + 2], formula.fast_slope(ahead, pushes[0]), total);
        second(reached, total);
      };
      in_fours(length - 4, [&]() STATSTOCH_INLINE_LAMBDA { both(y[i + 4]); });
      both(own.after[0].of(earlier));
      second(between[i + 2], totals[i + 2]);
      second(own.after[0].of(later), sum), second(own.after[1].of(later), sum);
      next[column] = slow_stage(First + 1, column, later, sum);
    }
    return true;
  }

  void gather_parameters(const V*, const V*, V, V*) const {}

 private:
  // How a column's lanes get a value from the sectors that lie some way on.
  struct Turn {
    Raw<typename Traits<T>::Bits> order;
    int64_t first, second;

    STATSTOCH_INLINE V apply(V a, V b) const { return permute(a, b, order); }
    STATSTOCH_INLINE Dual<V> apply(Dual<V> a, Dual<V> b) const {
      return {apply(a.value, b.value), apply(a.change, b.change)};
    }
    template <class Read>
    STATSTOCH_INLINE auto of(Read y) const {
      return apply(y(first), y(second));
    }
  };

  // Its slow neighbours, and the two fast ones beyond each of its ends.
  struct Column {
    Turn slow[2 * kReach + 1], before[kReach], after[kReach];
  };

  // A slow variable and its neighbours, as a ring that is never wrapped.
  static constexpr Ring kStencil{2 * kReach + 1};

  static STATSTOCH_INLINE V sum_of(const V* values, int64_t count) {
    V sums[4] = {};
    in_fours(count, [&]() STATSTOCH_INLINE_LAMBDA { slide_in(sums, sums[0] + *values++); });
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  template <class Read>
  static STATSTOCH_INLINE auto slow(Read y, const Column* own) {
    return [=](int place) STATSTOCH_INLINE_LAMBDA { return own->slow[place].of(y); };
  }

  // To the sectors `shift` further on, for values that column c has in vector offset + c stride.
  Turn turn(int64_t column, int64_t shift, int64_t used, int64_t offset, int64_t stride) const {
    const auto source = [&](int64_t lane) {
      return (least(column * kLanesEach + lane, used - 1) + shift * members + used) % used;
    };
    const int64_t first = source(0) / kLanesEach;
    Turn result{{}, offset + first * stride, offset + first * stride};
    for (int lane = 0; lane < kLanesEach; ++lane) {
      const int64_t from = source(lane) / kLanesEach;
      if (from != first) result.second = offset + from * stride;
      result.order[lane] = source(lane) % kLanesEach + (from == first ? 0 : kLanesEach);
    }
    return result;
  }

  const TwoScaleFormula<T> formula_;
  const RungeKutta<V> slow_scheme_, fast_scheme_;
  const int64_t n_;
  Buffer<int64_t> cells_;
  Buffer<Column> columns_;
};

}  // namespace statstoch::STATSTOCH_TARGET
