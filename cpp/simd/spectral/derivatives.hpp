// The adjoint and the tangent of ETDRK4 on a spectral system.
#pragma once

#include "simd/ensemble/adjoint.hpp"
#include "simd/spectral/step.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T, class Formula>
class SpectralAdjoint {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  explicit SpectralAdjoint(const IntegrationAdjoint<T>& adjoint)
      : adjoint_(adjoint),
        problem_(adjoint.forward),
        stepper_(problem_, static_cast<const Planned<IntegrationAdjoint<T>, T>&>(adjoint).table),
        plan_(stepper_.plan),
        other_(plan_),
        states_(most(problem_.steps, 1) * plan_.modes),
        arguments_(3 * plan_.modes),
        cotangent_(plan_.modes),
        of_slope_(plan_.modes),
        of_forcing_(adjoint.of_coefficients ? 3 * plan_.modes : 0),
        of_arguments_(plan_.modes) {
    of_forcing_.clear(), of_arguments_.clear();
  }

  void run(int64_t row, int64_t remaining, double* of_coefficients, double*) {
    const LaneRows<T> rows(row, remaining);
    const int64_t cost = problem_.system.operations;
    stepper_.load(problem_.start, rows, state(0));
    for (int64_t step = 0; step + 1 < problem_.steps && goes_on(step, cost); ++step)
      stepper_.step(state(step), state(step + 1), rows, step);

    cotangent_.clear();
    add_sample(rows, problem_.steps);
    for (int64_t step = problem_.steps - 1; step >= 0 && goes_on(step, 3 * cost); --step) {
      stepper_.begin_step(rows, step);
      for (int stage = 0; stage < 3; ++stage)
        stepper_.stage(stage, state(step), argument(step, stage), argument(step, stage + 1));
      for (int stage = 3; stage >= 0; --stage) stage_back(stage, argument(step, stage));
      for (int64_t k = 0; k < plan_.modes; ++k)
        cotangent_[k] = plan_.weights[k].of_start(cotangent_[k], of_arguments_[k].of_stage);
      add_sample(rows, step);
      if (adjoint_.of_coefficients && (step % kStepsPerFlush == 0 || problem_.times > 1))
        flush(rows, step, of_coefficients);
    }
    other_.to_sites(plan_.from_field, -1, cotangent_, rows.writer(adjoint_.of_start, problem_.n));
  }

 private:
  struct OfArguments {
    C of_stage[4];
  };

  C* state(int64_t step) { return states_ + step * plan_.modes; }
  C* argument(int64_t step, int stage) {
    return stage ? arguments_ + (stage - 1) * plan_.modes : state(step);
  }

  __attribute__((noinline)) void add_sample(const LaneRows<T>& rows, int64_t step) {
    const int64_t sample = sample_after(problem_, step), n = problem_.n;
    if (sample < 0) return;
    other_.from_sites(plan_.to_field, -1, rows.reader(adjoint_.of_result + sample * problem_.rows * n, n),
                      of_slope_);
    for (int64_t k = 0; k < plan_.modes; ++k) cotangent_[k] = cotangent_[k] + of_slope_[k];
  }

  __attribute__((noinline)) void stage_back(int stage, const C* y) {
    C* const v = of_slope_;
    for (int64_t k = 0; k < plan_.modes; ++k)
      v[k] = plan_.weights[k].of_slope(stage, cotangent_[k], of_arguments_[k].of_stage);
    if (adjoint_.of_coefficients) gather_coefficients(time_of(problem_, 0, stage_time(stage)), y);

    stepper_.plane.scatter(plan_.to_input, y);
    other_.scatter(plan_.from_square, v);
    if (plan_.topography) stepper_.topographic.scatter(plan_.from_topography, v);
    for (int64_t row = 0; row < plan_.rows(); ++row) {
      const C* const w = stepper_.plane.open_row(row);
      C* const x = other_.open_row(row);
      for (int64_t i = 0, length = plan_.length; i < length; ++i) x[i] = Formula::slope(w[i], x[i]);
      if (plan_.topography) {
        const C* const of_product = stepper_.topographic.open_row(row);
        for (int64_t i = 0; i < plan_.length; ++i) x[i] = x[i] + stepper_.times_height(row, i, of_product[i]);
      }
      other_.close_row(row);
    }
    const V damping = stepper_.coefficients.damping(stage);
    OfArguments* const of_arguments = of_arguments_;
    other_.gather(plan_.to_input, [=](int64_t k, C x) STATSTOCH_INLINE_LAMBDA {
      of_arguments[k].of_stage[stage] = {subtract_product(x.re, damping, v[k].re),
                                         subtract_product(x.im, damping, v[k].im)};
    });
  }

  void gather_coefficients(int64_t half, const C* y) {
    C* const of_forcing = of_forcing_ + half * plan_.modes;
    V sum(T(0));
    for (int64_t k = 0; k < plan_.modes; ++k) {
      const C v = of_slope_[k];
      of_forcing[k] = of_forcing[k] + v;
      sum = sum + multiply_subtract(v.re, y[k].re, v.im * y[k].im);
    }
    of_damping_[half] = of_damping_[half] - sum;
  }

  // The damping is read at the first site alone, which therefore gets all of its cotangent.
  __attribute__((noinline)) void flush(const LaneRows<T>& rows, int64_t step, double* partials) {
    const int64_t sites = problem_.sites;
    for (int half = 0; half < least(problem_.times, 3); ++half) {
      double* targets[V::lanes];
      for (int lane = 0; lane < rows.count; ++lane) {
        targets[lane] = partials + partial_offset(problem_, group_of(problem_, rows.row[lane]),
                                                  time_of(problem_, step, half));
        targets[lane][sites] += of_damping_[half].raw[lane];
      }
      of_damping_[half] = V(T(0));
      other_.to_sites(plan_.from_field, -1, of_forcing_ + half * plan_.modes, [&](int64_t site, V x) {
        for (int lane = 0; lane < rows.count; ++lane) targets[lane][sites > 1 ? site : 0] += x.raw[lane];
      });
    }
    of_forcing_.clear();
  }

