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

  __device__ double sum(int64_t entry, int64_t index) const {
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
      const Complex<T> normal = box_muller<T>(words[2 * second], words[2 * second + 1]);
      T* const target = draws + 2 * (row * modes + 2 * pair + second);
      target[0] = normal.re, target[1] = normal.im;
    }
  }
}

template <class T>
__device__ Complex<T> complex_at(const T* values, int index) {
  return {values[2 * index], values[2 * index + 1]};
}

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
    for (int item = threadIdx.x; item < rows * modes; item += kThreads) {
      const int mode = item % modes;
      Complex<T> next =
          ModeUpdate<T>(problem, entry, mode).forward(complex_at(z, item), complex_at(end, item));
      if (problem.coupling) {
        const T *const matrix = problem.coupling + (entry * width + 2 * mode) * width, *const own =
                                                                                           z + item / modes *
                                                                                                   width;
        next.re = add_coupling(next.re, T(problem.dt), matrix, 1, own, width);
        next.im = add_coupling(next.im, T(problem.dt), matrix + width, 1, own, width);
      }
      end[2 * item] = next.re, end[2 * item + 1] = next.im;
    }
    __syncthreads();
    copy_items(end, problem.end + offset, rows * width);
    for (int mode = threadIdx.x; mode < modes; mode += kThreads) {
      double sum = 0;
      for (int row = 0; row < rows; ++row) {
        const Complex<T> value = complex_at(end, row * modes + mode);
        sum += multiply_add(value.re, value.re, value.im * value.im);
      }
      partial[mode] += sum;
    }
  });
}

template <class T>
__global__ void __launch_bounds__(kThreads, kLeastBlocks)
    z_step_back(const FluctuationAdjoint<T> adjoint, const Tasks<T> tasks) {
  const Fluctuation<T>& problem = adjoint.forward;
  const int modes = int(problem.modes), width = tasks.width;
  T *const z = tasks.workspace.begin(), *const draws = z + tasks.room(), *const g = draws + tasks.room();
  tasks.each_tile([&](int64_t entry, int64_t member, int rows, int64_t offset, double* partial) {
    copy_items(problem.z + offset, z, rows * width);
    load_draws(problem, entry, member, rows, offset, draws);
    for (int i = threadIdx.x; i < rows * width; i += kThreads) {
      g[i] =
          with_variance_cotangent(adjoint.of_end ? adjoint.of_end[offset + i] : T(0), problem.end[offset + i],
                                  adjoint.of_variance[entry * modes + i % width / 2], problem.members);
    }
    __syncthreads();
    for (int i = threadIdx.x; i < rows * width; i += kThreads) {
      const Complex<T> back = ModeUpdate<T>(problem, entry, i % width / 2).adjoint(complex_at(g, i / 2));
      T value = i % 2 ? back.im : back.re;
      if (problem.coupling) {
        const T* const column = problem.coupling + entry * width * width + i % width;
        value = add_coupling(value, T(problem.dt), column, width, g + i / width * width, width);
      }
      adjoint.of_z[offset + i] = value;
    }
    for (int mode = threadIdx.x; mode < modes; mode += kThreads) {
      const ModeUpdate<T> update(problem, entry, mode);
      T sums[3] = {};
      for (int item = mode; item < rows * modes; item += modes) {
        update.gather(complex_at(z, item), complex_at(draws, item), complex_at(g, item), sums);
      }
      STATSTOCH_UNROLL
      for (int i = 0; i < 3; ++i) partial[3 * mode + i] += sums[i];
    }
    for (int64_t index = threadIdx.x; index < tasks.count - 3 * modes; index += kThreads) {
      const int i = int(index / width), j = int(index % width);
      T sum = 0;
      for (int row = 0; row < rows; ++row) sum = multiply_add(g[row * width + i], z[row * width + j], sum);
      partial[3 * modes + index] += sum;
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
struct FinishGradients {
  Tasks<T> tasks;
  FluctuationAdjoint<T> adjoint;

  __device__ void operator()(int64_t index) const {
    const int64_t entry = index / tasks.count, which = index % tasks.count;
    store_gradient(adjoint, entry, which, tasks.sum(entry, which));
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
  const Tasks<T> tasks(queue, adjoint.forward, 3, gradient_count(adjoint));
  enqueue(queue, z_step_back<T>, tasks.blocks, tasks.workspace.shared_bytes(), adjoint, tasks);
  enqueue_finish(queue, adjoint.forward.entries * tasks.count, FinishGradients<T>{tasks, adjoint});
}

template void launch(const Queue&, const Fluctuation<float>&);
template void launch(const Queue&, const Fluctuation<double>&);
template void launch(const Queue&, const FluctuationAdjoint<float>&);
template void launch(const Queue&, const FluctuationAdjoint<double>&);

}  // namespace statstoch::gpu
