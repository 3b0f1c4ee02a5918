// The adjoint and the tangent of RK4 on any field. Additive noise only moves the states that they pass
// through.
#pragma once

#include "formulas/dual.hpp"
#include "simd/ensemble/adjoint.hpp"
#include "simd/fields/step.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T, class Field>
class FieldAdjoint {
  using V = Vector<T>;

 public:
  explicit FieldAdjoint(const IntegrationAdjoint<T>& adjoint)
      : adjoint_(adjoint),
        problem_(adjoint.forward),
        stepper_(problem_, problem_.rows),
        field_(stepper_.field),
        scheme_(problem_.dt),
        states_(most(problem_.steps, 1) * field_.size),
        arguments_(3 * field_.size),
        cotangent_(field_.size),
        of_coefficients_(adjoint.of_coefficients ? 6 * field_.forced : 0),
        of_parameters_(adjoint.of_parameters ? problem_.system.parameter_count : 0) {
    of_coefficients_.clear(), of_parameters_.clear();
  }

  void run(int64_t row, int64_t remaining, double* of_coefficients, double* of_parameters) {
    const Rows rows{row, least(remaining, field_.members)};
    const int64_t size = field_.size, cost = problem_.system.operations;
    load_block(field_, problem_.start, rows, problem_.n, state(0));
    for (int64_t step = 0; step + 1 < problem_.steps && goes_on(step, cost); ++step) {
      stepper_.step(state(step), state(step + 1), rows, step);
    }
    cotangent_.clear();
    add_sample(rows, problem_.steps);
    V *const first = stepper_.spare, *const second = first + size;
    for (int64_t step = problem_.steps - 1; step >= 0 && goes_on(step, 3 * cost); --step) {
      stepper_.find_arguments(state(step), arguments_, rows, step);
      stage_back<0>(arguments_ + 2 * size, cotangent_, first),
          stage_back<1>(arguments_ + size, first, second);
      stage_back<2>(arguments_, second, first), stage_back<3>(state(step), first, cotangent_);
      add_sample(rows, step);
      const bool due = step % kStepsPerFlush == 0;
      if (adjoint_.of_coefficients && (due || problem_.times > 1)) flush(rows, step, of_coefficients);
      if (adjoint_.of_parameters && due) {
        add_lane_sums<T>(of_parameters_, problem_.system.parameter_count, of_parameters);
        of_parameters_.clear();
      }
    }
    store_block<Field, T>(field_, cotangent_, rows, problem_.n, adjoint_.of_start);
  }

 private:
  V* state(int64_t step) { return states_ + step * field_.size; }

  // Spare members keep a cotangent of zero, and so add nothing to the sums.
  void add_sample(Rows rows, int64_t step) {
    const int64_t sample = sample_after(problem_, step), n = problem_.n;
    T* const cells = reinterpret_cast<T*>(static_cast<V*>(cotangent_));
    for (int64_t member = 0; sample >= 0 && member < rows.count; ++member) {
      const T* const given = adjoint_.of_result + (sample * problem_.rows + rows.of(member)) * n;
      for (int64_t i = 0; i < n; ++i) cells[field_.cell(member, i)] += given[i];
    }
  }

  template <int Back>
  __attribute__((noinline)) void stage_back(const V* y, const V* v, V* next) {
    constexpr int stage = 3 - Back;
    const int64_t forced = field_.forced;
    const V *const damping = stepper_.coefficients.at(stage) + forced, *const start = cotangent_;
    const V weight = scheme_.weight(stage);
    if (adjoint_.of_coefficients) {
      V* const own = of_coefficients_ + time_of(problem_, 0, stage_time(stage)) * 2 * forced;
      for (int64_t i = 0; i < forced; ++i) gather_coefficients(weight, v[i], y[i], own[i], own[forced + i]);
    }
    if (adjoint_.of_parameters) field_.gather_parameters(y, v, weight, of_parameters_);
    V* const totals = stepper_.sums;
    field_.adjoint_slopes([=](int64_t i) STATSTOCH_INLINE_LAMBDA { return y[i]; },
                          [=](int64_t i) STATSTOCH_INLINE_LAMBDA { return v[i]; },
                          [=](int64_t i, int64_t at) STATSTOCH_INLINE_LAMBDA { return -damping[at] * v[i]; },
                          [=](int64_t i, V slope, const RungeKutta<V>& scheme) STATSTOCH_INLINE_LAMBDA {
                            next[i] = scheme.advance(Back, start[i], slope, totals[i]);
                          });
  }

  void flush(Rows rows, int64_t step, double* partials) {
    const int64_t sites = problem_.sites;
    for (int ring = 0; ring < 2 * least(problem_.times, 3); ++ring) {
      const T* const cells = reinterpret_cast<const T*>(of_coefficients_ + ring * field_.forced);
      for (int64_t member = 0; member < rows.count; ++member) {
        const int64_t group = group_of(problem_, rows.of(member)), time = time_of(problem_, step, ring / 2);
        double* const target = partials + partial_offset(problem_, group, time) + ring % 2 * sites;
        for (int64_t j = 0; j < problem_.forced; ++j)
          target[sites > 1 ? j : 0] += cells[field_.cell(member, j)];
      }
    }
    of_coefficients_.clear();
  }

