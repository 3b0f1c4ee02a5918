// Lorenz-96 RK4 in registers, with its statistics, and its adjoint.
#include "cotangents.cuh"
#include "stretch.cuh"

namespace statstoch::gpu {

// A block's members lie in shared memory at the samples, and go through the registers a round at a time
// between them.
template <class T, class Form, bool Varying>
struct RingForward {
  Window<T> window;
  Chunks chunks;
  int rounds;

  STATSTOCH_DEVICE void operator()() const {
    const Integration<T>& problem = window.problem;
    const int n = int(problem.n), per_round = Form::members(n);
    T *const roots = shared_array<T>(), *const staged = roots + 2 * n;
    const Stretch<T, Form> place(n);
    const BlockMoments<T> moments(problem, roots);
    const RungeKutta<T> scheme(problem.dt);

    STATSTOCH_NO_UNROLL
    for (int64_t row = chunks.begin(blockIdx.x); row < chunks.end(blockIdx.x); row += rounds * per_round) {
      const int rows = int(least(rounds * per_round, chunks.end(blockIdx.x) - row));
      // Only a run with sums has several rounds, and its members share their coefficients.
      HeldCoefficients<T, Form, Varying> held(problem, place, group_of(problem, row + place.member));
      const T* pivot = problem.moments.pivot;
      double* sums = window.partials +
                     (window.partials ? blockIdx.x * (window.intervals + 1) * problem.moments.width : 0);
      T* trace = problem.trace ? problem.trace + row * n : nullptr;
      copy_items(problem.start + row * n, staged, rows * n);
      __syncthreads();
      STATSTOCH_NO_UNROLL
      for (int64_t sample = 0; sample <= window.intervals; ++sample) {
        if (trace) copy_items(staged, trace, rows * n), trace += problem.rows * n;
        if (sums) moments.add({staged, rows, n, 1}, pivot, sums), pivot += n, sums += problem.moments.width;
        if (sample == window.intervals) break;
        __syncthreads();
        STATSTOCH_NO_UNROLL
        for (int first = 0; first < rows; first += per_round) {
          const bool active = !place.idle && first + place.member < rows;
          T* const ring = staged + (first + place.member) * n;
          T u[Form::kSites] = {};
          if (active) place.read(ring, u);
          STATSTOCH_NO_UNROLL
          for (int64_t left = window.every; left > 0; --left) place.step(scheme, held, u);
          held.move(-window.every);
          if (active) place.write(u, ring);
        }
        held.move(window.every);
        __syncthreads();
      }
      copy_items(staged, problem.end + row * n, rows * n);
      __syncthreads();
    }
  }
};

// The states of the whole call are recomputed into global scratch, where each thread's lie in a column of
// their own.
template <class T, class Form, bool Varying, bool WithCoefficients>
struct RingAdjoint {
  static constexpr int kSites = Form::kSites, kHistoryItems = kSites * kThreads;
  using Values = T[kSites];
  using Coefficients = HeldCoefficients<T, Form, Varying>;

  Reverse<T> reverse;

  STATSTOCH_DEVICE void operator()() const {
    const Integration<T>& problem = reverse.adjoint.forward;
    const Chunks& chunks = reverse.chunks;
    const int n = int(problem.n), per_round = Form::members(n);
    const Stretch<T, Form> place(n);
    const RungeKutta<T> scheme(problem.dt);
    T* const staged = shared_array<T>();

    STATSTOCH_NO_UNROLL
    for (int64_t row = chunks.begin(blockIdx.x); row < chunks.end(blockIdx.x); row += per_round) {
      const int rows = int(least(per_round, chunks.end(blockIdx.x) - row));
      const bool active = !place.idle && place.member < rows;
      const int64_t offset = (row + place.member) * n;
      Coefficients held(problem, place, group_of(problem, row + place.member));
      const GroupSums<T> group_sums(reverse, row);
      T* history = reverse.histories + blockIdx.x * problem.steps * kHistoryItems + threadIdx.x;
      Values u = {}, cotangent = {}, sums[2] = {};
      if (active) place.read(problem.start + offset, u);
      STATSTOCH_NO_UNROLL
      for (int64_t left = problem.steps; left > 0; --left, history += kHistoryItems) {
        STATSTOCH_UNROLL
        for (int i = 0; i < kSites; ++i) history[i * kThreads] = u[i];
        place.step(scheme, held, u);
      }

      int64_t time = Varying ? problem.times - 1 : 0;
      const auto flush = [&] {
        if (!WithCoefficients || !reverse.partials) return;
        T* const own = staged + place.member * 2 * n;
        if (active) place.write(sums[0], own), place.write(sums[1], own + n);
        group_sums.add({staged, rows, 2 * n, 1}, n, time);
        time -= Varying;
        STATSTOCH_UNROLL
        for (int i = 0; i < kSites; ++i) sums[0][i] = sums[1][i] = 0;
      };
      const auto add_sample = [&](const T* given) {
        if (active) place.read(given + offset, u);
        STATSTOCH_UNROLL
        for (int i = 0; i < kSites; ++i) cotangent[i] += active ? u[i] : T(0);
      };
      reverse.go_back(add_sample, [&](int steps) {
        STATSTOCH_NO_UNROLL
        for (; steps > 0; --steps) {
          history -= kHistoryItems, held.move(-1);
          step_back(place, scheme, held, history, cotangent, sums, flush);
        }
        if (!Varying) flush();
      });
      if (active) place.write(cotangent, reverse.adjoint.of_start + offset);
    }
  }

