// RK4 with its statistics, adjoint and tangent for every system, in tiles; and the choice of kernel.
#include <type_traits>

#include "cotangents.cuh"
#include "tile.cuh"

namespace statstoch::gpu {

// In all three, a block takes one chunk of rows, a tile at a time. Spare members repeat its last row.
template <class T, class Formula>
struct TileForward {
  Window<T> window;
  Chunks chunks;
  Workspace<T> workspace;
  int members;

  STATSTOCH_DEVICE void operator()() const {
    const Integration<T>& problem = window.problem;
    Tile<T, T, Formula, kForwardSlots> tile(problem, workspace.begin(), members);
    const BlockMoments<T> moments(problem, tile.spare());
    STATSTOCH_NO_UNROLL
    for (int64_t first = chunks.begin(blockIdx.x); first < chunks.end(blockIdx.x); first += members) {
      const int rows = int(least(members, chunks.end(blockIdx.x) - first));
      const int64_t row = first + least(tile.member, rows - 1);
      const auto store = [&](T* array) {
        if (tile.member < rows) tile.each([&](int i, T* cell) { array[row * tile.n + i] = cell[kState]; });
      };
      tile.begin(row);
      tile.publish(kState);
      STATSTOCH_NO_UNROLL
      for (int64_t sample = 0, step = 0; sample <= window.intervals; ++sample) {
        if (problem.trace) store(problem.trace + sample * problem.rows * tile.n);
        if (window.partials) {
          moments.add(
              {tile.cells + kState, rows, kForwardSlots, tile.width * kForwardSlots},
              problem.moments.pivot + sample * tile.n,
              window.partials + (blockIdx.x * (window.intervals + 1) + sample) * problem.moments.width);
        }
        if (sample == window.intervals) break;
        STATSTOCH_NO_UNROLL
        for (const int64_t goal = step + window.every; step < goal; ++step) tile.step(step);
      }
      store(problem.end);
      __syncthreads();
    }
  }
};

// Each direction is a member of its own, which carries its base state along.
template <class T, class Formula>
struct TileTangent {
  IntegrationTangent<T> tangent;
  Chunks chunks;
  Workspace<Dual<T>> workspace;
  int members;
  int64_t intervals, every;

  STATSTOCH_DEVICE void operator()() const {
    const Integration<T>& problem = tangent.forward;
    Tile<T, Dual<T>, Formula, kForwardSlots> tile(problem, workspace.begin(), members);
    STATSTOCH_NO_UNROLL
    for (int64_t first = chunks.begin(blockIdx.x); first < chunks.end(blockIdx.x); first += members) {
      const bool active = first + tile.member < chunks.end(blockIdx.x);
      const int64_t index = least(first + tile.member, chunks.end(blockIdx.x) - 1),
                    row = index / tangent.directions;
      T* result = tangent.result_change + index * tile.n;
      tile.begin(row, tangent.coefficients_change);
      tile.each(
          [&](int i, Dual<T>* cell) { cell[kState].change = tangent.start_change[index * tile.n + i]; });
      tile.publish(kState);
      STATSTOCH_NO_UNROLL
      for (int64_t sample = 0, step = 0; sample <= intervals; ++sample) {
        if (active && (problem.every || sample == intervals)) {
          tile.each([&](int i, Dual<T>* cell) { result[i] = cell[kState].change; });
          result += chunks.rows * tile.n;
        }
        if (sample == intervals) break;
        STATSTOCH_NO_UNROLL
        for (const int64_t goal = step + every; step < goal; ++step) tile.step(step);
      }
      if (active && index == row * tangent.directions)
        tile.each([&](int i, Dual<T>* cell) { problem.end[row * tile.n + i] = cell[kState].value; });
      __syncthreads();
    }
  }
};

template <class T, class Formula>
struct TileAdjoint {
  using Members = Tile<T, T, Formula, kAdjointSlots>;

  Reverse<T> reverse;
  Workspace<T> workspace;
  int members;
  // (blocks, parameters, members), or null. A parameter belongs to one equation, so each sum has one owner.
  double* parameter_sums;

