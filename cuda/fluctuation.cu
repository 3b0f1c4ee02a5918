// The Z-ensemble step and its backward pass. A thread takes one member's pair of modes: one Philox block.
#include "block.cuh"
#include "formulas/fluctuation.hpp"
#include "formulas/random.hpp"

namespace statstoch::gpu {
namespace {

// A task is one chunk of one batch entry's members, and has `count` partial sums of its own.
template <class T>
struct Tasks {
  int width, tile_rows;
  Chunks chunks;
  int64_t total, blocks, count;
  Workspace<T> workspace;
  double* partials;

  Tasks(const Queue& queue, const Fluctuation<T>& problem, int arrays, int64_t sums)
      : width(tile_index(2 * problem.modes)),
        tile_rows(int(most(1, kThreads / divide_up(problem.modes, 2)))),
        chunks(problem.members, tile_rows, block_limit(queue, problem.entries * sums * 8)),
        total(problem.entries * chunks.count),
        blocks(least(total, block_limit(queue, arrays * room() * sizeof(T)))),
        count(sums),
        workspace(queue, arrays * room(), blocks),
        partials(zeroed_sums(queue, total * count)) {}

  STATSTOCH_INLINE int room() const { return tile_rows * width; }

  // Calls visit(entry, member, rows, offset into z, partial sums) on each tile of this block's tasks.
  template <class Visit>
  __device__ void each_tile(const Visit& visit) const {
    for (int64_t task = blockIdx.x; task < total; task += gridDim.x) {
      const int64_t entry = task / chunks.count, last = chunks.end(task % chunks.count);
      for (int64_t member = chunks.begin(task % chunks.count); member < last; member += tile_rows) {
        const int rows = int(least(tile_rows, last - member));
        visit(entry, member, rows, (entry * chunks.rows + member) * width, partials + task * count);
        __syncthreads();
      }
    }
  }

  STATSTOCH_INLINE double sum(int64_t entry, int64_t index) const {
    double result = 0;
    for (int64_t chunk = 0; chunk < chunks.count; ++chunk)
      result += partials[(entry * chunks.count + chunk) * count + index];
    return result;
  }
};

// Fills a tile with the caller's increments, or with the noise stream.
template <class T>
__device__ void load_draws(const Fluctuation<T>& problem, int64_t entry, int64_t member, int rows,
                           int64_t offset, T* draws) {
  const int modes = int(problem.modes), pairs = (modes + 1) / 2;
  if (problem.increments) return copy_items(problem.increments + offset, draws, rows * 2 * modes);
  for (int item = threadIdx.x; item < rows * pairs; item += kThreads) {
    const int row = item / pairs, pair = item % pairs;
    uint32_t words[4];
    noise_words(words, problem.seed, entry, uint32_t(member + row), pair, problem.step);
    STATSTOCH_UNROLL
    for (int second = 0; second < 2; ++second) {
      if (2 * pair + second == modes) break;
      const Complex<T> normal = box_muller(Traits<T>::top_31_bits(words[2 * second]),
                                           Traits<T>::top_31_bits(words[2 * second + 1]));
      T* const target = draws + 2 * (row * modes + 2 * pair + second);
      target[0] = normal.re, target[1] = normal.im;
    }
  }
}

template <class T>
struct Parts {
  const T* member;
  STATSTOCH_INLINE T operator()(int64_t part) const { return member[part]; }
};

template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    z_step(const Fluctuation<T> problem, const Tasks<T> tasks) {
  const int modes = int(problem.modes), width = tasks.width;
  // Each draw is replaced by the new value that it went into.
  T *const z = tasks.workspace.begin(), *const end = z + tasks.room();
  tasks.each_tile([&](int64_t entry, int64_t member, int rows, int64_t offset, double* partial) {
    copy_items(problem.z + offset, z, rows * width);
    load_draws(problem, entry, member, rows, offset, end);
    __syncthreads();
    for (int i = threadIdx.x; i < rows * width; i += kThreads) {
      const int part = i % width;
      T next = PartUpdate<T>(problem, entry, part).forward(z[i], z[i ^ 1], end[i]);
      if (problem.coupling) {
        const T* const row = problem.coupling + (entry * width + part) * width;
        next += coupling_sum<T>(T(problem.dt), row, 1, width, Parts<T>{z + i - part});
      }
      end[i] = next;
    }
    __syncthreads();
    copy_items(end, problem.end + offset, rows * width);
    for (int mode = threadIdx.x; mode < modes; mode += kThreads) {
      double sum = 0;
      for (int row = 0; row < rows; ++row) {
        const T* const value = end + row * width + 2 * mode;
        sum += multiply_add(value[0], value[0], value[1] * value[1]);
      }
      partial[mode] += sum;
    }
  });
}

template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    z_step_back(const FluctuationAdjoint<T> adjoint, const Tasks<T> tasks) {
  const Fluctuation<T>& problem = adjoint.forward;
  const int width = tasks.width;
  T *const z = tasks.workspace.begin(), *const draws = z + tasks.room(), *const g = draws + tasks.room();
  tasks.each_tile([&](int64_t entry, int64_t member, int rows, int64_t offset, double* partial) {
    copy_items(problem.z + offset, z, rows * width);
    load_draws(problem, entry, member, rows, offset, draws);
    for (int i = threadIdx.x; i < rows * width; i += kThreads) {
      g[i] = multiply_add(variance_weight(adjoint, entry, i % width), problem.end[offset + i],
                          adjoint.of_end ? adjoint.of_end[offset + i] : T(0));
    }
    __syncthreads();
    for (int i = threadIdx.x; i < rows * width; i += kThreads) {
      const int part = i % width;
      T value = PartUpdate<T>(problem, entry, part).adjoint(g[i], g[i ^ 1]);
      if (problem.coupling) {
        const T* const column = problem.coupling + entry * width * width + part;
        value += coupling_sum<T>(T(problem.dt), column, width, width, Parts<T>{g + i - part});
      }
      adjoint.of_z[offset + i] = value;
    }
    for (int part = threadIdx.x; part < width; part += kThreads) {
      T sums[3] = {};
      for (int i = part; i < rows * width; i += width) gather_part(z[i], draws[i], g[i], g[i ^ 1], sums);
      STATSTOCH_UNROLL
      for (int i = 0; i < 3; ++i) partial[i * width + part] += sums[i];
    }
    for (int64_t index = threadIdx.x; index < tasks.count - 3 * width; index += kThreads) {
      const int i = int(index / width), j = int(index % width);
      T sum = 0;
      for (int row = 0; row < rows; ++row) sum = multiply_add(g[row * width + i], z[row * width + j], sum);
      partial[3 * width + index] += sum;
    }
  });
}

template <class T>
struct FinishVariance {
  Tasks<T> tasks;
  T* variance;

