// RK4 and additive noise on the blocks of any field.
#pragma once

#include "formulas/runge_kutta.hpp"
#include "simd/lanes/noise.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Which rows of an array a block holds. Members past `count` repeat the last, so that they stay finite.
struct Rows {
  int64_t first, count, stride = 1;
  int64_t of(int64_t member) const { return first + least(member, count - 1) * stride; }
};

template <class Field, class T>
void load_block(const Field& field, const T* array, Rows rows, int64_t n, Vector<T>* block) {
  T* const cells = reinterpret_cast<T*>(block);
  if (!Field::kTiles) memset(cells, 0, field.size * sizeof(Vector<T>));
  for (int64_t member = 0; member < field.members; ++member) {
    const T* const row = array + rows.of(member) * n;
    for (int64_t i = 0; i < n; ++i) cells[field.cell(member, i)] = row[i];
  }
}

template <class Field, class T>
void store_block(const Field& field, const Vector<T>* block, Rows rows, int64_t n, T* array) {
  const T* const cells = reinterpret_cast<const T*>(block);
  for (int64_t member = 0; member < rows.count; ++member) {
    T* const row = array + rows.of(member) * n;
    for (int64_t i = 0; i < n; ++i) row[i] = cells[field.cell(member, i)];
  }
}

// A block's forcing and damping at the three times of a step, refilled only when they change.
template <class T, class Field>
class BlockCoefficients {
  using V = Vector<T>;

 public:
  BlockCoefficients(const Integration<T>& problem, const Field& field, const T* table)
      : problem_(problem), field_(field), values_(least(problem.times, 3) * 2 * field.forced) {
    problem_.coefficients = table;
    values_.clear();
  }

  void move_to(Rows rows, int64_t step) {
    if (problem_.groups == 1) rows = {0, 1};
    const int64_t time = time_of(problem_, step, 0);
    if (!problem_.coefficients || (time == time_ && rows.first == row_)) return;
    time_ = time, row_ = rows.first;
    for (int ring = 0; ring < 2 * least(problem_.times, 3); ++ring)
      fill(rows, time + ring / 2, ring % 2, ring);
  }

  // The forcing, which the damping follows.
  const V* at(int stage) const {
    return values_ + time_of(problem_, 0, stage_time(stage)) * 2 * field_.forced;
  }

 private:
  void fill(Rows rows, int64_t time, int kind, int ring) {
    V* const target = values_ + ring * field_.forced;
    const int64_t group = group_of(problem_, rows.first);
    if (group == group_of(problem_, rows.of(field_.members)) && (Field::kTiles || problem_.sites == 1)) {
      constexpr int tiles = Field::kTiles ? Field::kTiles : 1;
      for (int64_t i = 0; i < field_.forced; ++i)
        target[i] = V(coefficient(problem_, time, group, kind, i / tiles));
      return;
    }
    for (int64_t member = 0; member < field_.members; ++member) {
      const int64_t own = group_of(problem_, rows.of(member));
      for (int64_t j = 0; j < problem_.forced; ++j)
        reinterpret_cast<T*>(target)[field_.cell(member, j)] = coefficient(problem_, time, own, kind, j);
    }
  }

  Integration<T> problem_;
  const Field& field_;
  Buffer<V> values_;
  int64_t time_ = -1, row_ = -1;
};

template <class T, class Field>
class FieldStep {
  using V = Vector<T>;

 public:
  // `rows` is how many there are to fill the lanes with.
  FieldStep(const Integration<T>& problem, int64_t rows)
      : field(problem, rows),
        coefficients(problem, field, problem.coefficients),
        sums(field.size),
        spare(2 * field.size),
        problem_(problem),
        normals_(kTilesPerDraw * 2 * divide_up(problem.system.sources, 2)),
        amplitudes_(count_amplitudes(problem)),
        noisy_starts_(problem.system.sources ? 2 * field.size : 0) {
    const Definition<T>& system = problem.system;
    for (int64_t i = 0; i < problem.n * system.sources; ++i) {
      if (system.noise[i] != 0)
        amplitudes_[amplitude_count_++] = {i / system.sources, i % system.sources,
                                           T(sqrt(problem.dt)) * system.noise[i]};
    }
  }

  // `to` may be `from`.
  void step(const V* from, V* to, Rows rows, int64_t step) {
    begin_step(from, rows, step);
    V *const first = spare, *const second = first + field.size;
    if (!amplitude_count_ && two_stages<0>(from, from, first, second) &&
        two_stages<2>(from, second, first, to))
      return;
    stage<0>(early_start_, from, first), stage<1>(early_start_, first, second);
    stage<2>(late_start_, second, first), finish(first, to);
  }

  // The arguments of stages 1 to 3, into consecutive blocks.
  void find_arguments(const V* from, V* arguments, Rows rows, int64_t step) {
    begin_step(from, rows, step);
    const int64_t size = field.size;
    stage<0>(early_start_, from, arguments), stage<1>(early_start_, arguments, arguments + size);
    stage<2>(late_start_, arguments + size, arguments + 2 * size);
  }

  // The last stage of the step that was begun.
  void finish(const V* argument, V* to) { stage<3>(late_start_, argument, to); }

  const Field field;
  BlockCoefficients<T, Field> coefficients;
  // Free between steps.
  Buffer<V> sums, spare;

 private:
  // The series of several tiles run side by side, which hides their latency.
  static constexpr int kTilesPerDraw = 4;

  struct Amplitude {
    int64_t variable, source;
    T size;
  };

  static int64_t count_amplitudes(const Integration<T>& problem) {
    int64_t count = 0;
    for (int64_t i = 0; i < problem.n * problem.system.sources; ++i) count += problem.system.noise[i] != 0;
    return count;
  }

