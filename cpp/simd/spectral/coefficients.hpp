// The forcing and the damping of a spectral system, or a change of them, in the modes.
#pragma once

#include "formulas/layout.hpp"
#include "formulas/runge_kutta.hpp"
#include "simd/spectral/grid.hpp"

namespace statstoch::STATSTOCH_TARGET {

// A call's table, with each forcing transformed once for all blocks. A row is one time of one group.
template <class T>
struct ModalTable {
  __attribute__((noinline)) ModalTable(const Integration<T>& problem, const SpectralPlan<T>& own_plan,
                                       const T* table)
      : plan(own_plan), by_site(table), forcing(table ? problem.times * problem.groups * plan.modes : 0) {
    constexpr int lanes = Vector<T>::lanes;
    const int64_t rows = table ? problem.times * problem.groups : 0, sites = problem.sites;
    const int64_t blocks = divide_up(rows, lanes);
    if (!blocks) return;
    const Chunks chunks(blocks, 1, 16);
    in_parallel(chunks.count, problem.system.operations / 8.0 * rows, [&](int64_t chunk) {
      Plane<T> plane(plan);
      Buffer<Complex<Vector<T>>> modes(plan.modes);
      for (int64_t block = chunks.begin(chunk); block < chunks.end(chunk); ++block) {
        const LaneRows<T> own(block * lanes, rows - block * lanes);
        const auto read = own.reader(table, 2 * sites);
        plane.from_sites(plan.from_field, 1, [&](int64_t site) { return read(sites > 1 ? site : 0); }, modes);
        for (int lane = 0; lane < own.count; ++lane) {
          for (int64_t k = 0; k < plan.modes; ++k)
            forcing[own.row[lane] * plan.modes + k] = {modes[k].re.raw[lane], modes[k].im.raw[lane]};
        }
      }
    });
  }

  const SpectralPlan<T>& plan;
  // Null stands for zeros.
  const T* const by_site;
  Buffer<Complex<T>> forcing;
};

// Those of a block's members, at the three times of a step.
template <class T>
class ModalCoefficients {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  ModalCoefficients(const Integration<T>& problem, const ModalTable<T>& table)
      : problem_(problem),
        table_(table),
        modes_(table.plan.modes),
        forcing_(least(problem.times, 3) * modes_) {
    forcing_.clear();
  }

  __attribute__((noinline)) void move_to(const LaneRows<T>& rows, int64_t step) {
    LaneRows<T> groups = rows;
    for (int64_t& row : groups.row) row = group_of(problem_, row);
    const int64_t time = time_of(problem_, step, 0), sites = problem_.sites;
    if (!table_.by_site || (time == time_ && memcmp(groups.row, groups_, sizeof groups_) == 0)) return;
    time_ = time;
    memcpy(groups_, groups.row, sizeof groups_);
    for (int half = 0; half < least(problem_.times, 3); ++half) {
      const int64_t first = (time + half) * problem_.groups;
      damping_[half] = groups.reader(table_.by_site + first * 2 * sites, 2 * sites)(sites);
      const Complex<T>* const source = table_.forcing + first * modes_;
      C* const target = forcing_ + half * modes_;
      // Groups ascend along the lanes.
      if (groups_[0] == groups_[V::lanes - 1]) {
        const Complex<T>* const shared = source + groups_[0] * modes_;
        for (int64_t k = 0; k < modes_; ++k) target[k] = {V(shared[k].re), V(shared[k].im)};
      } else {
        const auto read = groups.reader(reinterpret_cast<const T*>(source), 2 * modes_);
        for (int64_t k = 0; k < modes_; ++k) target[k] = {read(2 * k), read(2 * k + 1)};
      }
    }
  }

  const C* forcing(int stage) const { return forcing_ + time_of(problem_, 0, stage_time(stage)) * modes_; }
  V damping(int stage) const { return damping_[time_of(problem_, 0, stage_time(stage))]; }

 private:
  const Integration<T>& problem_;
  const ModalTable<T>& table_;
  const int64_t modes_;
  Buffer<C> forcing_;
  V damping_[3] = {};
  int64_t time_ = -1, groups_[V::lanes] = {};
};

}  // namespace statstoch::STATSTOCH_TARGET
