// ETDRK4 on a block of members of a spectral system. The forcing, the damping and the noise are parts of N.
//
// A Formula has square(w), the pointwise product of the quadratic term, and slope(w, x), its derivative along
// x, which must be its own transpose.
#pragma once

#include "simd/lanes/noise.hpp"
#include "simd/spectral/coefficients.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A problem of any kind, with what its blocks share. The drivers pass it on as the plain problem.
template <class Problem, class T>
struct Planned : Problem {
  const ModalTable<T>& table;
};

// The sums that a step keeps from stage to stage.
template <class T>
class Stages {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  explicit Stages(const SpectralPlan<T>& plan) : plan_(plan), sums_(plan.modes), pending_(plan.modes) {}

  // N is what `plane` holds of the square, plus `forcing`, less the damping. `next` may be `argument`.
  void advance(int stage, Plane<T>& plane, const C* forcing, V damping, const C* start, const C* argument,
               C* next) {
    const Inputs inputs{plane, forcing, damping, start, argument, next};
    if (plan_.has_real_rates) return advance<true>(stage, inputs);
    advance<false>(stage, inputs);
  }

 private:
  struct Inputs {
    Plane<T>& plane;
    const C* forcing;
    V damping;
    const C *start, *argument;
    C* next;
  };

  template <bool Real>
  void advance(int stage, const Inputs& inputs) {
    if (stage == 0) return take<0, Real>(inputs);
    if (stage == 1) return take<1, Real>(inputs);
    if (stage == 2) return take<2, Real>(inputs);
    take<3, Real>(inputs);
  }

  template <int Stage, bool Real>
  __attribute__((noinline)) void take(const Inputs inputs) {
    const Etdrk4<T>* const weights = plan_.weights;
    C *const sums = sums_, *const pending = pending_;
    inputs.plane.gather(plan_.from_square, [=](int64_t k, C slope) STATSTOCH_INLINE_LAMBDA {
      const C y = inputs.argument[k];
      slope = slope + inputs.forcing[k];
      slope = {subtract_product(slope.re, inputs.damping, y.re),
               subtract_product(slope.im, inputs.damping, y.im)};
      inputs.next[k] = weights[k].template advance<Stage, Real>(inputs.start[k], slope, sums[k], pending[k]);
    });
  }

  const SpectralPlan<T>& plan_;
  Buffer<C> sums_, pending_;
};

template <class T, class Formula>
class SpectralStep {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  SpectralStep(const Integration<T>& problem, const ModalTable<T>& table)
      : plan(table.plan),
        plane(plan),
        topographic(plan, plan.topography != nullptr),
        coefficients(problem, table),
        problem_(problem),
        stages_(plan),
        argument_(plan.modes),
        noise_(problem.system.sources ? plan.modes : 0),
        forcing_(problem.system.sources || plan.topography ? plan.modes : 0) {}

  __attribute__((noinline)) void load(const T* array, const LaneRows<T>& rows, C* modes) {
    plane.from_sites(plan.from_field, 1, rows.reader(array, problem_.n), modes);
  }
  __attribute__((noinline)) void store(const C* modes, const LaneRows<T>& rows, T* array) {
    plane.to_sites(plan.to_field, 1, modes, rows.writer(array, problem_.n));
  }

  // `to` may be `from`.
  void step(const C* from, C* to, const LaneRows<T>& rows, int64_t step) {
    begin_step(rows, step);
    for (int index = 0; index < 4; ++index)
      stage(index, from, index ? argument_ : from, index < 3 ? argument_ : to);
  }

  __attribute__((noinline)) void begin_step(const LaneRows<T>& rows, int64_t step) {
    coefficients.move_to(rows, step);
    const Definition<T>& system = problem_.system;
    if (!system.sources) return;
    V* const normals = reinterpret_cast<V*>(static_cast<C*>(noise_));
    draw_normals<1, T>(system.seed, system.entry, system.first_row + rows.row[0], system.first_step + step,
                       plan.modes, normals, [](int) {});
    // White noise at each site, held as a forcing. The mean of a line is real, and has all its variance in
    // one part.
    const V size(T(system.noise[0] / sqrt(2 * problem_.n * problem_.dt)));
    for (int64_t i = 0; i < 2 * plan.modes; ++i) normals[i] = size * normals[i];
    if (!plan.is_planar()) noise_[0] = {V(T(M_SQRT2)) * noise_[0].re, V(T(0))};
  }

