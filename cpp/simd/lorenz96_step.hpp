// One RK4 step of Lorenz-96 tiles.
#pragma once

#include "simd/coefficients.hpp"
#include "simd/ring_sweep.hpp"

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

  static int64_t operations(const Integration<T>& problem) { return 19 * problem.n; }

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
    for (; count > 0; --count, rule.input += room, rule.end += room) sweep_ring(shape, rule, between);
  }

  const int64_t n_;
};

}  // namespace statstoch::STATSTOCH_TARGET