  __device__ void operator()(int64_t index) const {
    variance[index] = T(tasks.sum(index / tasks.count, index % tasks.count) / double(tasks.chunks.rows - 1));
  }
};

template <class T>
struct Totals {
  const Tasks<T>& tasks;
  int64_t entry;
  STATSTOCH_INLINE double operator()(int64_t index) const { return tasks.sum(entry, index); }
};

template <class T>
struct FinishGradients {
  Tasks<T> tasks;
  FluctuationAdjoint<T> adjoint;
  int64_t per_entry;

  __device__ void operator()(int64_t index) const {
    store_gradient(adjoint, index / per_entry, index % per_entry, Totals<T>{tasks, index / per_entry});
  }
};

}  // namespace

template <class T>
void launch(const Queue& queue, const Fluctuation<T>& problem) {
  const Tasks<T> tasks(queue, problem, 2, problem.modes);
  enqueue(queue, z_step<T>, tasks.blocks, tasks.workspace.shared_bytes(), problem, tasks);
  enqueue_finish(queue, problem.entries * tasks.count, FinishVariance<T>{tasks, problem.variance});
}

template <class T>
void launch(const Queue& queue, const FluctuationAdjoint<T>& adjoint) {
  const int64_t modes = adjoint.forward.modes, products = adjoint.of_coupling ? 4 * modes * modes : 0;
  const Tasks<T> tasks(queue, adjoint.forward, 3, 6 * modes + products);
  enqueue(queue, z_step_back<T>, tasks.blocks, tasks.workspace.shared_bytes(), adjoint, tasks);
  enqueue_finish(queue, adjoint.forward.entries * (modes + products),
                 FinishGradients<T>{tasks, adjoint, modes + products});
}

template void launch(const Queue&, const Fluctuation<float>&);
template void launch(const Queue&, const Fluctuation<double>&);
template void launch(const Queue&, const FluctuationAdjoint<float>&);
template void launch(const Queue&, const FluctuationAdjoint<double>&);

}  // namespace statstoch::gpu
