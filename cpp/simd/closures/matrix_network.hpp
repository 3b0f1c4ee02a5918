// The matrix closure's network, for a few batch entries, which share each pass over the weights.
// statstoch/surrogate/matrix/network.py and eddies.py have the same in torch.
#pragma once

#include "simd/closures/dense.hpp"

namespace statstoch::STATSTOCH_TARGET {

STATSTOCH_INLINE float sigmoid(float x) { return 1 / (1 + expf(-x)); }
STATSTOCH_INLINE double sigmoid(double x) { return 1 / (1 + exp(-x)); }
STATSTOCH_INLINE float hyperbolic_tangent(float x) { return tanhf(x); }
STATSTOCH_INLINE double hyperbolic_tangent(double x) { return tanh(x); }

// Twice the drift and twice the noise's covariance that a Gaussian's own eddies would give.
template <class T>
class EddyTerms {
 public:
  EddyTerms(const MatrixRollout<T>& problem, int64_t rows)
      : drifts(rows * problem.n * problem.n),
        noises(rows * problem.n * problem.n),
        p_(problem),
        n_(p_.n),
        pairs_(n_ * (n_ + 1) / 2),
        rows_(rows),
        triangles_(rows * pairs_),
        carried_(n_ * n_ * n_),
        left_(pairs_ * n_),
        right_(pairs_ * n_),
        half_noise_(n_ * n_) {}

  void update(const T* covariances) {
    const int64_t square = n_ * n_;
    for (int64_t row = 0; row < rows_; ++row) {
      const T* const covariance = covariances + row * square;
      T trace = 0;
      for (int64_t i = 0; i < n_; ++i) trace += covariance[i * (n_ + 1)];
      // Stronger eddies forget sooner.
      const T scale = square_root(8 / (1 + trace / T(n_)));
      T* triangle = triangles_ + row * pairs_;
      for (int64_t c = 0; c < n_; ++c) {
        for (int64_t a = c; a < n_; ++a) *triangle++ = scale * covariance[c * n_ + a];
      }
      find_noise(covariance, scale, noises + row * square);
    }
    apply_weights<T>({triangles_, pairs_}, rows_, pairs_, p_.to_eddy_drift, square, drifts);
  }

  Scratch<T> drifts, noises;

 private:
  // tr(B_i C B_j C) sums (C B_i)_ca (C B_j)_ac. The pairs with c > a give the transpose of those with c < a.
  void find_noise(const T* covariance, T scale, T* noise) {
    apply_weights<T>({covariance, n_}, n_, n_, p_.stirring, n_ * n_, carried_);
    T *left = left_, *right = right_;
    for (int64_t c = 0; c < n_; ++c) {
      for (int64_t a = c; a < n_; ++a, left += n_, right += n_) {
        const Vector<T> weight(a == c ? scale / 2 : scale);
        for (int64_t i = 0; i < n_; i += Vector<T>::lanes) {
          (weight * Vector<T>::load(carried_ + (c * n_ + a) * n_ + i)).store(left + i);
          Vector<T>::load(carried_ + (a * n_ + c) * n_ + i).store(right + i);
        }
      }
    }
    DenseProduct<T>(MatrixView<T>{left_, n_}.transposed(), {right_, n_}, n_, pairs_, n_).into(half_noise_);
    for (int64_t i = 0; i < n_; ++i) {
      for (int64_t j = 0; j < n_; ++j) noise[i * n_ + j] = half_noise_[i * n_ + j] + half_noise_[j * n_ + i];
    }
  }

  const MatrixRollout<T>& p_;
  const int64_t n_, pairs_, rows_;
  Scratch<T> triangles_, carried_, left_, right_, half_noise_;
};

template <class T>
class MatrixNetwork {
 public:
  MatrixNetwork(const MatrixRollout<T>& problem, int64_t first, int64_t rows)
      : drifts(rows * problem.n * problem.n),
        sources(rows * problem.n * problem.n),
        p_(problem),
        first_(first),
        rows_(rows),
        n_(p_.n),
        square_(n_ * n_),
        memory_at_(2 * n_ + p_.summaries),
        known_width_(memory_at_ + 2 * p_.hidden),
        mixed_width_(p_.hidden + p_.features),
        output_width_(2 * square_ + n_ + kMatrixGains),
        known_(rows * known_width_),
        summaries_(rows * p_.summaries),
        gates_(rows * 3 * p_.hidden),
        mixed_(rows * mixed_width_),
        outputs_(rows * output_width_),
        weighted_(square_),
        algebra_(n_),
        eddies_(problem, rows) {
    for (int64_t row = 0; row < rows; ++row)
      memcpy(known(row) + memory_at_, p_.memory + (first + row) * p_.hidden, p_.hidden * sizeof(T));
  }

  // Sets the drifts, the sources and theta.
  void close(int64_t step, const T* means, const T* covariances) {
    observe(step, means, covariances);
    recur();
    apply_weights<T>({mixed_ + p_.hidden, mixed_width_}, rows_, p_.features, p_.to_outputs, output_width_,
                     outputs_);
    if (p_.stirring && step % p_.eddy_stride == 0) eddies_.update(covariances);
    for (int64_t row = 0; row < rows_; ++row) {
      assemble(row);
      if (p_.stirring) add_eddies(row);
      if (p_.energy_shares)
        conserve(covariances + row * square_, drifts + row * square_, sources + row * square_);
    }
  }

