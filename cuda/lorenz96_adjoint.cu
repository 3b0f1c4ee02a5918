// The discrete adjoint of Lorenz-96 RK4. A tile's states over the whole call are recomputed into global
// scratch.
#include "ring_tile.cuh"

namespace statstoch::gpu {
namespace {

// The four stages' arguments, two for the adjoint's stages, its sum and the state's cotangent; then two sums
// for each of three times.
constexpr int kStateArrays = 8, kSumArrays = 6;

// Moves the cells' sums into the chunk's partial sums. One thread owns each time, kind and site.
template <class T>
__device__ void flush(const RingTile<T>& tile, int64_t step, int room, T* sums, double* partials) {
  const Integration<T>& problem = tile.problem;
  const int sites = int(problem.sites), span = tile.n / sites;
  for (int owned = threadIdx.x; owned < least(problem.times, 3) * 2 * sites; owned += kThreads) {
    const int array = owned / sites, site = owned % sites;
    for (int row = 0; row < tile.rows; ++row) {
      T* const cells = sums + array * room + row * tile.n + site;
      double sum = 0;
      for (int j = 0; j < span; ++j) sum += cells[j], cells[j] = 0;
      const int64_t slot = blockIdx.x + group_of(problem, tile.first_row + row);
      partials[partial_offset(problem, slot, time_of(problem, step, array / 2)) + owned % (2 * sites)] += sum;
    }
  }
  __syncthreads();
}

template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    rk4_adjoint(const IntegrationAdjoint<T> adjoint, const Chunks chunks, const int tile_rows,
                const Workspace<T> workspace, T* const histories, double* const partials) {
  const Integration<T>& problem = adjoint.forward;
  const int n = int(problem.n), room = tile_rows * n;
  T *const arguments = workspace.begin(), *const between = arguments + 4 * room;
  T *const slope_sums = between + 2 * room, *const cotangent = slope_sums + room,
           *const sums = cotangent + room;
  T* const cotangents[5] = {cotangent, between, between + room, between, cotangent};
  T* const history = histories + blockIdx.x * problem.steps * room;
  for (int i = threadIdx.x; partials && i < kSumArrays * room; i += kThreads) sums[i] = 0;

  for (int64_t row = chunks.begin(blockIdx.x); row < chunks.end(blockIdx.x); row += tile_rows) {
    const RingTile<T> tile(problem, row, least(tile_rows, chunks.end(blockIdx.x) - row));
    copy_items(problem.start + row * n, arguments, tile.cells);
    __syncthreads();
    for (int64_t step = 0; step < problem.steps; ++step) {
      copy_items(arguments, history + step * room, tile.cells);
      if (step + 1 < problem.steps)
        tile.step(step, arguments, slope_sums, arguments + room, arguments + 2 * room);
    }
    copy_items(adjoint.of_end + row * n, cotangent, tile.cells);

    for (int64_t step = problem.steps - 1; step >= 0; --step) {
      copy_items(history + step * room, arguments, tile.cells);
      __syncthreads();
      STATSTOCH_UNROLL
      for (int stage = 0; stage < 3; ++stage) {
        tile.stage(stage, step, arguments, arguments + stage * room, slope_sums,
                   arguments + (stage + 1) * room);
      }
      STATSTOCH_UNROLL
      for (int back = 0; back < 4; ++back) {
        const int stage = 3 - back;
        const T* const y = arguments + stage * room;
        for (int cell = threadIdx.x; cell < tile.cells; cell += kThreads) {
          T around[4], v[4];
          STATSTOCH_UNROLL
          for (int i = 0; i < 4; ++i) {
            around[i] = y[tile.neighbour(cell, i < 2 ? i - 2 : i - 1)];
            v[i] = cotangents[back][tile.neighbour(cell, 2 - i)];
          }
          const T slope = tendency_adjoint(around, v, tile.at(step).damping(stage, cell));
          cotangents[back + 1][cell] = tile.scheme.advance(back, cotangent[cell], slope, slope_sums[cell]);
          if (partials) {
            T* const own = sums + (problem.times > 1 ? 2 * stage_time(stage) * room : 0) + cell;
            gather_coefficients(tile.scheme.weight(stage), v[2], y[cell], own[0], own[room]);
          }
        }
        __syncthreads();
      }
      if (partials && (problem.times > 1 || step % kStepsPerFlush == 0))
        flush(tile, step, room, sums, partials);
    }
    copy_items(cotangent, adjoint.of_start + row * n, tile.cells);
  }
}

template <class T>
struct FinishCoefficients {
  IntegrationAdjoint<T> adjoint;
  Chunks chunks;
  const double* partials;

  __device__ void operator()(int64_t index) const {
    adjoint.of_coefficients[index] = sum_partials(adjoint.forward, chunks, partials, index);
  }
};

}  // namespace

template <class T>
void launch(const Queue& queue, const IntegrationAdjoint<T>& adjoint) {
  const Integration<T>& problem = adjoint.forward;
  const int tile_rows = rows_per_tile(problem.n);
  const int64_t room = tile_rows * problem.n,
                slot = adjoint.of_coefficients ? partial_offset(problem, 1, 0) : 0;
  const int64_t items = (kStateArrays + (slot ? kSumArrays : 0)) * room;
  const int64_t bytes = (problem.steps * room + items) * sizeof(T) + slot * sizeof(double);
  const Chunks chunks(problem.rows, tile_rows, block_limit(queue, bytes));
  const Workspace<T> workspace(queue, items, chunks.count);
  T* const histories = queue.scratch<T>(chunks.count * problem.steps * room);
  double* const partials = zeroed_sums(queue, (chunks.count + problem.groups) * slot);
  enqueue(queue, rk4_adjoint<T>, chunks.count, workspace.shared_bytes(), adjoint, chunks, tile_rows,
          workspace, histories, partials);
  enqueue_finish(queue, problem.groups * slot, FinishCoefficients<T>{adjoint, chunks, partials});
}

template void launch(const Queue&, const IntegrationAdjoint<float>&);
template void launch(const Queue&, const IntegrationAdjoint<double>&);

}  // namespace statstoch::gpu
