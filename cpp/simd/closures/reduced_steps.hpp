// The Euler steps of the reduced equations between two evaluations of a closure, and their adjoint. Batch
// entries lie across the lanes. statstoch/surrogate/reduced/equations.py has the same steps in torch.
#pragma once

#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class ReducedTile {
  using V = Vector<T>;

 public:
  ReducedTile(const ReducedSteps<T>& problem, int64_t first)
      : p_(problem),
        first_(first),
        rows_(least(V::lanes, p_.batch - first)),
        means_(p_.means),
        square_(p_.size * p_.size),
        spread_(p_.size ? square_ : p_.modes),
        width_(means_ + spread_),
        flux_width_(means_ + 2 * (p_.modes ? p_.modes : square_)),
        rates_at_(means_ + means_ * means_),
        drive_width_(rates_at_ + (p_.size ? square_ : 2 * p_.modes)),
        room_(tile_room<T>(most(drive_width_, flux_width_))),
        dt_(T(p_.dt)),
        memory_(kArrays * room_) {
    memory_.clear();
    if (p_.ceiling) load(p_.ceiling, 0, 1, at(kCeiling));
  }

  void run() {
    load(p_.start, 0, width_, at(kState));
    for (int64_t step = 0; step < p_.steps; ++step) {
      take_step(step);
      if (p_.ceiling) hold_within_ceiling(at(kNext), scale_of(at(kNext)));
      store(at(kNext), step, width_, p_.path);
      memcpy(static_cast<void*>(at(kState)), at(kNext), width_ * sizeof(V));
    }
  }

  void run_back() {
    V *const g = at(kCotangent), *const given = at(kSpare), *const of_drive = at(kOfDrive);
    for (int64_t step = p_.steps - 1; step >= 0; --step) {
      load(p_.of_path, step, width_, given);
      for (int64_t i = 0; i < width_; ++i) g[i] = g[i] + given[i];
      load(step ? p_.path : p_.start, most(step - 1, 0), width_, at(kState));
      take_step(step);
      if (p_.ceiling) release_ceiling(at(kNext), g);
      step_back();
      store(at(kOfFlux), step, flux_width_, p_.of_flux);
      if (!p_.of_drive) continue;
      const bool constant = p_.drive_steps == 1;
      for (int64_t i = 0; i < drive_width_; ++i)
        of_drive[i] = constant ? of_drive[i] + at(kOfTerms)[i] : at(kOfTerms)[i];
      if (!constant || step == 0) store(of_drive, step, drive_width_, p_.of_drive);
    }
    store(g, 0, width_, p_.of_start);
  }

 private:
  enum Array {
    kState,
    kNext,
    kFlux,
    kDrive,
    kTerms,
    kCeiling,
    kCarried,
    kSpare,
    kCotangent,
    kOfFlux,
    kOfTerms,
    kOfDrive,
    kArrays
  };

  V* at(Array array) const { return memory_ + array * room_; }
  void load(const T* array, int64_t step, int64_t width, V* tile) const {
    load_tile(array + (step * p_.batch + first_) * width, rows_, width, tile);
  }
  void store(const V* tile, int64_t step, int64_t width, T* array) const {
    store_tile(tile, rows_, width, array + (step * p_.batch + first_) * width);
  }

  // From kState to kNext. The terms are the drive plus what is linear in the state; under a covariance, their
  // last part is then turned into G.
  void take_step(int64_t step) {
    if (p_.drive_steps > 1 || !has_drive_)
      load(p_.drive, p_.drive_steps > 1 ? step : 0, drive_width_, at(kDrive));
    has_drive_ = true;
    load(p_.flux, step, flux_width_, at(kFlux));
    const V *const x = at(kState), *const flux = at(kFlux);
    V *const terms = at(kTerms), *const next = at(kNext);
    memcpy(static_cast<void*>(terms), at(kDrive), drive_width_ * sizeof(V));
    for (int64_t t = 0; t < p_.terms; ++t) {
      V& term = terms[p_.layout[2 * t]];
      term = scale_add(p_.weights[t], x[p_.layout[2 * t + 1]], term);
    }
    for (int64_t i = 0; i < means_; ++i) {
      next[i] =
          multiply_add(dt_, dot(terms + means_ + i * means_, 1, x, 1, means_, terms[i] + flux[i]), x[i]);
    }
    p_.size ? step_covariance() : step_variances();
  }

  static V dot(const V* a, int64_t a_stride, const V* b, int64_t b_stride, int64_t count, V sum = V(T(0))) {
    for (int64_t i = 0; i < count; ++i) sum = multiply_add(a[i * a_stride], b[i * b_stride], sum);
    return sum;
  }

  // |1 + dt lambda|^2 - 1, over dt: the increment keeps its digits in float32.
  V gain(V net, V turning) const {
    return multiply_add(dt_, multiply_add(net, net, turning * turning), net + net);
  }

  void step_variances() {
    const int64_t modes = p_.modes;
    const V *const variance = at(kState) + means_, *const rate = at(kTerms) + rates_at_,
                   *const flux = at(kFlux) + means_;
    for (int64_t k = 0; k < modes; ++k) {
      const V change = multiply_add(gain(rate[k] - flux[k], rate[modes + k]), variance[k], flux[modes + k]);
      at(kNext)[means_ + k] = multiply_add(dt_, change, variance[k]);
    }
  }

  // Calls visit(entry of the matrix, entry of D, entry of the source, the source's share).
  template <class Visit>
  void each_flux_entry(Visit visit) const {
    for (int64_t i = 0; !p_.modes && i < square_; ++i) visit(i, means_ + i, means_ + square_ + i, T(1));
    for (int64_t i = 0; p_.modes && i < p_.size; ++i) {
      const int32_t mode = p_.mode_of[i];
      const bool paired =
          (i > 0 && p_.mode_of[i - 1] == mode) || (i + 1 < p_.size && p_.mode_of[i + 1] == mode);
      visit(i * p_.size + i, means_ + mode, means_ + p_.modes + mode, T(paired ? 0.5 : 1));
    }
  }

  // C' = G C G^T + dt source, with G = I + dt (A - D).
  void step_covariance() {
    const int64_t size = p_.size;
    const V *const covariance = at(kState) + means_, *const flux = at(kFlux);
    V *const transfer = at(kTerms) + rates_at_, *const carried = at(kCarried),
             *const next = at(kNext) + means_;
    each_flux_entry(
        [&](int64_t i, int64_t damping, int64_t, T) { transfer[i] = transfer[i] - flux[damping]; });
    for (int64_t i = 0; i < square_; ++i)
      transfer[i] = multiply_add(dt_, transfer[i], V(T(i % (size + 1) == 0)));
    multiply(transfer, false, covariance, false, carried);
    multiply(carried, false, transfer, true, next);
    each_flux_entry([&](int64_t i, int64_t, int64_t source, T share) {
      next[i] = multiply_add(dt_ * V(share), flux[source], next[i]);
    });
  }

  __attribute__((noinline)) void multiply(const V* a, bool a_transposed, const V* b, bool b_transposed,
                                          V* product) const {
    const int64_t size = p_.size;
    for (int64_t i = 0; i < size; ++i) {
      for (int64_t j = 0; j < size; ++j) {
        product[i * size + j] = dot(a + (a_transposed ? i : i * size), a_transposed ? size : 1,
                                    b + (b_transposed ? j * size : j), b_transposed ? 1 : size, size);
      }
    }
  }

  // Takes kCotangent from after the step that take_step has just made to before it.
  void step_back() {
    const V *const x = at(kState), *const terms = at(kTerms);
    V *const g = at(kCotangent), *const of_terms = at(kOfTerms), *const of_flux = at(kOfFlux);
    for (int64_t i = 0; i < means_; ++i) {
      of_terms[i] = of_flux[i] = dt_ * g[i];
      for (int64_t j = 0; j < means_; ++j) of_terms[means_ + i * means_ + j] = of_terms[i] * x[j];
    }
    for (int64_t j = 0; j < means_; ++j) g[j] = dot(terms + means_ + j, means_, of_terms, 1, means_, g[j]);
    p_.size ? covariance_back() : variances_back();
    for (int64_t t = 0; t < p_.terms; ++t) {
      V& cotangent = g[p_.layout[2 * t + 1]];
      cotangent = scale_add(p_.weights[t], of_terms[p_.layout[2 * t]], cotangent);
    }
  }

  void variances_back() {
    const int64_t modes = p_.modes;
    const V *const variance = at(kState) + means_, *const rate = at(kTerms) + rates_at_,
                   *const flux = at(kFlux) + means_;
    V *const g = at(kCotangent) + means_, *const of_rate = at(kOfTerms) + rates_at_,
             *const of_flux = at(kOfFlux) + means_;
    for (int64_t k = 0; k < modes; ++k) {
      const V net = rate[k] - flux[k], of_change = dt_ * g[k],
              twice_of_gain = (of_change + of_change) * variance[k];
      of_rate[k] = twice_of_gain * multiply_add(dt_, net, V(T(1)));
      of_rate[modes + k] = twice_of_gain * dt_ * rate[modes + k];
      of_flux[k] = -of_rate[k], of_flux[modes + k] = of_change;
      g[k] = multiply_add(of_change, gain(net, rate[modes + k]), g[k]);
    }
  }

  void covariance_back() {
    const V *const covariance = at(kState) + means_, *const transfer = at(kTerms) + rates_at_;
    V *const g = at(kCotangent) + means_, *const of_operator = at(kOfTerms) + rates_at_,
             *const of_flux = at(kOfFlux);
    V *const of_carried = at(kSpare), *const second_part = at(kNext);
    multiply(g, false, transfer, false, of_carried);
    multiply(g, true, at(kCarried), false, of_operator);
    multiply(of_carried, false, covariance, true, second_part);
    for (int64_t i = 0; i < square_; ++i) of_operator[i] = dt_ * (of_operator[i] + second_part[i]);
    for (int64_t i = means_; i < flux_width_; ++i) of_flux[i] = V(T(0));
    each_flux_entry([&](int64_t i, int64_t damping, int64_t source, T share) {
      of_flux[damping] = of_flux[damping] - of_operator[i];
      of_flux[source] = multiply_add(dt_ * V(share), g[i], of_flux[source]);
    });
    multiply(transfer, true, of_carried, false, g);
  }

  // Twice the energy, and the factor on its square root that brings it under the ceiling.
  struct Scale {
    V energy, factor;
  };

  Scale scale_of(const V* x) const {
    V energy(T(0));
    for (int64_t i = 0; i < width_; ++i)
      energy = scale_add(p_.energy_weights[i], i < means_ ? x[i] * x[i] : x[i], energy);
    const V ceiling = *at(kCeiling), one(T(1));
    return {energy, energy.raw > ceiling.raw ? square_root(ceiling / energy).raw : one.raw};
  }

  void hold_within_ceiling(V* x, Scale scale) const {
    for (int64_t i = 0; i < width_; ++i)
      x[i] = x[i] * (i < means_ ? scale.factor : scale.factor * scale.factor);
  }

  void release_ceiling(const V* x, V* g) const {
    const Scale scale = scale_of(x);
    const V of_factor =
        dot(g, 1, x, 1, means_, V(T(2)) * scale.factor * dot(g + means_, 1, x + means_, 1, spread_));
    const V of_energy =
        scale.factor.raw < T(1) ? (V(T(-0.5)) * of_factor * scale.factor / scale.energy).raw : Raw<T>{};
    hold_within_ceiling(g, scale);
    for (int64_t i = 0; i < width_; ++i)
      g[i] = scale_add(p_.energy_weights[i], i < means_ ? of_energy * (x[i] + x[i]) : of_energy, g[i]);
  }

  const ReducedSteps<T>& p_;
  const int64_t first_, rows_, means_, square_, spread_, width_, flux_width_, rates_at_, drive_width_, room_;
  const V dt_;
  Buffer<V> memory_;
  bool has_drive_ = false;
};

template <class T>
void step_reduced(const ReducedSteps<T>& problem) {
  const int64_t tiles = divide_up(problem.batch, Vector<T>::lanes), size = problem.size;
  const double operations =
      double(tiles) * problem.steps * (100 + 3 * problem.terms + 2 * size * size * size);
  in_parallel(tiles, operations, [&](int64_t index) {
    ReducedTile<T> tile(problem, index * Vector<T>::lanes);
    problem.of_path ? tile.run_back() : tile.run();
  });
}

}  // namespace statstoch::STATSTOCH_TARGET
