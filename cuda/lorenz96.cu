// Lorenz-96 RK4, and its statistics.
#include "ring_tile.cuh"

namespace statstoch::gpu {
namespace {

// A thread's forcing and damping: at the present stage's time, and at the step's end.
template <class T, int Sites>
struct HeldCoefficients {
  T now[2][Sites], last[2][Sites];

  __device__ T forcing(int stage, int i) const { return stage == 3 ? last[0][i] : now[0][i]; }
  __device__ T damping(int stage, int i) const { return stage == 3 ? last[1][i] : now[1][i]; }
};

// Each thread keeps `Sites` consecutive sites in registers for the whole run. A member is `lanes` threads of
// one warp, which pass their edges round by shuffles, so the steps need neither memory nor barriers.
template <class T, int Sites>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    rk4_in_registers(const Integration<T> problem, const int lanes) {
  T* const staged = reinterpret_cast<T*>(shared_memory);
  const int64_t first = int64_t(blockIdx.x) * kThreads * Sites;
  const int count = int(least(kThreads * Sites, problem.rows * problem.n - first));
  const int own = threadIdx.x * Sites, lane = threadIdx.x % lanes;
  const int left = (lane + lanes - 1) % lanes, right = (lane + 1) % lanes;
  const int64_t group = group_of(problem, (first + own) / problem.n);
  const RungeKutta<T> scheme(problem.dt);
  copy_items(problem.start + first, staged, count);
  __syncthreads();

  // Threads past the last member step zeros, as every thread of a warp must join its shuffles.
  T u[Sites], y[Sites + 3], sums[Sites];
  HeldCoefficients<T, Sites> held;
  const auto read = [&](int64_t time, T(&values)[2][Sites]) {
    STATSTOCH_UNROLL
    for (int i = 0; i < 2 * Sites; ++i)
      values[i / Sites][i % Sites] = coefficient(problem, time, group, i / Sites, lane * Sites + i % Sites);
  };
  STATSTOCH_UNROLL
  for (int i = 0; i < Sites; ++i) y[i + 2] = u[i] = own < count ? staged[own + i] : T(0);
  for (int64_t step = 0; step < problem.steps; ++step) {
    if (step == 0 || problem.times > 1)
      read(time_of(problem, step, 0), held.now), read(time_of(problem, step, 2), held.last);
    STATSTOCH_UNROLL
    for (int stage = 0; stage < 4; ++stage) {
      if (stage == 1 && problem.times > 1) read(time_of(problem, step, 1), held.now);
      y[0] = __shfl_sync(0xFFFFFFFFu, y[Sites], left, lanes);
      y[1] = __shfl_sync(0xFFFFFFFFu, y[Sites + 1], left, lanes);
      y[Sites + 2] = __shfl_sync(0xFFFFFFFFu, y[2], right, lanes);
      T next[Sites];
      STATSTOCH_UNROLL
      for (int i = 0; i < Sites; ++i) {
        const T window[4] = {y[i], y[i + 1], y[i + 2], y[i + 3]};
        next[i] = lorenz96_stage(scheme, stage, u[i], window, held, i, sums[i]);
      }
      STATSTOCH_UNROLL
      for (int i = 0; i < Sites; ++i) {
        y[i + 2] = next[i];
        if (stage == 3) u[i] = y[i + 2];
      }
    }
  }
  STATSTOCH_UNROLL
  for (int i = 0; i < Sites; ++i) staged[own + i] = u[i];
  __syncthreads();
  copy_items(staged, problem.end + first, count);
}

// One entry of Integration::moments for a tile of shifted states. Power k also stands for n - k, which stays
// 0.
template <class T>
__device__ double moment(const RingTile<T>& tile, const T* x, const T* roots, int64_t index) {
  const int n = tile.n, k = int(index - n);
  double sum = 0;
  if (index < n) {
    for (int row = 0; row < tile.rows; ++row) sum += x[row * n + index];
  } else if (index >= 2 * n) {
    const int i = int(index / n - 2), j = int(index % n);
    for (int row = 0; j <= i && row < tile.rows; ++row) sum += double(x[row * n + i]) * x[row * n + j];
  } else if (2 * k <= n) {
    for (int row = 0; row < tile.rows; ++row) {
      T re = 0, im = 0;
      for (int j = 0, root = 0; j < n; ++j, root += root + k < n ? k : k - n) {
        re = multiply_add(x[row * n + j], roots[root], re);
        im = multiply_add(x[row * n + j], roots[n + root], im);
      }
      sum += (k == 0 || 2 * k == n ? 1 : 2) * (double(re) * re + double(im) * im);
    }
  }
  return sum;
}

// Each block takes one chunk of rows, a tile at a time, and adds to partial sums of its own.
template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    rk4_in_tiles(const Integration<T> problem, const Chunks chunks, const int tile_rows,
                 const Workspace<T> workspace, double* const partials) {
  const int n = int(problem.n), room = tile_rows * n;
  T *const u = workspace.begin(), *const sums = u + room, *const first = sums + room,
           *const second = first + room;
  T* const roots = second + room;
  const int64_t samples = problem.steps / problem.every + 1;
  for (int j = threadIdx.x; problem.moments && j < n; j += kThreads) {
    double sine, cosine;
    sincospi(2.0 * j / n, &sine, &cosine);
    roots[j] = T(cosine), roots[n + j] = T(sine);
  }
  for (int64_t row = chunks.begin(blockIdx.x); row < chunks.end(blockIdx.x); row += tile_rows) {
    const RingTile<T> tile(problem, row, least(tile_rows, chunks.end(blockIdx.x) - row));
    copy_items(problem.start + row * n, u, tile.cells);
    __syncthreads();
    for (int64_t sample = 0; sample < samples; ++sample) {
      for (int64_t step = most(0, sample - 1) * problem.every; step < sample * problem.every; ++step) {
        tile.step(step, u, sums, first, second);
      }
      if (problem.trace) copy_items(u, problem.trace + (sample * problem.rows + row) * n, tile.cells);
      if (!problem.moments) continue;
      // `second` is not written again before the next step's first barrier.
      for (int cell = threadIdx.x; cell < tile.cells; cell += kThreads) {
        second[cell] = u[cell] - problem.pivot[sample * n + cell % n];
      }
      __syncthreads();
      double* const partial = partials + (blockIdx.x * samples + sample) * problem.width;
      for (int64_t i = threadIdx.x; i < problem.width; i += kThreads)
        partial[i] += moment(tile, second, roots, i);
    }
    copy_items(u, problem.end + row * n, tile.cells);
  }
}

struct FinishMoments {
  const double* partials;
  int64_t chunks, size;
  double* moments;

