// A whole rollout of the matrix closure. statstoch/surrogate/matrix/stepper.py has the same steps in torch.
#pragma once

#include "simd/closures/matrix_network.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class MatrixBlock {
 public:
  // Enough to share the weights' way from the cache, and few enough for their own matrices to stay in it.
  static constexpr int kRows = 8;

  MatrixBlock(const MatrixRollout<T>& problem, int64_t first)
      : p_(problem),
        first_(first),
        rows_(least(kRows, p_.batch - first)),
        n_(p_.n),
        square_(n_ * n_),
        network_(problem, first, rows_),
        algebra_(n_),
        means_(rows_ * n_),
        middles_(rows_ * n_),
        feedbacks_(rows_ * n_),
        driven_(rows_ * 2 * n_),
        variances_(rows_ * p_.variance_count),
        covariances_(rows_ * square_),
        moments_(rows_ * square_),
        operators_(rows_ * square_),
        frictions_(rows_ * square_),
        forward_(square_),
        inverse_(square_),
        inner_(square_),
        left_(square_),
        product_(square_) {
    memcpy(means_, p_.first_mean + first * n_, rows_ * n_ * sizeof(T));
    memcpy(covariances_, p_.first_covariance + first * square_, rows_ * square_ * sizeof(T));
    for (int64_t row = 0; row < rows_; ++row) set_moments(row, means_, covariances_ + row * square_);
  }

  void run(int64_t operations_per_step) {
    keep(0);
    for (int64_t step = 0; step < p_.steps && keep_going(rows_ * operations_per_step); ++step) {
      network_.close(step, means_, covariances_);
      advance(step);
      for (int64_t row = 0; row < rows_; ++row) bound(row);
      keep(step + 1);
    }
  }

 private:
  void keep(int64_t time) {
    const int64_t at = time * p_.batch + first_, count = p_.variance_count;
    apply_weights<T>({covariances_, square_}, rows_, square_, p_.to_variances, count, variances_);
    memcpy(p_.variances + at * count, variances_, rows_ * count * sizeof(T));
    memcpy(p_.means + at * n_, means_, rows_ * n_ * sizeof(T));
    if (p_.covariances) memcpy(p_.covariances + at * square_, covariances_, rows_ * square_ * sizeof(T));
  }

  void set_moments(int64_t row, const T* means, const T* covariance) {
    const T* const mean = means + row * n_;
    T* const moments = moments_ + row * square_;
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j < n_; ++j) moments[i * n_ + j] = covariance[i * n_ + j] + mean[i] * mean[j];
    }
  }

  void advance(int64_t step) {
    const bool is_last = step == p_.steps - 1;
    const T share = is_last ? T(p_.last_share) : T(1);
    for (int64_t row = 0; row < rows_; ++row) set_friction(step, row);
    move_means(step, means_, is_last ? p_.last_half_step : p_.half_step, middles_);
    const T farthest = T(p_.farthest);
    for (int64_t i = 0; i < rows_ * n_; ++i) {
      if (middles_[i] > farthest) middles_[i] = farthest;
      if (middles_[i] < -farthest) middles_[i] = -farthest;
    }
    apply_weights<T>({middles_, n_}, rows_, n_, p_.to_operator, square_, operators_);
    for (int64_t row = 0; row < rows_; ++row) {
      const int64_t at = row * square_;
      T *const drift = network_.drifts + at, *const source = network_.sources + at,
               *const covariance = covariances_ + at;
      for (int64_t i = 0; i < square_; ++i)
        drift[i] = share * (drift[i] + operators_[at + i] + frictions_[at + i]);
      for (int64_t i = 0; i < square_; ++i) source[i] *= share;
      const T* const after = stepped_covariance(drift, source, covariance);
      for (int64_t i = 0; i < square_; ++i) inner_[i] = (covariance[i] + after[i]) / 2;
      set_moments(row, middles_, inner_);
      memcpy(covariance, after, square_ * sizeof(T));
    }
    move_means(step, middles_, is_last ? p_.last_whole_step : p_.whole_step, means_);
  }

  // What the change of damping adds to the drift.
  void set_friction(int64_t step, int64_t row) {
    const T* const damping = p_.dampings + (step * p_.batch + first_ + row) * n_;
    if (step && !memcmp(damping, damping - p_.batch * n_, n_ * sizeof(T))) return;
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j < n_; ++j) left_[i * n_ + j] = -p_.whitening[i * n_ + j] * damping[j];
    }
    apply_weights<T>({left_, n_}, n_, n_, p_.colouring, n_, product_);
    memcpy(frictions_ + row * square_, product_, square_ * sizeof(T));
  }

  // From the step's start, under the tendency that the means `at` and the second moments give.
  void move_means(int64_t step, const T* at, const T* propagator, T* result) {
    apply_weights<T>({moments_, square_}, rows_, square_, p_.feedback, n_, feedbacks_);
    for (int64_t row = 0; row < rows_; ++row) {
      const T* const forcing = p_.forcing_changes + (step * p_.batch + first_ + row) * n_;
      T* const driven = driven_ + row * 2 * n_;
      for (int64_t i = 0; i < n_; ++i) {
        const T friction = dot<T>(frictions_ + row * square_ + i * n_, at + row * n_, n_);
        driven[i] = means_[row * n_ + i];
        driven[n_ + i] = forcing[i] + network_.theta(row)[i] + feedbacks_[row * n_ + i] + friction;
      }
    }
    apply_weights<T>({driven_, 2 * n_}, rows_, 2 * n_, propagator, n_, result);
  }

  // q^-1 (p C p^T + N + M N M^T / 12) q^-T, where p and q are I + M^2 / 12 plus and minus M / 2.
  const T* stepped_covariance(const T* drift, const T* source, const T* covariance) {
    constexpr T twelfth = T(1) / 12;
    algebra_.multiply(drift, drift, product_);
    for (int64_t i = 0; i < square_; ++i) forward_[i] = twelfth * product_[i] + drift[i] / 2;
    for (int64_t i = 0; i < square_; ++i) inverse_[i] = twelfth * product_[i] - drift[i] / 2;
    algebra_.add_to_diagonal(1, forward_);
    algebra_.add_to_diagonal(1, inverse_);
    algebra_.invert(inverse_);
    const T* const stirred = sandwich(drift, source);
    for (int64_t i = 0; i < square_; ++i) inner_[i] = source[i] + twelfth * stirred[i];
    const T* const carried = sandwich(forward_, covariance);
    for (int64_t i = 0; i < square_; ++i) inner_[i] += carried[i];
    return sandwich(inverse_, inner_);
  }

  // a b a^T, which lasts until the next product.
  const T* sandwich(const T* a, const T* b) {
    algebra_.multiply(a, b, left_);
    algebra_.multiply_transposed(left_, a, product_);
    return product_;
  }

  struct Sizes {
    T mean_square, twice_energy;
  };

  // It also sets the second moments.
  Sizes sizes_of(int64_t row) {
    set_moments(row, means_, covariances_ + row * square_);
    const T* const moments = moments_ + row * square_;
    const T of_mean = dot<T>(means_ + row * n_, p_.energy_slope, n_);
    return {algebra_.trace(moments) / T(n_),
            T(p_.energy_at_rest) + of_mean + dot(moments, p_.metric, square_)};
  }

  // A state that has overflowed is put at the cap, like any other that has run away.
  void bound(int64_t row) {
    T *const mean = means_ + row * n_, *const covariance = covariances_ + row * square_;
    const T cap = p_.bounds[2 * (first_ + row)], ceiling = p_.bounds[2 * (first_ + row) + 1];
    const Sizes sizes = sizes_of(row);
    const T both[] = {sizes.mean_square, sizes.twice_energy};
    if (!are_finite(both, 2)) {
      memset(mean, 0, n_ * sizeof(T));
      memset(covariance, 0, square_ * sizeof(T));
      algebra_.add_to_diagonal(cap, covariance);
    } else if (sizes.mean_square < cap && sizes.twice_energy < ceiling) {
      return;
    }
    const auto shrink = [&](T ratio, T pull_to_origin) {
      const T factor = ratio > 1 ? 1 / square_root(ratio) : T(1);
      for (int64_t i = 0; i < n_; ++i)
        mean[i] = mean[i] * factor + (factor - 1) * pull_to_origin * p_.origin[i];
      for (int64_t i = 0; i < square_; ++i) covariance[i] *= factor * factor;
    };
    shrink(sizes_of(row).mean_square / cap, 0);
    shrink(sizes_of(row).twice_energy / ceiling, 1);
    set_moments(row, means_, covariance);
  }

  const MatrixRollout<T>& p_;
  const int64_t first_, rows_, n_, square_;
  MatrixNetwork<T> network_;
  SquareMatrices<T> algebra_;
  // For each entry: vectors, and matrices.
  Scratch<T> means_, middles_, feedbacks_, driven_, variances_;
  Scratch<T> covariances_, moments_, operators_, frictions_;
  // For the entry at hand.
  Scratch<T> forward_, inverse_, inner_, left_, product_;
};

template <class T>
void roll_out_matrix(const MatrixRollout<T>& problem) {
  constexpr int rows = MatrixBlock<T>::kRows;
  const int64_t n = problem.n, weights = 8 * problem.hidden * problem.hidden + 2 * problem.features * n * n;
  const int64_t per_step = (weights + (12 + n) * n * n * n) / Vector<T>::lanes;
  in_parallel(divide_up(problem.batch, rows), double(problem.batch) * problem.steps * per_step,
              [&](int64_t index) { MatrixBlock<T>(problem, index * rows).run(per_step); });
}

}  // namespace statstoch::STATSTOCH_TARGET
