// Forcing and damping of one tile, in the forms that the steppers read.
#pragma once

#include "formulas/lorenz96.hpp"
#include "problems.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Reads forcing and damping at one time into out[0 ... sites) and out[sites ... 2 sites).
template <class T>
void read_coefficients(const Integration<T>& problem, int64_t time, int64_t row, int64_t sites,
                       Vector<T>* out) {
  constexpr int lanes = Vector<T>::lanes;
  const bool shared = group_of(problem, row) == group_of(problem, row + lanes - 1);
  for (int lane = 0; lane < (shared ? 1 : lanes); ++lane) {
    const int64_t group = group_of(problem, row + lane);
    for (int kind = 0; kind < 2; ++kind) {
      Vector<T>* const target = out + kind * sites;
      if (shared) {
        for (int64_t j = 0; j < sites; ++j) target[j] = Vector<T>(coefficient(problem, time, group, kind, j));
      } else {
        T* const cells = reinterpret_cast<T*>(target) + lane;
        for (int64_t j = 0; j < sites; ++j) cells[j * lanes] = coefficient(problem, time, group, kind, j);
      }
    }
  }
}

// The same at all sites and times, so two registers hold them.
template <class T, bool Unit>
class ConstantCoefficients {
 public:
  // Whether this kind of problem is common enough for code with constant bounds.
  static constexpr bool usual = Unit;

  struct View {
    Vector<T> values[2];
    STATSTOCH_INLINE Vector<T> forcing(int, int64_t) const { return values[0]; }
    STATSTOCH_INLINE auto damping(int, int64_t) const {
      if constexpr (Unit) {
        return UnitDamping{};
      } else {
        return values[1];
      }
    }
  };

  explicit ConstantCoefficients(const Integration<T>& problem) : problem_(problem) {}

  STATSTOCH_INLINE const View& at(int64_t row, int64_t) {
    if (row_ < 0 || (row != row_ && problem_.groups > 1))
      read_coefficients(problem_, 0, row, 1, view_.values);
    row_ = row;
    return view_;
  }

 private:
  const Integration<T>& problem_;
  int64_t row_ = -1;
  View view_{};
};

// Any other dependence: rings for the three times of a step, refilled only when their contents change.
template <class T>
class VaryingCoefficients {
 public:
  static constexpr bool usual = false;

  struct View {
    const Vector<T>* rings[3];
    int64_t stride;
    STATSTOCH_INLINE Vector<T> forcing(int stage, int64_t j) const { return rings[stage_time(stage)][j]; }
    STATSTOCH_INLINE Vector<T> damping(int stage, int64_t j) const {
      return rings[stage_time(stage)][stride + j];
    }
  };

  // `read` fills rings of `length` vectors, as read_coefficients does for a tile.
  using Read = void (*)(const Integration<T>&, int64_t, int64_t, int64_t, Vector<T>*);
  VaryingCoefficients(const Integration<T>& problem, int64_t length, Read read)
      : problem_(problem), stride_(length), read_(read), rings_(least(problem.times, 3) * 2 * length) {}
  explicit VaryingCoefficients(const Integration<T>& problem)
      : VaryingCoefficients(problem, problem.n, read_coefficients<T>) {}

  View at(int64_t row, int64_t step) {
    if (problem_.groups == 1) row = 0;
    View view{{}, stride_};
    for (int half = 0; half < 3; ++half) {
      const int64_t time = time_of(problem_, step, half), slot = time % 3;
      Vector<T>* const ring = rings_ + slot * 2 * stride_;
      if (time_[slot] != time || row_[slot] != row) {
        read_(problem_, time, row, stride_, ring);
        time_[slot] = time;
        row_[slot] = row;
      }
      view.rings[half] = ring;
    }
    return view;
  }

 private:
  const Integration<T>& problem_;
  int64_t stride_;
  Read read_;
  Buffer<Vector<T>> rings_;
  int64_t time_[3] = {-1, -1, -1}, row_[3] = {};
};

}  // namespace statstoch::STATSTOCH_TARGET