  STATSTOCH_DEVICE void operator()() const {
    const Integration<T>& problem = reverse.adjoint.forward;
    const Chunks& chunks = reverse.chunks;
    Members tile(problem, workspace.begin(), members);
    const int per_step = tile.n * tile.width;
    STATSTOCH_NO_UNROLL
    for (int64_t first = chunks.begin(blockIdx.x); first < chunks.end(blockIdx.x); first += members) {
      const int rows = int(least(members, chunks.end(blockIdx.x) - first));
      const int64_t row = first + least(tile.member, rows - 1);
      const GroupSums<T> group_sums(reverse, first);
      T* history = reverse.histories + blockIdx.x * problem.steps * per_step + tile.member;
      tile.begin(row);
      tile.each([](int, T* cell) { cell[kCotangent] = cell[kOfForcing] = cell[kOfDamping] = 0; });
      tile.publish(kState);
      int64_t step = 0;
      STATSTOCH_NO_UNROLL
      for (; step < problem.steps; ++step, history += per_step) {
        tile.each([&](int i, T* cell) { history[i * tile.width] = cell[kState]; });
        tile.step(step);
      }

      const auto flush = [&](int64_t time) {
        if (!reverse.partials) return;
        group_sums.add({tile.cells + kOfForcing, rows, kAdjointSlots, tile.width * kAdjointSlots}, 1, time);
        tile.each([](int, T* cell) { cell[kOfForcing] = cell[kOfDamping] = 0; });
      };
      const auto add_sample = [&](const T* given) {
        if (tile.member < rows)
          tile.each([&](int i, T* cell) { cell[kCotangent] += given[row * tile.n + i]; });
      };
      reverse.go_back(add_sample, [&](int steps) {
        STATSTOCH_NO_UNROLL
        for (; steps > 0; --steps) {
          --step, history -= per_step;
          tile.each([&](int i, T* cell) { cell[kState] = history[i * tile.width]; });
          tile.publish(kState), tile.publish(kCotangent);
          tile.find_arguments(step, kThird);
          stage_back(tile, 3, kThird, kCotangent, kBack);
          if (problem.times > 1) flush(3 * step + 2), tile.fetch_coefficients(step, 1);
          stage_back(tile, 2, kSecond, kBack, kOtherBack);
          stage_back(tile, 1, kFirst, kOtherBack, kBack);
          if (problem.times > 1) flush(3 * step + 1), tile.fetch_coefficients(step, 0);
          stage_back(tile, 0, kState, kBack, kCotangent);
          if (problem.times > 1) flush(3 * step);
        }
        if (problem.times == 1) flush(0);
      });
      if (tile.member < rows)
        tile.each([&](int i, T* cell) { reverse.adjoint.of_start[row * tile.n + i] = cell[kCotangent]; });
      __syncthreads();
    }
  }

  STATSTOCH_DEVICE void stage_back(const Members& tile, int stage, Slot argument, Slot from, Slot to) const {
    const T weight = tile.scheme.weight(stage);
    tile.each([&](int i, T* cell) {
      const auto y = tile.reader(i, cell, argument);
      const T slope =
          tile.formula.drift_adjoint(i, y, tile.reader(i, cell, from), -cell[kDamping] * cell[from]);
      gather_coefficients(weight, cell[from], cell[argument], cell[kOfForcing], cell[kOfDamping]);
      if (parameter_sums) {
        double* const sums =
            parameter_sums + blockIdx.x * reverse.adjoint.forward.system.parameter_count * members;
        tile.formula.gather_parameters(i, y, weight * cell[from], [&](int parameter, T a, T b) {
          sums[int64_t(parameter) * members + tile.member] += a * b;
        });
      }
      cell[to] = tile.scheme.advance(3 - stage, cell[kCotangent], slope, cell[kSum]);
    });
    tile.publish(to);
  }
};

template <class T>
struct FinishParameters {
  const double* sums;
  int64_t blocks, count, members;
  T* of_parameters;

