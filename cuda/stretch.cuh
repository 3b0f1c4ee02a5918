// Lorenz-96 in registers. Each thread holds a stretch of consecutive sites, and a member is some lanes of one
// warp, which pass their edges round by shuffles. So a step needs neither memory nor barriers.
#pragma once

#include "block.cuh"
#include "formulas/lorenz96.hpp"

namespace statstoch::gpu {

// Under `Ragged`, the last lanes hold one site fewer, which serves any length of ring.
template <int Count, bool IsRagged>
struct Shape {
  static constexpr int kSites = Count;
  static constexpr bool kRagged = IsRagged;

  static STATSTOCH_INLINE int lanes(int n) { return (n + kSites - 1) / kSites; }
  static STATSTOCH_INLINE int members(int n) { return kThreads / kWarp * (kWarp / lanes(n)); }
  static bool serves(int64_t n) { return n <= kWarp * kSites && lanes(int(n)) * (kSites - kRagged) <= n; }
};

// Calls run(shape) and returns true, if the ring is short enough for the registers.
template <class Run>
bool with_shape(int64_t n, Run run) {
  const auto attempt = [&](auto shape) { return shape.serves(n) && (run(shape), true); };
  return attempt(Shape<5, false>{}) || attempt(Shape<8, true>{}) || attempt(Shape<4, true>{});
}

template <class T, class Form>
struct Stretch {
  static constexpr int kSites = Form::kSites;
  using Values = T[kSites];

  // A thread that has no member of its own goes through the same motions, as it must join the shuffles.
  int member, first, left, right;
  bool is_short, idle;

  STATSTOCH_DEVICE explicit Stretch(int n) {
    const int lanes = Form::lanes(n), lane = threadIdx.x % kWarp, place = lane % lanes, base = lane - place;
    const int long_ones = n - lanes * (kSites - 1);
    idle = base + lanes > kWarp;
    member = threadIdx.x / kWarp * (kWarp / lanes) + (idle ? 0 : lane / lanes);
    first = place * (kSites - 1) + (place < long_ones ? place : long_ones);
    left = idle ? lane : base + (place ? place : lanes) - 1;
    right = idle ? lane : base + (place + 1 < lanes ? place + 1 : 0);
    is_short = Form::kRagged && place >= long_ones;
  }

  STATSTOCH_DEVICE bool holds(int i) const { return !Form::kRagged || i + 1 < kSites || !is_short; }

  STATSTOCH_DEVICE void read(const T* ring, Values& values) const {
    STATSTOCH_UNROLL
    for (int i = 0; i < kSites; ++i) values[i] = holds(i) ? ring[first + i] : T(0);
  }

  STATSTOCH_DEVICE void write(const Values& values, T* ring) const {
    STATSTOCH_UNROLL
    for (int i = 0; i < kSites; ++i) {
      if (holds(i)) ring[first + i] = values[i];
    }
  }

  // The values with two sites on either side, of which `Before` and `After` are fetched.
  template <int Before, int After>
  STATSTOCH_DEVICE void widen(const Values& own, T (&wide)[kSites + 4]) const {
    const bool cut = Form::kRagged && is_short;
    const auto from = [](T value, int lane) { return __shfl_sync(0xFFFFFFFFu, value, lane, kWarp); };
    STATSTOCH_UNROLL
    for (int i = 0; i < kSites; ++i) wide[i + 2] = own[i];
    wide[0] = Before > 1 ? from(cut ? own[kSites - 3] : own[kSites - 2], left) : T(0);
    wide[1] = from(cut ? own[kSites - 2] : own[kSites - 1], left);
    const T next = from(own[0], right), after_next = After > 1 ? from(own[1], right) : next;
    wide[kSites + 1] = cut ? next : own[kSites - 1];
    wide[kSites + 2] = cut ? after_next : next;
    wide[kSites + 3] = after_next;
  }

  template <class Coefficients>
  STATSTOCH_DEVICE void stage(const RungeKutta<T>& scheme, int stage, const Values& start,
                              const Values& argument, const Coefficients& held, Values& sums,
                              Values& next) const {
    T y[kSites + 4];
    widen<2, 1>(argument, y);
    STATSTOCH_UNROLL
    for (int i = 0; i < kSites; ++i)
      next[i] =
          lorenz96_stage(scheme, stage, start[i], {y[i], y[i + 1], y[i + 2], y[i + 3]}, held, i, sums[i]);
  }

  template <class Coefficients>
  STATSTOCH_DEVICE void step(const RungeKutta<T>& scheme, Coefficients& held, Values& u) const {
    Values argument, sums;
    held.fetch(*this, 0), held.fetch_last(*this);
    stage(scheme, 0, u, u, held, sums, argument);
    held.fetch(*this, 1);
    stage(scheme, 1, u, argument, held, sums, argument);
    stage(scheme, 2, u, argument, held, sums, argument);
    stage(scheme, 3, u, argument, held, sums, u);
    held.move(1);
  }
};

// A thread's forcing and damping. Constant ones are read once, so that their loop has no loads.
template <class T, class Form, bool Varying>
class HeldCoefficients {
  using Place = Stretch<T, Form>;
  using Values = typename Place::Values;

 public:
  STATSTOCH_DEVICE HeldCoefficients(const Integration<T>& problem, const Place& place, int64_t group)
      : table_(problem.coefficients + group * 2 * problem.sites),
        per_time_(problem.groups * 2 * problem.sites),
        sites_(int(problem.sites)) {
    if (!Varying) read(place, 0, now_);
  }

  // Those of `half` half steps into the present step, and those of its end.
  STATSTOCH_DEVICE void fetch(const Place& place, int half) {
    if (Varying) read(place, half, now_);
  }
  STATSTOCH_DEVICE void fetch_last(const Place& place) {
    if (Varying) read(place, 2, last_);
  }
  STATSTOCH_DEVICE void move(int64_t steps) {
    if (Varying) table_ += 3 * steps * per_time_;
  }

  STATSTOCH_DEVICE T forcing(int stage, int i) const {
    return Varying && stage == 3 ? last_[0][i] : now_[0][i];
  }
  STATSTOCH_DEVICE T damping(int stage, int i) const {
    return Varying && stage == 3 ? last_[1][i] : now_[1][i];
  }

 private:
  STATSTOCH_DEVICE void read(const Place& place, int half, Values (&values)[2]) const {
    const T* const forcing = table_ + half * per_time_;
    if (sites_ > 1) return place.read(forcing, values[0]), place.read(forcing + sites_, values[1]);
    STATSTOCH_UNROLL
    for (int i = 0; i < Form::kSites; ++i) values[0][i] = forcing[0], values[1][i] = forcing[1];
  }

  const T* table_;
  const int64_t per_time_;
  const int sites_;
  Values now_[2], last_[2] = {};
};

}  // namespace statstoch::gpu