  __attribute__((noinline)) void stage(int index, const C* start, const C* argument, C* next) {
    plane.scatter(plan.to_input, argument);
    if (plan.topography) {
      for (int64_t row = 0; row < plan.rows(); ++row) {
        C* const w = plane.open_row(row);
        times_topography(row, w);
        for (int64_t i = 0, length = plan.length; i < length; ++i) w[i] = Formula::square(w[i]);
        plane.close_row(row);
      }
    } else {
      plane.change_points([](C w) STATSTOCH_INLINE_LAMBDA { return Formula::square(w); });
    }
    const C* forcing = coefficients.forcing(index);
    if (problem_.system.sources) {
      for (int64_t k = 0; k < plan.modes; ++k) forcing_[k] = forcing[k] + noise_[k];
      forcing = forcing_;
    }
    stages_.advance(index, plane, with_topography(forcing, forcing_), coefficients.damping(index), start,
                    argument, next);
  }

  // Gives `topographic` this row of w h.
  __attribute__((noinline)) void times_topography(int64_t row, const C* w) {
    C* const product = topographic.empty_row();
    for (int64_t i = 0; i < plan.length; ++i) product[i] = times_height(row, i, w[i]);
    topographic.close_row(row);
  }
  C times_height(int64_t row, int64_t position, C x) const {
    const V height(plan.topography[plane.site_at(row, position)]);
    return {height * x.re, height * x.im};
  }

  // `forcing` plus the term that `topographic` holds, in `room` if there is one.
  __attribute__((noinline)) const C* with_topography(const C* forcing, C* room) {
    if (!plan.topography) return forcing;
    topographic.gather(plan.from_topography,
                       [=](int64_t k, C x) STATSTOCH_INLINE_LAMBDA { room[k] = forcing[k] + x; });
    return room;
  }

  const SpectralPlan<T>& plan;
  // Free between stages.
  Plane<T> plane, topographic;
  ModalCoefficients<T> coefficients;

 private:
  const Integration<T>& problem_;
  Stages<T> stages_;
  Buffer<C> argument_, noise_, forcing_;
};

// The members that integrate_ensemble drives.
template <class T, class Formula>
class SpectralMembers {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  static int64_t rows_at_once(const Integration<T>&) { return V::lanes; }

  SpectralMembers(const Integration<T>& problem, int64_t most_rows)
      : problem_(problem),
        stepper_(problem, static_cast<const Planned<Integration<T>, T>&>(problem).table),
        plan_(stepper_.plan),
        blocks_(divide_up(most_rows, V::lanes) * plan_.modes),
        pivot_(problem.moments.modes_at ? plan_.modes : 0),
        tiles_(problem.moments.sums ? divide_up(most_rows, V::lanes) * problem.n : 0) {}

  __attribute__((noinline)) void load(int64_t first, int64_t last) {
    first_ = first, last_ = last;
    each_block([&](C* block, const LaneRows<T>& rows) { stepper_.load(problem_.start, rows, block); });
  }

  void advance(int64_t begin, int64_t end) {
    each_block([&](C* block, const LaneRows<T>& rows) {
      for (int64_t step = begin; step < end; ++step) stepper_.step(block, block, rows, step);
    });
  }

  __attribute__((noinline)) void store(T* array) {
    each_block([&](C* block, const LaneRows<T>& rows) { stepper_.store(block, rows, array); });
  }

  const V* tiles() {
    V* tile = tiles_;
    each_block([&](C* block, const LaneRows<T>&) {
      stepper_.plane.to_sites(plan_.to_field, 1, block, [=](int64_t site, V x) { tile[site] = x; });
      tile += problem_.n;
    });
    return tiles_;
  }

  void add_power(const T* pivot, double* sums) {
    stepper_.load(pivot, LaneRows<T>(0, 1), pivot_);
    each_block([&](C* block, const LaneRows<T>& rows) {
      for (int64_t k = 0; k < plan_.modes; ++k) {
        const C x = block[k] - pivot_[k];
        const V power = multiply_add(x.re, x.re, x.im * x.im);
        T sum = 0;
        for (int lane = 0; lane < rows.count; ++lane) sum += power.raw[lane];
        sums[k] += sum;
      }
    });
  }

 private:
  template <class Action>
  void each_block(Action action) {
    C* block = blocks_;
    for (int64_t row = first_; row < last_; row += V::lanes, block += plan_.modes)
      action(block, LaneRows<T>(row, last_ - row));
  }

  const Integration<T>& problem_;
  SpectralStep<T, Formula> stepper_;
  const SpectralPlan<T>& plan_;
  Buffer<C> blocks_, pivot_;
  Buffer<V> tiles_;
  int64_t first_ = 0, last_ = 0;
};

}  // namespace statstoch::STATSTOCH_TARGET