  template <class Flush>
  static STATSTOCH_DEVICE void step_back(const Stretch<T, Form>& place, const RungeKutta<T>& scheme,
                                         Coefficients& held, const T* history, Values& cotangent,
                                         Values (&sums)[2], Flush& flush) {
    Values arguments[4], totals, between;
    STATSTOCH_UNROLL
    for (int i = 0; i < kSites; ++i) arguments[0][i] = history[i * kThreads], between[i] = cotangent[i];
    STATSTOCH_UNROLL
    for (int stage = 0; stage < 3; ++stage) {
      if (stage < 2) held.fetch(place, stage);
      Values unused = {};
      place.stage(scheme, stage, arguments[0], arguments[stage], held, unused, arguments[stage + 1]);
    }
    STATSTOCH_UNROLL
    for (int stage = 3; stage >= 0; --stage) {
      if (stage != 1) held.fetch(place, stage_time(stage));
      T y[kSites + 4], v[kSites + 4];
      place.template widen<2, 2>(arguments[stage], y), place.template widen<1, 2>(between, v);
      STATSTOCH_UNROLL
      for (int i = 0; i < kSites; ++i) {
        const T slope = tendency_adjoint<T>({y[i], y[i + 1], y[i + 3], y[i + 4]},
                                            {v[i + 4], v[i + 3], v[i + 2], v[i + 1]}, held.damping(0, i));
        if (WithCoefficients)
          gather_coefficients(scheme.weight(stage), v[i + 2], y[i + 2], sums[0][i], sums[1][i]);
        between[i] = scheme.advance(3 - stage, cotangent[i], slope, totals[i]);
        if (stage == 0) cotangent[i] = between[i];
      }
      if (Varying && stage != 2) flush();
    }
  }
};

template <class T>
bool launch_in_registers(const Queue& queue, const Integration<T>& problem) {
  return with_shape(problem.n, [&](auto form) {
    using Form = decltype(form);
    const int64_t n = problem.n, per_round = Form::members(int(n)),
                  limit = sampling_block_limit(queue, problem, 0);
    // With sums, a block holds as many members as half the shared memory does, once the device is full.
    const int64_t fitting = (kSharedBytes / 2 / sizeof(T) - 2 * n) / (per_round * n);
    const int rounds =
        problem.moments.sums ? int(most(1, least(fitting, problem.rows / per_round / limit))) : 1;
    const Chunks chunks(problem.rows, rounds * per_round, problem.moments.sums ? limit : INT32_MAX);
    const size_t bytes = (2 + rounds * per_round) * n * sizeof(T);
    in_windows(queue, problem, chunks.count, [&](const Window<T>& window) {
      if (problem.times > 1)
        return enqueue(queue, chunks.count, bytes, RingForward<T, Form, true>{window, chunks, rounds});
      enqueue(queue, chunks.count, bytes, RingForward<T, Form, false>{window, chunks, rounds});
    });
  });
}

template <class T>
bool launch_in_registers(const Queue& queue, const IntegrationAdjoint<T>& adjoint) {
  const Integration<T>& problem = adjoint.forward;
  return with_shape(problem.n, [&](auto form) {
    using Form = decltype(form);
    const int per_round = Form::members(int(problem.n));
    const Reverse<T> reverse(queue, adjoint, per_round, Form::kSites * kThreads, 0);
    const int64_t blocks = reverse.chunks.count, bytes = 2 * per_round * problem.n * sizeof(T);
    if (problem.times > 1) {
      enqueue(queue, blocks, bytes, RingAdjoint<T, Form, true, true>{reverse});
    } else if (adjoint.of_coefficients) {
      enqueue(queue, blocks, bytes, RingAdjoint<T, Form, false, true>{reverse});
    } else {
      enqueue(queue, blocks, 0, RingAdjoint<T, Form, false, false>{reverse});
    }
    reverse.finish(queue);
  });
}

template bool launch_in_registers(const Queue&, const Integration<float>&);
template bool launch_in_registers(const Queue&, const Integration<double>&);
template bool launch_in_registers(const Queue&, const IntegrationAdjoint<float>&);
template bool launch_in_registers(const Queue&, const IntegrationAdjoint<double>&);

}  // namespace statstoch::gpu
