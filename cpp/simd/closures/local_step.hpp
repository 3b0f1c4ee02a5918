// One step of the local closure's equations, with its matrices kept as bands, so that the work grows as n^2.
// statstoch/surrogate/local/equations.py has the same step in torch, and names the parts.
#pragma once

#include "formulas/lorenz96.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class LocalEntry {
  using V = Vector<T>;
  static constexpr int kMeanReach = 4, kPatchReach = 3, kRowReach = 7, kAverageReach = 5, kDampingReach = 5,
                       kNoiseReach = 3, kBands = 2 * kDampingReach + 1, kNoiseBands = 2 * kNoiseReach + 1,
                       kOutputs = kBands + kNoiseBands + 1, kInputs = 48;
  static_assert(kInputs == kLocalInputs && kOutputs == kLocalOutputs);
  static constexpr T kLeastVariance = 1e-12;

 public:
  LocalEntry(const LocalStep<T>& problem, int64_t entry)
      : p_(problem),
        entry_(entry),
        n_(int(problem.n)),
        ring_{n_},
        columns_(divide_up(n_, V::lanes)),
        matrices_(3 * n_ * columns_),
        bands_(n_ * kBands),
        noise_(n_ * kNoiseBands),
        source_(n_ * kNoiseBands),
        rings_(kRings * n_) {
    matrices_.clear();
    memcpy(ring(kMean), p_.mean + entry * n_, n_ * sizeof(T));
    for (int i = 0; i < n_; ++i)
      memcpy(&cell(0, i, 0), p_.covariance + (entry * n_ + i) * n_, n_ * sizeof(T));
  }

  void step() {
    find_scales();
    close();
    half_step();
    add_jacobian();
    add_source();
    propagate();
    for (int i = 0; i < n_; ++i) {
      for (int j = 0; j < i; ++j) {
        const T upper = cell(0, j, i);
        cell(0, j, i) = cell(0, i, j), cell(0, i, j) = upper;
      }
    }
    propagate();
    add_source();
    half_step();
    if (p_.ceiling) hold_within_ceiling();
    memcpy(p_.next_mean + entry_ * n_, ring(kMean), n_ * sizeof(T));
    for (int i = 0; i < n_; ++i)
      memcpy(p_.next_covariance + (entry_ * n_ + i) * n_, &cell(0, i, 0), n_ * sizeof(T));
  }

  void observe() {
    find_scales();
    T* input = p_.inputs + entry_ * n_ * kInputs;
    T* const by_lag = p_.variances + entry_ * 2 * n_ + n_;
    memset(by_lag, 0, n_ * sizeof(T));
    for (int j = 0; j < n_; ++j) {
      const T spread = ring(kSpread)[j], size = ring(kSize)[j], per_spread = 1 / spread, per_size = 1 / size;
      for (int a = -kMeanReach; a <= kMeanReach; ++a) *input++ = ring(kMean)[ring_.wrap(j + a)] * per_size;
      for (int a = -kPatchReach; a <= kPatchReach; ++a) {
        for (int b = a; b <= kPatchReach; ++b) *input++ = near(j, a, b) * per_spread;
      }
      for (int b = -kRowReach; b <= kRowReach; ++b) {
        if (b < -kPatchReach || b > kPatchReach) *input++ = near(j, 0, b) * per_spread;
      }
      *input++ = spread * per_size * per_size;
      *input++ = p_.next_damping[entry_ * n_ + j] * per_size;
      *input++ = T(p_.dt) * size;
      const T* const row = &cell(0, j, 0);
      by_lag[j - n_] = row[j];
      for (int i = j; i < n_; ++i) by_lag[i - j] += row[i];
      for (int i = 0; i < j; ++i) by_lag[n_ + i - j] += row[i];
    }
  }

 private:
  enum Rings { kMean, kSpread, kSize, kFirst, kSecond, kSums, kPush, kRings };

  T* ring(Rings which) const { return rings_ + which * n_; }
  V* row(int matrix, int i) const { return matrices_ + (int64_t(matrix) * n_ + i) * columns_; }
  T& cell(int matrix, int i, int j) const { return reinterpret_cast<T*>(row(matrix, i))[j]; }
  T& near(int j, int a, int b) const { return cell(0, ring_.wrap(j + a), ring_.wrap(j + b)); }
  T field(int kind, int j) const { return p_.fields[(entry_ * 2 + kind) * n_ + j]; }

  T average(const T* values, int j) const {
    T sum = (kAverageReach + 1) * values[j];
    for (int a = 1; a <= kAverageReach; ++a)
      sum += (kAverageReach + 1 - a) * (values[ring_.wrap(j + a)] + values[ring_.wrap(j - a)]);
    return sum / ((kAverageReach + 1) * (kAverageReach + 1));
  }

  void find_scales() {
    for (int j = 0; j < n_; ++j)
      ring(kFirst)[j] = cell(0, j, j), ring(kSecond)[j] = ring(kMean)[j] * ring(kMean)[j];
    for (int j = 0; j < n_; ++j) {
      ring(kSpread)[j] = average(ring(kFirst), j) + kLeastVariance;
      ring(kSize)[j] = square_root(ring(kSpread)[j] + average(ring(kSecond), j));
    }
  }

  // Fills the bands with -D, and the source with the upper bands of N.
  void close() {
    T *const gain = ring(kFirst), *const flow = ring(kSecond);
    const T* const spread = ring(kSpread);
    for (int j = 0; j < n_; ++j) {
      const T* const outputs = p_.outputs + (entry_ * n_ + j) * kOutputs;
      const T rate = spread[j] / ring(kSize)[j], amplitude = spread[j] / square_root(ring(kSize)[j]);
      T sum = 0;
      for (int b = 0; b < kBands; ++b)
        sum += (bands_[j * kBands + b] = -rate * outputs[b]) * near(j, 0, b - kDampingReach);
      for (int b = 0; b < kNoiseBands; ++b) {
        const T value = noise_[j * kNoiseBands + b] = amplitude * outputs[kBands + b];
        sum += value * value / 2;
      }
      gain[j] = sum, flow[j] = outputs[kOutputs - 1] * rate * spread[ring_.wrap(j - 1)];
    }
    for (int j = 0; j < n_; ++j) gain[j] = (gain[j] + flow[j] - flow[ring_.wrap(j + 1)]) / spread[j];
    for (int j = 0; j < n_; ++j) {
      bands_[j * kBands + kDampingReach] -= average(gain, j);
      for (int lag = 0; lag < kNoiseBands; ++lag) {
        const T *const own = noise_ + j * kNoiseBands, *const other =
                                                           noise_ + ring_.wrap(j + lag) * kNoiseBands;
        T sum = 0;
        for (int b = lag; b < kNoiseBands; ++b) sum += own[b] * other[b - lag];
        source_[j * kNoiseBands + lag] = sum * T(p_.dt / 2);
      }
    }
  }

  void half_step() {
    const RungeKutta<T> scheme(p_.dt / 2);
    T* const mean = ring(kMean);
    T* const arguments[5] = {mean, ring(kFirst), ring(kSecond), ring(kFirst), mean};
    for (int j = 0; j < n_; ++j) ring(kPush)[j] = field(0, j) + near(j, 1, -1) - near(j, -2, -1);
    for (int stage = 0; stage < 4; ++stage) {
      const T* const y = arguments[stage];
      for (int j = 0; j < n_; ++j) {
        const T slope = ring_.advection(j, [=](int i) { return y[i]; }, ring(kPush)[j] - field(1, j) * y[j]);
        arguments[stage + 1][j] = scheme.advance(stage, mean[j], slope, ring(kSums)[j]);
      }
    }
  }

  void add_jacobian() {
    const auto mean = [&](int j) { return ring(kMean)[ring_.wrap(j)]; };
    for (int j = 0; j < n_; ++j) {
      T* const centre = bands_ + j * kBands + kDampingReach;
      centre[1] += mean(j - 1), centre[-2] -= mean(j - 1), centre[-1] += mean(j + 1) - mean(j - 2);
      centre[0] -= field(1, j);
    }
  }

  void add_source() {
    for (int j = 0; j < n_; ++j) {
      cell(0, j, j) += source_[j * kNoiseBands];
      for (int lag = 1; lag < kNoiseBands; ++lag)
        near(j, 0, lag) += source_[j * kNoiseBands + lag], near(j, lag, 0) += source_[j * kNoiseBands + lag];
    }
  }

  // Multiplies matrix 0 by G from the left, by Horner's rule.
  __attribute__((noinline)) void propagate() {
    constexpr int inputs[4] = {0, 1, 2, 1}, outputs[4] = {1, 2, 1, 0};
    for (int pass = 0; pass < 4; ++pass) {
      const T step = T(p_.dt / (4 - pass));
      for (int i = 0; i < n_; ++i) {
        V weights[kBands];
        const V* rows[kBands];
        STATSTOCH_UNROLL
        for (int b = 0; b < kBands; ++b)
          weights[b] = V(step * bands_[i * kBands + b]),
          rows[b] = row(inputs[pass], ring_.wrap(i + b - kDampingReach));
        const V* const start = row(0, i);
        V* const target = row(outputs[pass], i);
        for (int64_t column = 0, columns = columns_; column < columns; ++column) {
          V sums[2] = {start[column], V(T(0))};
          STATSTOCH_UNROLL
          for (int b = 0; b < kBands; ++b)
            sums[b % 2] = multiply_add(weights[b], rows[b][column], sums[b % 2]);
          target[column] = sums[0] + sums[1];
        }
      }
    }
  }

  void hold_within_ceiling() {
    T energy = 0;
    for (int j = 0; j < n_; ++j) energy += ring(kMean)[j] * ring(kMean)[j] + cell(0, j, j);
    const T share = p_.ceiling[entry_] * n_ / energy;
    if (!(share < 1)) return;
    for (int j = 0; j < n_; ++j) ring(kMean)[j] *= square_root(share);
    for (int64_t i = 0; i < n_ * columns_; ++i) matrices_[i] = matrices_[i] * V(share);
  }

  const LocalStep<T>& p_;
  const int64_t entry_;
  const int n_;
  const Ring ring_;
  const int64_t columns_;
  Buffer<V> matrices_;
  Buffer<T> bands_, noise_, source_, rings_;
};

template <class T>
void step_local(const LocalStep<T>& problem) {
  in_parallel(problem.batch, 20.0 * problem.batch * problem.n * problem.n, [&](int64_t index) {
    LocalEntry<T> entry(problem, index);
    if (problem.outputs) entry.step();
    entry.observe();
  });
}

}  // namespace statstoch::STATSTOCH_TARGET