  void begin_step(const V* from, Rows rows, int64_t step) {
    coefficients.move_to(rows, step);
    early_start_ = late_start_ = from;
    if (!amplitude_count_) return;
    const int64_t size = field.size;
    V *const early = noisy_starts_, *const late = early + size;
    memcpy(late, from, size * sizeof(V));
    add_noise(late, rows, step);
    for (int64_t i = 0; i < size; ++i) early[i] = scale_add(T(noise_share(0)), late[i] - from[i], from[i]);
    early_start_ = early, late_start_ = late;
  }

  void add_noise(V* u, Rows rows, int64_t step) {
    const Definition<T>& system = problem_.system;
    constexpr int together = Field::kTiles < kTilesPerDraw ? 1 : kTilesPerDraw;
    const int64_t modes = divide_up(system.sources, 2);
    for (int tile = 0; tile < Field::kTiles; tile += together) {
      draw_normals<together, T>(system.seed, system.entry, system.first_row + rows.first + tile * V::lanes,
                                system.first_step + step, modes, normals_, [](int) {});
      for (const Amplitude* next = amplitudes_; next < amplitudes_ + amplitude_count_; ++next) {
        const Amplitude amplitude = *next;
        V* const target = u + amplitude.variable * Field::kTiles + tile;
        const V* const normal = normals_ + amplitude.source;
        STATSTOCH_UNROLL
        for (int i = 0; i < together; ++i)
          target[i] = scale_add(amplitude.size, normal[i * 2 * modes], target[i]);
      }
    }
  }

  template <int First>
  __attribute__((noinline)) bool two_stages(const V* start, const V* y, V* between, V* next) const {
    const V* const forcing[2] = {coefficients.at(First), coefficients.at(First + 1)};
    const auto rest = [=, forced = field.forced](int stage, int64_t i, V value) STATSTOCH_INLINE_LAMBDA {
      return subtract_product(forcing[stage - First][i], forcing[stage - First][forced + i], value);
    };
    return field.template two_stages<First>(start, y, between, sums, next, rest);
  }

  template <int Stage>
  __attribute__((noinline)) void stage(const V* start, const V* y, V* next) const {
    const V *const forcing = coefficients.at(Stage), *const damping = forcing + field.forced;
    V* const totals = sums;
    field.slopes([=](int64_t i) STATSTOCH_INLINE_LAMBDA { return y[i]; },
                 [=](int64_t i, int64_t at)
                     STATSTOCH_INLINE_LAMBDA { return subtract_product(forcing[at], damping[at], y[i]); },
                 [=](int64_t i, V slope, const RungeKutta<V>& scheme) STATSTOCH_INLINE_LAMBDA {
                   next[i] = scheme.advance(Stage, start[i], slope, totals[i]);
                 });
  }

  const Integration<T>& problem_;
  Buffer<V> normals_;
  Buffer<Amplitude> amplitudes_;
  int64_t amplitude_count_ = 0;
  // What stages 0 and 1, and stages 2 and 3, start from; see noise_share.
  Buffer<V> noisy_starts_;
  const V *early_start_ = nullptr, *late_start_ = nullptr;
};

// The members that integrate_ensemble drives, as blocks of a field.
template <class T, class Field>
class FieldMembers {
  using V = Vector<T>;

 public:
  static int64_t rows_at_once(const Integration<T>& problem) {
    return Field::members_for(problem, problem.rows);
  }

  FieldMembers(const Integration<T>& problem, int64_t most_rows)
      : problem_(problem),
        stepper_(problem, problem.rows),
        field_(stepper_.field),
        blocks_(divide_up(most_rows, field_.members) * field_.size),
        tiles_(problem.moments.sums ? divide_up(most_rows, V::lanes) * tile_room<T>(problem.forced) : 0) {
    tiles_.clear();
  }

  void load(int64_t first, int64_t last) {
    first_ = first, last_ = last;
    each_block([&](V* block, Rows rows) { load_block(field_, problem_.start, rows, problem_.n, block); });
  }

  void advance(int64_t begin, int64_t end) {
    each_block([&](V* block, Rows rows) {
      for (int64_t step = begin; step < end; ++step) stepper_.step(block, block, rows, step);
    });
  }

  void store(T* array) {
    each_block([&](V* block, Rows rows) { store_block(field_, block, rows, problem_.n, array); });
  }

  // The forced variables, as tiles.
  const V* tiles() {
    const int64_t room = tile_room<T>(problem_.forced);
    each_block([&](const V* block, Rows rows) {
      for (int64_t member = 0; member < rows.count; member += Field::kTiles ? V::lanes : 1) {
        const int64_t row = rows.first + member - first_;
        V* const tile = tiles_ + row / V::lanes * room;
        for (int64_t j = 0; j < problem_.forced; ++j) {
          const T* const cell = reinterpret_cast<const T*>(block) + field_.cell(member, j);
          if (Field::kTiles) {
            tile[j] = V::load(cell);
          } else {
            reinterpret_cast<T*>(tile + j)[row % V::lanes] = *cell;
          }
        }
      }
    });
    return tiles_;
  }

 private:
  template <class Action>
  void each_block(Action action) {
    V* block = blocks_;
    for (int64_t row = first_; row < last_; row += field_.members, block += field_.size)
      action(block, Rows{row, least(field_.members, last_ - row)});
  }

  const Integration<T>& problem_;
  FieldStep<T, Field> stepper_;
  const Field& field_;
  Buffer<V> blocks_, tiles_;
  int64_t first_ = 0, last_ = 0;
};

}  // namespace statstoch::STATSTOCH_TARGET
