// One RK4 step of Lorenz-96 tiles.
#pragma once

#include "simd/lorenz96/coefficients.hpp"
#include "simd/lorenz96/sweep.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class V, class View>
struct StepRule {
  static constexpr int stages = 4, reach = 0;
  static constexpr bool ascending = true;
  const RungeKutta<V> scheme;
  const View view;
  const V* input;
  V* end;

  STATSTOCH_INLINE V stage(int stage, Site<ascending> site, const V (&y)[4], V& sum) const {
    const int64_t j = site.index();
    const V next = lorenz96_stage(scheme, stage, stage == 0 ? y[2] : input[j], y, view, j, sum);
    if (stage == 3) end[j] = next;
    return next;
  }
};

template <class T, class Coefficients>
class Lorenz96Stepper {
  using V = Vector<T>;
  using View = typename Coefficients::View;

 public:
  explicit Lorenz96Stepper(const Integration<T>& problem)
      : coefficients(problem),
        scheme(problem.dt),
        relay(sweeps_twice(problem.n) ? problem.n : 0),
        n_(problem.n) {}

  // Steps `count` consecutive tiles that all have the coefficients of `row`. `to` may be `from`.
  void step(const V* from, V* to, int64_t count, int64_t row, int64_t step) {
    const View& view = coefficients.at(row, step);
    with_sweep<Coefficients::usual>(n_, [&](auto shape) { sweep(shape, from, to, count, view); });
  }

  Coefficients coefficients;
  const RungeKutta<V> scheme;
  Buffer<Relay<V>> relay;

 private:
  template <class Shape>
  __attribute__((noinline)) void sweep(Shape shape, const V* from, V* to, int64_t count,
                                       const View& view) const {
    const int64_t room = tile_room<T>(shape.n());
    Relay<V>* const between = relay;
    StepRule<V, View> rule{scheme, view, from, to};
    for (; count > 0; --count, rule.input += room, rule.end += room) sweep_stages(shape, rule, between);
  }

  const int64_t n_;
};

// The members that integrate_ensemble drives, as tiles.
template <class T, class Coefficients>
class Lorenz96Members {
  using V = Vector<T>;
  static constexpr int kTilesInTurn = 8;

  // A step starts where the one before ended, and would wait for it. Short rings therefore take turns, which
  // also lets them share one reading of coefficients that vary in time.
  static bool take_turns(const Integration<T>& problem) { return problem.n <= 100 && problem.groups == 1; }

 public:
  static int64_t rows_at_once(const Integration<T>& problem) {
    return (take_turns(problem) ? kTilesInTurn : 1) * V::lanes;
  }

  Lorenz96Members(const Integration<T>& problem, int64_t most_rows)
      : problem_(problem),
        stepper_(problem),
        tiles_(divide_up(most_rows, V::lanes) * tile_room<T>(problem.n)) {}

  void load(int64_t first, int64_t last) {
    first_ = first, last_ = last;
    each_tile([&](V* tile, int64_t row) {
      load_tile(problem_.start + row * problem_.n, last - row, problem_.n, tile);
    });
  }

  void advance(int64_t begin, int64_t end) {
    if (take_turns(problem_)) {
      const int64_t count = divide_up(last_ - first_, V::lanes);
      for (int64_t step = begin; step < end; ++step) stepper_.step(tiles_, tiles_, count, first_, step);
      return;
    }
    each_tile([&](V* tile, int64_t row) {
      for (int64_t step = begin; step < end; ++step) stepper_.step(tile, tile, 1, row, step);
    });
  }

  void store(T* array) {
    each_tile(
        [&](V* tile, int64_t row) { store_tile(tile, last_ - row, problem_.n, array + row * problem_.n); });
  }

  const V* tiles() const { return tiles_; }

 private:
  template <class Action>
  void each_tile(Action action) {
    V* tile = tiles_;
    for (int64_t row = first_; row < last_; row += V::lanes, tile += tile_room<T>(problem_.n))
      action(tile, row);
  }

  const Integration<T>& problem_;
  Lorenz96Stepper<T, Coefficients> stepper_;
  Buffer<V> tiles_;
  int64_t first_ = 0, last_ = 0;
};

}  // namespace statstoch::STATSTOCH_TARGET
