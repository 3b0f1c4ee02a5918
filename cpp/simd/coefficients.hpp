// Forcing and damping of one tile, in the forms that the steppers read.
#pragma once

#include "formulas/lorenz96.hpp"
#include "problems.hpp"
#include "simd/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// One RK4 step at site j depends on sites j - 8 ... j + 4.
constexpr int kLeftHalo = 8, kRightHalo = 4;

template <class T>
int64_t ring_room(int64_t n) {
  return kLeftHalo + tile_room<T>(n) + kRightHalo;
}

// Reads forcing and damping at one time into out[0 ... sites) and out[stride ... stride + sites).
template <class T>
void read_coefficients(const Integration<T>& problem, int64_t time, int64_t row, int64_t sites,
                       Vector<T>* out, int64_t stride) {
  constexpr int lanes = Vector<T>::lanes;
  const bool shared = group_of(problem, row) == group_of(problem, row + lanes - 1);
  for (int lane = 0; lane < (shared ? 1 : lanes); ++lane) {
    const int64_t group = group_of(problem, row + lane);
    for (int kind = 0; kind < 2; ++kind) {
      Vector<T>* const target = out + kind * stride;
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

  STATSTOCH_INLINE View at(int64_t row, int64_t) {
    if (row_ < 0 || (row != row_ && problem_.groups > 1))
      read_coefficients(problem_, 0, row, 1, view_.values, 1);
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
  struct View {
    const Vector<T>* rings[3];
    int64_t stride;
    STATSTOCH_INLINE Vector<T> forcing(int stage, int64_t j) const { return rings[stage_time(stage)][j]; }
    STATSTOCH_INLINE Vector<T> damping(int stage, int64_t j) const {
      return rings[stage_time(stage)][stride + j];
    }
  };

  explicit VaryingCoefficients(const Integration<T>& problem)
      : problem_(problem), stride_(ring_room<T>(problem.n)), rings_(least(problem.times, 3) * 2 * stride_) {}

  View at(int64_t row, int64_t step) {
    if (problem_.groups == 1) row = 0;
    View view{{}, stride_};
    for (int half = 0; half < 3; ++half) {
      const int64_t time = time_of(problem_, step, half), slot = time % 3;
      Vector<T>* const ring = rings_ + (slot * 2 * stride_ + kLeftHalo);
      if (time_[slot] != time || row_[slot] != row) {
        read_coefficients(problem_, time, row, problem_.n, ring, stride_);
        wrap_ring<kLeftHalo, kRightHalo>(ring, problem_.n);
        wrap_ring<kLeftHalo, kRightHalo>(ring + stride_, problem_.n);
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
  Buffer<Vector<T>> rings_;
  int64_t time_[3] = {-1, -1, -1}, row_[3] = {};
};

}  // namespace statstoch::STATSTOCH_TARGET