  const IntegrationAdjoint<T>& adjoint_;
  const Integration<T>& problem_;
  SpectralStep<T, Formula> stepper_;
  const SpectralPlan<T>& plan_;
  Plane<T> other_;
  Buffer<C> states_, arguments_, cotangent_, of_slope_, of_forcing_;
  Buffer<OfArguments> of_arguments_;
  V of_damping_[3] = {};
};

// Each lane holds one direction, and carries its base state along.
template <class T, class Formula>
class SpectralTangent {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  SpectralTangent(const IntegrationTangent<T>& tangent, const ModalTable<T>& table,
                  const ModalTable<T>& change)
      : tangent_(tangent),
        problem_(tangent.forward),
        stepper_(problem_, table),
        plan_(stepper_.plan),
        other_(plan_),
        stages_(plan_),
        coefficients_change_(problem_, change),
        items_(5 * plan_.modes) {}

  // `directions` are rows of the (rows * directions, n) changes.
  void run(const LaneRows<T>& directions) {
    LaneRows<T> rows = directions;
    for (int64_t& row : rows.row) row /= tangent_.directions;
    const int64_t modes = plan_.modes;
    C *const u = items_, *const y = u + modes, *const v = y + modes, *const x = v + modes;
    stepper_.load(problem_.start, rows, u);
    stepper_.load(tangent_.start_change, directions, v);
    store_sample(directions, 0, v);
    for (int64_t step = 0; step < problem_.steps && goes_on(step, 3 * problem_.system.operations); ++step) {
      stepper_.begin_step(rows, step);
      coefficients_change_.move_to(rows, step);
      for (int index = 0; index < 4; ++index) {
        stage(index, index ? y : u, v, index ? x : v, index < 3 ? x : v);
        stepper_.stage(index, u, index ? y : u, index < 3 ? y : u);
      }
      store_sample(directions, step + 1, v);
    }
    stepper_.plane.to_sites(plan_.to_field, 1, u, [&](int64_t site, V value) {
      for (int lane = 0; lane < rows.count; ++lane) {
        if (directions.row[lane] % tangent_.directions == 0)
          problem_.end[rows.row[lane] * problem_.n + site] = value.raw[lane];
      }
    });
  }

 private:
  void store_sample(const LaneRows<T>& directions, int64_t step, const C* v) {
    const int64_t sample = sample_after(problem_, step),
                  size = problem_.rows * tangent_.directions * problem_.n;
    if (sample >= 0) stepper_.store(v, directions, tangent_.result_change + sample * size);
  }

  __attribute__((noinline)) void stage(int index, const C* y, const C* start, const C* argument, C* next) {
    stepper_.plane.scatter(plan_.to_input, y);
    other_.scatter(plan_.to_input, argument);
    for (int64_t row = 0; row < plan_.rows(); ++row) {
      const C* const w = stepper_.plane.open_row(row);
      C* const x = other_.open_row(row);
      if (plan_.topography) stepper_.times_topography(row, x);
      for (int64_t i = 0, length = plan_.length; i < length; ++i) x[i] = Formula::slope(w[i], x[i]);
      other_.close_row(row);
    }
    C* const forcing = items_ + 4 * plan_.modes;
    const C* const change = coefficients_change_.forcing(index);
    const V damping = coefficients_change_.damping(index);
    for (int64_t k = 0; k < plan_.modes; ++k)
      forcing[k] = {subtract_product(change[k].re, damping, y[k].re),
                    subtract_product(change[k].im, damping, y[k].im)};
    stages_.advance(index, other_, stepper_.with_topography(forcing, forcing),
                    stepper_.coefficients.damping(index), start, argument, next);
  }

  const IntegrationTangent<T>& tangent_;
  const Integration<T>& problem_;
  SpectralStep<T, Formula> stepper_;
  const SpectralPlan<T>& plan_;
  Plane<T> other_;
  Stages<T> stages_;
  ModalCoefficients<T> coefficients_change_;
  Buffer<C> items_;
};

// Returns whether the states stayed finite.
template <class Formula, class T>
bool run_spectral_tangent(const IntegrationTangent<T>& tangent, const SpectralPlan<T>& plan) {
  const Integration<T>& problem = tangent.forward;
  constexpr int lanes = Vector<T>::lanes;
  const int64_t directions = tangent.directions, all = problem.rows * directions;
  // Noise is drawn for consecutive members, so a block then has one direction of each.
  const bool by_member = problem.system.sources > 0;
  const int64_t blocks = by_member ? divide_up(problem.rows, lanes) * directions : divide_up(all, lanes);
  const Chunks chunks(blocks, 1, 64);
  const ModalTable<T> table(problem, plan, problem.coefficients),
      change(problem, plan, tangent.coefficients_change);
  in_parallel(chunks.count, 3.0 * problem.system.operations * problem.steps * blocks, [&](int64_t chunk) {
    SpectralTangent<T, Formula> block(tangent, table, change);
    for (int64_t index = chunks.begin(chunk); index < chunks.end(chunk); ++index) {
      const int64_t row = index / directions * lanes;
      block.run(by_member ? LaneRows<T>(row * directions + index % directions, problem.rows - row, directions)
                          : LaneRows<T>(index * lanes, all - index * lanes));
    }
  });
  return are_finite(problem.end, problem.rows * problem.n);
}

}  // namespace statstoch::STATSTOCH_TARGET