  const IntegrationAdjoint<T>& adjoint_;
  const Integration<T>& problem_;
  FieldStep<T, Field> stepper_;
  const Field& field_;
  const RungeKutta<V> scheme_;
  Buffer<V> states_, arguments_, cotangent_, of_coefficients_, of_parameters_;
};

// One block of states, and the blocks of directions that share its stages' arguments.
template <class T, class Field>
class FieldTangent {
  using V = Vector<T>;

 public:
  // `alone` puts one state in all the lanes and its directions across them. Otherwise the lanes hold states.
  FieldTangent(const IntegrationTangent<T>& tangent, bool alone)
      : tangent_(tangent),
        problem_(tangent.forward),
        alone_(alone),
        stepper_(problem_, alone ? tangent.directions : problem_.rows),
        field_(stepper_.field),
        coefficients_change_(problem_, field_, tangent.coefficients_change),
        blocks_(alone ? divide_up(tangent.directions, field_.members) : tangent.directions),
        arguments_(4 * field_.size),
        sums_(field_.size),
        changes_(blocks_ * field_.size) {}

  void run(Rows rows) {
    const int64_t size = field_.size, n = problem_.n;
    V *const u = arguments_, *const first = stepper_.spare, *const second = first + size;
    load_block(field_, problem_.start, rows, n, u);
    each_block(rows, [&](V* v, Rows own) { load_block(field_, tangent_.start_change, own, n, v); });
    store_sample(rows, 0);
    for (int64_t step = 0; step < problem_.steps && goes_on(step, problem_.system.operations * blocks_);
         ++step) {
      stepper_.find_arguments(u, u + size, rows, step);
      coefficients_change_.move_to(rows, step);
      for (V* v = changes_; v < changes_ + blocks_ * size; v += size) {
        stage<0>(v, v, first), stage<1>(v, first, second), stage<2>(v, second, first), stage<3>(v, first, v);
      }
      stepper_.finish(u + 3 * size, u);
      store_sample(rows, step + 1);
    }
    store_block<Field, T>(field_, u, rows, n, problem_.end);
  }

 private:
  template <class Action>
  void each_block(Rows rows, Action action) {
    const int64_t directions = tangent_.directions, first = rows.first * directions, members = field_.members;
    for (int64_t block = 0; block < blocks_; ++block) {
      action(changes_ + block * field_.size,
             alone_ ? Rows{first + block * members, least(members, directions - block * members)}
                    : Rows{first + block, rows.count, directions});
    }
  }

  void store_sample(Rows rows, int64_t step) {
    const int64_t sample = sample_after(problem_, step);
    if (sample < 0) return;
    T* const target = tangent_.result_change + sample * problem_.rows * tangent_.directions * problem_.n;
    each_block(rows, [&](V* v, Rows own) { store_block(field_, v, own, problem_.n, target); });
  }

  template <int Stage>
  __attribute__((noinline)) void stage(const V* start, const V* v, V* next) const {
    const int64_t forced = field_.forced;
    const V *const y = arguments_ + Stage * field_.size, *const damping =
                                                             stepper_.coefficients.at(Stage) + forced;
    const V* const change = coefficients_change_.at(Stage);
    V* const totals = sums_;
    const auto rest = [=](int64_t i, int64_t at) STATSTOCH_INLINE_LAMBDA {
      const V pushed = subtract_product(change[at], change[forced + at], y[i]);
      return Dual<V>(V(T(0)), subtract_product(pushed, damping[at], v[i]));
    };
    field_.slopes([=](int64_t i) STATSTOCH_INLINE_LAMBDA { return Dual<V>(y[i], v[i]); }, rest,
                  [=](int64_t i, Dual<V> slope, const RungeKutta<V>& scheme) STATSTOCH_INLINE_LAMBDA {
                    next[i] = scheme.advance(Stage, start[i], slope.change, totals[i]);
                  });
  }

  const IntegrationTangent<T>& tangent_;
  const Integration<T>& problem_;
  const bool alone_;
  FieldStep<T, Field> stepper_;
  const Field& field_;
  BlockCoefficients<T, Field> coefficients_change_;
  const int64_t blocks_;
  Buffer<V> arguments_, sums_, changes_;
};

// Returns whether the states stayed finite.
template <class Field, class T>
bool run_tangent(const IntegrationTangent<T>& tangent) {
  const Integration<T>& problem = tangent.forward;
  const int64_t members = Field::members_for(problem, problem.rows), directions = tangent.directions;
  // A state's directions stay in the cache, which those of a whole block might not. Noise is drawn by lane.
  const int64_t alone_cost =
      problem.rows * (1 + divide_up(directions, Field::members_for(problem, directions)));
  const bool alone =
      !problem.system.sources && 2 * alone_cost < 3 * divide_up(problem.rows, members) * (1 + directions);
  const int64_t unit = alone ? 1 : members;
  const Chunks chunks(problem.rows, unit, 64);
  const double work = double(problem.system.operations) * problem.steps * problem.rows * (1 + directions);
  in_parallel(chunks.count, work / Vector<T>::lanes, [&](int64_t chunk) {
    FieldTangent<T, Field> block(tangent, alone);
    for (int64_t row = chunks.begin(chunk); row < chunks.end(chunk); row += unit) {
      block.run({row, least(unit, chunks.end(chunk) - row)});
    }
  });
  return are_finite(problem.end, problem.rows * problem.n);
}

}  // namespace statstoch::STATSTOCH_TARGET
