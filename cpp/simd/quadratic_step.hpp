// One step of a tile of a sparse quadratic system: RK4 for the drift, then the additive noise.
#pragma once

#include "simd/coefficients.hpp"
#include "simd/noise.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class QuadraticStepper {
  using V = Vector<T>;
  using View = typename VaryingCoefficients<T>::View;

 public:
  explicit QuadraticStepper(const Integration<T>& problem)
      : terms_(problem.terms),
        n_(problem.n),
        root_dt_(T(sqrt(problem.dt))),
        scheme_(problem.dt),
        coefficients_(problem),
        normals_(2 * divide_up(terms_.sources, 2)),
        work_(3 * (n_ + 1)) {
    work_.clear();
    work_[n_] = work_[2 * n_ + 1] = V(T(1));
  }

  static int64_t operations(const Integration<T>& problem) {
    return 8 * problem.terms.first_term[problem.n] + (15 + problem.terms.sources) * problem.n;
  }

  // Steps `count` consecutive tiles that all have the coefficients of `row`.
  void step(const V* from, V* to, int64_t count, int64_t row, int64_t step) {
    const View view = coefficients_.at(row, step);
    for (int64_t tile = 0, room = tile_room<T>(n_); tile < count; ++tile) {
      add_drift(from + tile * room, to + tile * room, view);
      if (terms_.sources) add_noise(to + tile * room, row + tile * V::lanes, step);
    }
  }

 private:
  void add_drift(const V* from, V* to, const View view) {
    V *const even = work_, *const odd = even + n_ + 1, *const sums = odd + n_ + 1;
    V* const arguments[5] = {even, odd, even, odd, to};
    for (int64_t j = 0; j < n_; ++j) even[j] = from[j];
    STATSTOCH_UNROLL
    for (int stage = 0; stage < 4; ++stage) {
      const V* const y = arguments[stage];
      for (int64_t j = 0; j < n_; ++j) {
        V slope = less_damped(view.forcing(stage, j), view.damping(stage, j), y[j]);
        for (int64_t term = terms_.first_term[j]; term < terms_.first_term[j + 1]; ++term) {
          const V product = y[terms_.factors[2 * term]] * y[terms_.factors[2 * term + 1]];
          slope = multiply_add(V(terms_.weights[term]), product, slope);
        }
        arguments[stage + 1][j] = scheme_.advance(stage, from[j], slope, sums[j]);
      }
    }
  }

  void add_noise(V* u, int64_t row, int64_t step) {
    V* const normals = normals_;
    draw_normals<1>(terms_.seed, terms_.entry, terms_.first_row + row, terms_.first_step + step,
                    divide_up(terms_.sources, 2), normals, [] {});
    for (int64_t j = 0; j < n_; ++j) {
      const T* const amplitudes = terms_.noise + j * terms_.sources;
      for (int64_t source = 0; source < terms_.sources; ++source) {
        if (amplitudes[source] != 0)
          u[j] = multiply_add(V(root_dt_ * amplitudes[source]), normals[source], u[j]);
      }
    }
  }

  const SparseTerms<T> terms_;
  const int64_t n_;
  const T root_dt_;
  const RungeKutta<V> scheme_;
  VaryingCoefficients<T> coefficients_;
  Buffer<V> normals_, work_;
};

}  // namespace statstoch::STATSTOCH_TARGET