  Scratch<T> drifts, sources;
  const T* theta(int64_t row) const { return outputs_ + row * output_width_ + 2 * square_; }

 private:
  enum Gain { kOfFlux, kOfEddyDrift, kOfEddyNoise };

  // The mean, the covariance's summary, the damping, the memory, and the gated values.
  T* known(int64_t row) const { return known_ + row * known_width_; }
  T gain(int64_t row, Gain which) const { return sigmoid(theta(row)[n_ + which]); }

  void observe(int64_t step, const T* means, const T* covariances) {
    apply_weights<T>({covariances, square_}, rows_, square_, p_.summary, p_.summaries, summaries_);
    for (int64_t row = 0; row < rows_; ++row) {
      const T* const damping = p_.dampings + (step * p_.batch + first_ + row) * n_;
      for (int64_t i = 0; i < n_; ++i) {
        known(row)[i] = means[row * n_ + i] / T(p_.mean_scale);
        known(row)[n_ + p_.summaries + i] = damping[i] / T(p_.damping_scale);
      }
      for (int64_t i = 0; i < p_.summaries; ++i)
        known(row)[n_ + i] = summaries_[row * p_.summaries + i] + p_.summary_bias[i];
    }
  }

  void recur() {
    const int64_t hidden = p_.hidden;
    apply_weights<T>({known_, known_width_}, rows_, memory_at_ + hidden, p_.cell, 3 * hidden, gates_);
    for (int64_t row = 0; row < rows_; ++row) {
      T* const gates = gates_ + row * 3 * hidden;
      for (int64_t i = 0; i < 3 * hidden; ++i) gates[i] += p_.cell_bias[i];
      T* const gated = known(row) + memory_at_ + hidden;
      for (int64_t i = 0; i < hidden; ++i) gated[i] = gates[i] * sigmoid(gates[i]) * gates[hidden + i];
    }
    apply_weights<T>({known_, known_width_}, rows_, known_width_, p_.mixing, mixed_width_, mixed_);
    for (int64_t i = 0; i < rows_ * mixed_width_; ++i) mixed_[i] = hyperbolic_tangent(mixed_[i]);
    for (int64_t row = 0; row < rows_; ++row) {
      const T *const target = mixed_ + row * mixed_width_, *const rate = gates_ + (3 * row + 2) * hidden;
      T* const memory = known(row) + memory_at_;
      for (int64_t i = 0; i < hidden; ++i) memory[i] += sigmoid(rate[i]) * (target[i] - memory[i]);
    }
  }

  void assemble(int64_t row) {
    T *const drift = drifts + row * square_, *const source = sources + row * square_;
    T *const flux = p_.flux + (first_ + row) * square_, *const root =
                                                            outputs_ + row * output_width_ + square_;
    const T* const learned_drift = outputs_ + row * output_width_;
    const T of_flux = gain(row, kOfFlux);
    for (int64_t i = 0; i < square_; ++i) {
      const T faded = flux[i] * p_.flux_fading[i];
      // Subnormal numbers are slow.
      flux[i] = faded * faded > T(1e-36) ? faded : T(0);
    }
    for (int64_t i = 0; i < square_; ++i) drift[i] = p_.anchor[i] + learned_drift[i] + of_flux * flux[i];
    for (int64_t i = 0; i < square_; ++i) root[i] += p_.root[i];
    algebra_.multiply_transposed(root, root, weighted_);
    for (int64_t i = 0; i < square_; ++i) source[i] = p_.source[i] + weighted_[i];
  }

  void add_eddies(int64_t row) {
    const auto add = [&](int64_t part, const T* latest, T share, T* target) {
      T* const remembered = p_.remembered + (part * p_.batch + first_ + row) * square_;
      const T* const rates = p_.eddy_rates + part * square_;
      for (int64_t i = 0; i < square_; ++i) remembered[i] += rates[i] * (latest[i] - remembered[i]);
      for (int64_t i = 0; i < square_; ++i) target[i] += share * remembered[i];
    };
    const int64_t at = row * square_;
    add(0, eddies_.drifts + at, gain(row, kOfEddyDrift), drifts + at);
    add(1, eddies_.noises + at, gain(row, kOfEddyNoise), sources + at);
  }

  // A closure that would make much energy gets a uniform damping.
  void conserve(const T* covariance, T* drift, const T* source) {
    algebra_.multiply(p_.energy_shares, covariance, weighted_);
    const T by_drift = dot<T>(drift, weighted_, square_) - dot<T>(p_.own_drift, weighted_, square_);
    const T made = 2 * by_drift + dot(source, p_.energy_shares, square_) - T(p_.made_at_rest);
    const T excess = made / (algebra_.trace(weighted_) + T(p_.least_energy)) - T(p_.most_gain);
    if (excess > 0) algebra_.add_to_diagonal(-excess / 2, drift);
  }

  const MatrixRollout<T>& p_;
  const int64_t first_, rows_, n_, square_, memory_at_, known_width_, mixed_width_, output_width_;
  Scratch<T> known_, summaries_, gates_, mixed_, outputs_, weighted_;
  SquareMatrices<T> algebra_;
  EddyTerms<T> eddies_;
};

}  // namespace statstoch::STATSTOCH_TARGET