  __device__ void operator()(int64_t index) const {
    double sum = 0;
    for (int64_t chunk = 0; chunk < chunks; ++chunk) sum += partials[chunk * size + index];
    moments[index] = sum;
  }
};

// The register kernel has fewer threads for each member, so it takes over once they fill the device.
template <int Sites, class T>
bool try_registers(const Queue& queue, const Integration<T>& problem) {
  const int64_t lanes = problem.n / Sites, blocks = divide_up(problem.rows * lanes, kThreads);
  if (problem.n % Sites || 32 % lanes || blocks < 2 * queue.processors) return false;
  enqueue(queue, rk4_in_registers<T, Sites>, blocks, kThreads * Sites * sizeof(T), problem, int(lanes));
  return true;
}

}  // namespace

template <class T>
void launch(const Queue& queue, const Integration<T>& given) {
  if (given.terms.first_term) throw std::invalid_argument("A QuadraticSystem integrates on the CPU only.");
  Integration<T> problem = given;
  if (!problem.trace && !problem.moments) {
    if (try_registers<5>(queue, problem) || try_registers<4>(queue, problem) ||
        try_registers<3>(queue, problem)) {
      return;
    }
    problem.every = most(problem.steps, 1);
  }
  const int tile_rows = rows_per_tile(problem.n);
  const int64_t items = (4 * tile_rows + (problem.moments ? 2 : 0)) * problem.n;
  const int64_t size = problem.moments ? (problem.steps / problem.every + 1) * problem.width : 0;
  const Chunks chunks(problem.rows, tile_rows, block_limit(queue, 8 * (size + items)));
  const Workspace<T> workspace(queue, items, chunks.count);
  double* const partials = zeroed_sums(queue, chunks.count * size);
  enqueue(queue, rk4_in_tiles<T>, chunks.count, workspace.shared_bytes(), problem, chunks, tile_rows,
          workspace, partials);
  enqueue_finish(queue, size, FinishMoments{partials, chunks.count, size, problem.moments});
}

template void launch(const Queue&, const Integration<float>&);
template void launch(const Queue&, const Integration<double>&);

}  // namespace statstoch::gpu
