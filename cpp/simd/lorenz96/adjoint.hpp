// The discrete adjoint of Lorenz-96 RK4, a tile at a time.
#pragma once

#include "simd/ensemble/adjoint.hpp"
#include "simd/lorenz96/step.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Recomputes the arguments of stages 1 to 3, into consecutive rings.
template <class V, class View>
struct ArgumentRule {
  static constexpr int stages = 3, reach = 0;
  static constexpr bool ascending = true;
  const RungeKutta<V> scheme;
  const View view;
  const V* input;
  V* arguments;

  STATSTOCH_INLINE V stage(int stage, Site<ascending> site, const V (&y)[4], V&) const {
    const int64_t j = site.index();
    V unused{};
    const V next = lorenz96_stage(scheme, stage, stage == 0 ? y[2] : input[j], y, view, j, unused);
    return arguments[stage * site.n + j] = next;
  }
};

// Takes the cotangent back by a step. Descending, the adjoint's stencil has the shape of the forward one.
template <class V, class View, bool WithCoefficients>
struct AdjointRule {
  static constexpr int stages = 4, reach = 2;
  static constexpr bool ascending = false;
  const RungeKutta<V> scheme;
  const View view;
  const V *input, *start, *arguments;
  V *output, *sums;
  int64_t sums_per_time;

  STATSTOCH_INLINE V stage(int back, Site<ascending> site, const V (&v)[4], V& sum) const {
    const int stage = 3 - back;
    const int64_t j = site.index();
    const V* const y = stage == 0 ? start : arguments + (stage - 1) * site.n;
    const V around[4] = {y[site.index(2)], y[site.index(1)], y[site.index(-1)], y[site.index(-2)]};
    const V slope = tendency_adjoint(around, v, view.damping(stage, j));
    const V next = scheme.advance(back, back == 0 ? v[2] : input[j], slope, sum);
    if constexpr (WithCoefficients) {
      V* const own = sums + stage_time(stage) * sums_per_time;
      gather_coefficients(scheme.weight(stage), v[2], y[j], own[j], own[site.n + j]);
    }
    if (back == 3) {
      output[j] = next;
      // The state before, which the next step back begins with.
      prefetch(start, j - site.n);
    }
    return next;
  }
};

template <class T, class Coefficients, bool WithCoefficients>
class TileAdjoint {
  using V = Vector<T>;
  using View = typename Coefficients::View;

 public:
  explicit TileAdjoint(const IntegrationAdjoint<T>& adjoint)
      : adjoint_(adjoint),
        problem_(adjoint.forward),
        n_(problem_.n),
        room_(tile_room<T>(n_)),
        stepper_(problem_),
        states_(most(problem_.steps, 1) * room_),
        arguments_(3 * n_),
        cotangent_(room_),
        given_(problem_.every ? room_ : 0),
        sums_(WithCoefficients ? 6 * n_ : 0) {
    sums_.clear();
  }

  void run(int64_t row, int64_t rows, double* partials, double*) {
    load_tile(problem_.start + row * n_, rows, n_, state(0));
    for (int64_t step = 0; step + 1 < problem_.steps && goes_on(step, 19 * n_); ++step) {
      stepper_.step(state(step), state(step + 1), 1, row, step);
    }
    load_sample(row, rows, problem_.steps, cotangent_);
    for (int64_t step = problem_.steps - 1; step >= 0 && goes_on(step, 35 * n_); --step) {
      const View& view = stepper_.coefficients.at(row, step);
      with_sweep<Coefficients::usual && !WithCoefficients>(
          n_, [&](auto shape) { step_back(shape, state(step), view); });
      if (problem_.every && load_sample(row, rows, step, given_)) {
        for (int64_t j = 0; j < n_; ++j) cotangent_[j] = cotangent_[j] + given_[j];
      }
      if (WithCoefficients && (problem_.times > 1 || step % kStepsPerFlush == 0))
        flush(row, rows, step, partials);
    }
    store_tile<T>(cotangent_, rows, n_, adjoint_.of_start + row * n_);
  }

 private:
  bool load_sample(int64_t row, int64_t rows, int64_t step, V* tile) const {
    const int64_t sample = sample_after(problem_, step);
    if (sample >= 0) load_tile(adjoint_.of_result + (sample * problem_.rows + row) * n_, rows, n_, tile);
    return sample >= 0;
  }

  V* state(int64_t step) { return states_ + step * room_; }

  template <class Shape>
  __attribute__((noinline)) void step_back(Shape shape, const V* start, const View& view) const {
    Relay<V>* const relay = stepper_.relay;
    sweep_stages(shape, ArgumentRule<V, View>{stepper_.scheme, view, start, arguments_}, relay);
    const AdjointRule<V, View, WithCoefficients> rule{
        stepper_.scheme, view,       cotangent_, start,
        arguments_,      cotangent_, sums_,      problem_.times > 1 ? 2 * n_ : 0};
    sweep_stages(shape, rule, relay);
  }

  void flush(int64_t row, int64_t rows, int64_t step, double* partials) {
    const int64_t sites = problem_.sites, lanes = least(rows, V::lanes);
    const bool shared = group_of(problem_, row) == group_of(problem_, row + lanes - 1);
    for (int half = 0; half < least(problem_.times, 3); ++half) {
      const int64_t time = time_of(problem_, step, half);
      V* const sums = sums_ + half * 2 * n_;
      clear_spare_lanes(sums, rows, 2 * n_);
      for (int64_t lane = 0; lane < (shared ? 1 : lanes); ++lane) {
        double* const target = partials + partial_offset(problem_, group_of(problem_, row + lane), time);
        for (int64_t kind = 0; kind < 2; ++kind) {
          for (int64_t j = 0; j < n_; ++j) {
            const V sum = sums[kind * n_ + j];
            target[kind * sites + (sites > 1 ? j : 0)] += shared ? sum_lanes(sum) : sum.raw[lane];
          }
        }
      }
    }
    sums_.clear();
  }

  const IntegrationAdjoint<T>& adjoint_;
  const Integration<T>& problem_;
  const int64_t n_, room_;
  Lorenz96Stepper<T, Coefficients> stepper_;
  Buffer<V> states_, arguments_, cotangent_, given_, sums_;
};

}  // namespace statstoch::STATSTOCH_TARGET
