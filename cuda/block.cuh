// What all kernels share: the block size, a block's work space, and the launch.
#pragma once

#include "formulas/layout.hpp"
#include "launchers.hpp"

extern __shared__ double shared_memory[];

namespace statstoch::gpu {

constexpr int kThreads = 128;
// Blocks that a processor must hold at once. Asking for no more leaves ptxas enough registers not to spill.
constexpr int kLeastBlocks = 3;
// What every device grants a block without being asked for more.
constexpr int64_t kSharedBytes = 48 << 10;
// Launchers use fewer blocks rather than take more scratch than this for one purpose.
constexpr int64_t kScratchBytes = 256 << 20;

// Enough blocks to fill the device. More would only add partial sums.
inline int64_t block_limit(const Queue& queue, int64_t scratch_bytes_per_block) {
  return most(1, least(16 * queue.processors, kScratchBytes / most(1, scratch_bytes_per_block)));
}

// Indices within a block's tile are 32-bit, as 64-bit division is slow; offsets into arrays are 64-bit.
inline int tile_index(int64_t value) {
  if (value > (1 << 26)) throw std::length_error("One member is too large for the CUDA kernels.");
  return int(value);
}

// A block's arrays: in shared memory where they fit, and otherwise in global scratch.
template <class T>
struct Workspace {
  T* spilled;
  int64_t items;

  Workspace(const Queue& queue, int64_t items_per_block, int64_t blocks)
      : spilled(items_per_block * int64_t(sizeof(T)) > kSharedBytes
                    ? queue.scratch<T>(items_per_block * blocks)
                    : nullptr),
        items(items_per_block) {}

  size_t shared_bytes() const { return spilled ? 0 : items * sizeof(T); }
  __device__ T* begin() const {
    return spilled ? spilled + blockIdx.x * items : reinterpret_cast<T*>(shared_memory);
  }
};

// Neighbouring threads take neighbouring items, so the accesses coalesce.
template <class T>
__device__ void copy_items(const T* source, T* target, int count) {
  for (int i = threadIdx.x; i < count; i += kThreads) target[i] = source[i];
}

template <class... Parameters, class... Arguments>
void enqueue(const Queue& queue, void (*kernel)(Parameters...), int64_t blocks, size_t shared_bytes,
             const Arguments&... arguments) {
  if (blocks > INT32_MAX) throw std::length_error("The ensemble is too large for one CUDA launch.");
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(blocks));
  config.blockDim = dim3(kThreads);
  config.dynamicSmemBytes = shared_bytes;
  config.stream = queue.stream;
  check(cudaLaunchKernelEx(&config, kernel, arguments...), "launch a kernel");
}

inline double* zeroed_sums(const Queue& queue, int64_t count) {
  double* const sums = queue.scratch<double>(count);
  if (count) check(cudaMemsetAsync(sums, 0, count * sizeof(double), queue.stream), "clear scratch memory");
  return sums;
}

template <class Finish>
__global__ void __launch_bounds__(kThreads, kLeastBlocks) finish_sums(int64_t count, Finish finish) {
  const int64_t index = int64_t(blockIdx.x) * kThreads + threadIdx.x;
  if (index < count) finish(index);
}

// Reductions end in a second kernel in which one thread adds up each result in a fixed order. With no
// atomics, they give the same bits on every run on one model of GPU.
template <class Finish>
void enqueue_finish(const Queue& queue, int64_t count, const Finish& finish) {
  if (count) enqueue(queue, finish_sums<Finish>, divide_up(count, kThreads), 0, count, finish);
}

}  // namespace statstoch::gpu