  STATSTOCH_DEVICE void operator()(int64_t index) const {
    double sum = 0;
    for (int64_t block = 0; block < blocks; ++block) {
      for (int64_t member = 0; member < members; ++member)
        sum += sums[(block * count + index) * members + member];
    }
    of_parameters[index] = T(sum);
  }
};

namespace {

template <class T, class Formula>
void launch_in_tiles(const Queue& queue, const Integration<T>& problem) {
  const TileSize<T, Formula, kForwardSlots> size(queue, problem, problem.rows);
  const Chunks chunks(problem.rows, size.members,
                      sampling_block_limit(queue, problem, size.items * sizeof(T)));
  const Workspace<T> workspace(queue, size.items, chunks.count);
  in_windows(queue, problem, chunks.count, [&](const Window<T>& window) {
    enqueue(queue, chunks.count, workspace.shared_bytes(),
            TileForward<T, Formula>{window, chunks, workspace, size.members});
  });
}

template <class T, class Formula>
void launch_in_tiles(const Queue& queue, const IntegrationAdjoint<T>& adjoint) {
  const Integration<T>& problem = adjoint.forward;
  const TileSize<T, Formula, kAdjointSlots> size(queue, problem, problem.rows);
  const int64_t count = adjoint.of_parameters ? problem.system.parameter_count : 0,
                sums = count * size.members;
  const Reverse<T> reverse(queue, adjoint, size.members, problem.n * size.members, 8 * (size.items + sums));
  const int64_t blocks = reverse.chunks.count;
  const Workspace<T> workspace(queue, size.items, blocks);
  double* const of_parameters = zeroed_sums(queue, blocks * sums);
  enqueue(queue, blocks, workspace.shared_bytes(),
          TileAdjoint<T, Formula>{reverse, workspace, size.members, of_parameters});
  reverse.finish(queue);
  enqueue_each(queue, count,
               FinishParameters<T>{of_parameters, blocks, count, size.members, adjoint.of_parameters});
}

template <class T, class Run>
void with_formula(const Integration<T>& problem, Run run) {
  tile_index(problem.n);
  if (!Systems::select(problem, run)) throw std::invalid_argument("There is no kernel of that name.");
}

template <class T, class Work>
void launch_steps(const Queue& queue, const Integration<T>& problem, const Work& work) {
  with_formula(problem, [&](auto choice) {
    using Formula = typename decltype(choice)::Type;
    if constexpr (std::is_same_v<Formula, Lorenz96Formula<T>>) {
      if (!launch_in_registers(queue, work)) launch_in_tiles<T, LongRing<T>>(queue, work);
    } else {
      launch_in_tiles<T, Formula>(queue, work);
    }
  });
}

}  // namespace

template <class T>
void launch(const Queue& queue, const Integration<T>& problem) {
  launch_steps(queue, problem, problem);
}

template <class T>
void launch(const Queue& queue, const IntegrationAdjoint<T>& adjoint) {
  launch_steps(queue, adjoint.forward, adjoint);
}

template <class T>
void launch(const Queue& queue, const IntegrationTangent<T>& tangent) {
  const Integration<T>& problem = tangent.forward;
  const int64_t rows = problem.rows * tangent.directions,
                every = problem.every ? problem.every : most(problem.steps, 1);
  with_formula(problem, [&](auto choice) {
    using Formula = typename decltype(choice)::Type;
    const TileSize<Dual<T>, Formula, kForwardSlots> size(queue, problem, rows);
    const Chunks chunks(rows, size.members, block_limit(queue, size.items * sizeof(Dual<T>)));
    const Workspace<Dual<T>> workspace(queue, size.items, chunks.count);
    enqueue(queue, chunks.count, workspace.shared_bytes(),
            TileTangent<T, Formula>{tangent, chunks, workspace, size.members, problem.steps / every, every});
  });
}

template void launch(const Queue&, const Integration<float>&);
template void launch(const Queue&, const Integration<double>&);
template void launch(const Queue&, const IntegrationAdjoint<float>&);
template void launch(const Queue&, const IntegrationAdjoint<double>&);
template void launch(const Queue&, const IntegrationTangent<float>&);
template void launch(const Queue&, const IntegrationTangent<double>&);

}  // namespace statstoch::gpu
