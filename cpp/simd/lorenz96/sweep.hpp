// Several stencil stages in one sweep round a ring, so that the values between them stay in registers.
#pragma once

#include "simd/lanes/tile.hpp"
#include "simd/lanes/window.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A place on the ring. Near the seam `step` is a constant, and so is the choice of side.
template <bool Ascending>
struct Site {
  int64_t n, base, step, turn;

  // The index of the site that lies `ahead` further along the sweep.
  STATSTOCH_INLINE int64_t index(int ahead = 0) const {
    int64_t place = base + step + ahead + (step + ahead < 0 ? turn : 0);
    // On the shortest rings, a look behind may go round twice.
    if (ahead < 0 && step + ahead < -4 && place < 0) place += turn;
    return Ascending ? place : n - 1 - place;
  }
};

// What a sweep that stops short of the last stage leaves for the next one, at each site.
template <class V>
struct Relay {
  V value, sum;
};

// A stage reads the results of the one before from two sites behind to one ahead, and passes on a running
// sum. It starts two sites after that one, and ends on that one's first three results, which are kept. So
// nothing is computed twice and the ring needs no halo. It also trails by one site more than it must, which
// makes the stages of an iteration independent and hides their latency.
//
// A Rule has `stages`, `ascending`, the ring `input` and `stage(stage, site, window, sum)`, which may read
// other rings up to `reach` <= 2 sites away. It stores its own results, and its last stage may overwrite the
// input.
template <class V, class Rule, int First, int Last, int Sites>
class Sweep {
  using Place = Site<Rule::ascending>;
  static constexpr int kStages = Last - First + 1, kLag = 2, kDelay = 2 + kLag;
  static constexpr int kDrain = (kStages - 1) * kDelay, kFill = kDrain > 4 ? kDrain : 4;
  // With this start and lead, no stage looks across the seam in the main loop.
  static constexpr int kStart = -2, kLead = kStages == 2 ? kFill + Rule::reach : kFill;

  // Four iterations bring the windows back to the registers that they started in. Short iterations gain from
  // more, where the length is known.
  static constexpr int unrolling() {
    int count = Sites && kStages <= 2 ? 17 : 4;
    while (count > 4 && (Sites - kLead) % count) --count;
    return count;
  }

 public:
  // n is at least kFill.
  static STATSTOCH_INLINE void run(const Rule& rule, int64_t n, Relay<V>* relay) {
    Sweep sweep(rule, n, relay);
    STATSTOCH_UNROLL
    for (int i = 0; i < 3; ++i) sweep.window_[0][i + 1] = sweep.input(Place{n, 0, kStart, n}.index(i - 2));
    STATSTOCH_UNROLL
    for (int i = 0; i < kFill; ++i) sweep.iterate(0, i, n, i, -1);
    STATSTOCH_UNROLL
    for (int i = kFill; i < kLead; ++i) {
      if (i < n) sweep.iterate(0, i, n, kFill, -1);
    }
    constexpr int count = unrolling();
    const int64_t rest = most(0, n - kLead) % count;
    for (int64_t j = kLead; j < n - rest; j += count) {
      _Pragma("GCC unroll 17") for (int i = 0; i < count; ++i) sweep.iterate(j, i, 0, kFill, -1);
    }
    _Pragma("GCC unroll 1") for (int64_t j = 0; j < rest; ++j) sweep.iterate(n - rest + j, 0, 0, kFill, -1);
    STATSTOCH_UNROLL
    for (int i = 0; i < kDrain; ++i) sweep.iterate(0, i, n, kFill, i);
  }

 private:
  STATSTOCH_INLINE Sweep(const Rule& rule, int64_t n, Relay<V>* relay) : rule_(rule), n_(n), relay_(relay) {}

  STATSTOCH_INLINE V input(int64_t index) const { return First ? relay_[index].value : rule_.input[index]; }

  STATSTOCH_INLINE void push(int stage, V value, V sum) {
    slide_in(window_[stage], value);
    slide_in(sums_[stage], sum);
  }

  // Iteration base + step. `filled` counts those since the start, and `drained` those since the input's end.
  STATSTOCH_INLINE void iterate(int64_t base, int step, int64_t turn, int filled, int drained) {
    STATSTOCH_UNROLL
    for (int stage = kStages - 1; stage >= 0; --stage) {
      const int done = filled - stage * kDelay, beyond = drained - stage * kDelay;
      const bool feeds = stage + 1 < kStages;
      if (feeds && beyond >= 0 && beyond < 3)
        push(stage + 1, kept_[stage][beyond].value, kept_[stage][beyond].sum);
      if (done < 0 || beyond >= 0) continue;
      const Place site{n_, base, kStart + step - stage * kLag, turn};
      if (stage == 0) push(0, input(site.index(1)), V{});
      V sum = First && stage == 0 ? relay_[site.index()].sum : sums_[stage][0];
      const V next = rule_.stage(First + stage, site, window_[stage], sum);
      if (feeds) {
        push(stage + 1, next, sum);
        if (done < 3) kept_[stage][done].value = next, kept_[stage][done].sum = sum;
      } else if (Last + 1 < Rule::stages) {
        relay_[site.index()].value = next, relay_[site.index()].sum = sum;
      }
    }
  }

  const Rule& rule_;
  const int64_t n_;
  Relay<V>* const relay_;
  V window_[kStages][4] = {}, sums_[kStages][2] = {};
  Relay<V> kept_[kStages][3] = {};
};

// Two sweeps serve rings too short to fill one. With sixteen registers they are also faster, as long as the
// relay stays in the first cache.
constexpr bool sweeps_twice(int64_t n) { return n < 12 || (kVectorRegisters < 32 && n <= 256); }

// How a ring is swept. Sites is its length if that is a constant, or else 0.
template <bool Twice, int Sites>
struct SweepShape {
  int64_t given;
  STATSTOCH_INLINE int64_t n() const { return Sites ? Sites : given; }
};

// Calls run(shape). Only the `Usual` kinds of problem get code for the usual length, which bounds the build.
template <bool Usual, class Run>
STATSTOCH_INLINE void with_sweep(int64_t n, Run run) {
  if constexpr (Usual) {
    if (n == kUsualSites) return run(SweepShape<sweeps_twice(kUsualSites), kUsualSites>{n});
  }
  sweeps_twice(n) ? run(SweepShape<true, 0>{n}) : run(SweepShape<false, 0>{n});
}

template <bool Twice, int Sites, class Rule, class V>
STATSTOCH_INLINE void sweep_stages(SweepShape<Twice, Sites> shape, const Rule& rule, Relay<V>* relay) {
  if constexpr (Twice) {
    Sweep<V, Rule, 0, 1, Sites>::run(rule, shape.n(), relay);
    Sweep<V, Rule, 2, Rule::stages - 1, Sites>::run(rule, shape.n(), relay);
  } else {
    Sweep<V, Rule, 0, Rule::stages - 1, Sites>::run(rule, shape.n(), relay);
  }
}

}  // namespace statstoch::STATSTOCH_TARGET
