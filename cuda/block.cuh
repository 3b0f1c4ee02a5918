// What all kernels share: the block size, a block's work space, and the launch.
#pragma once

#include <typeinfo>

#include "formulas/layout.hpp"
#include "launchers.hpp"

extern __shared__ double shared_memory[];

#define STATSTOCH_DEVICE __device__ __forceinline__

namespace statstoch::gpu {

constexpr int kThreads = 128, kWarp = 32;
// What every device grants a block without being asked for more.
constexpr int64_t kSharedBytes = 48 << 10;
// Launchers use fewer blocks rather than take more scratch than this for one purpose.
constexpr int64_t kScratchBytes = 512 << 20;
// About as many blocks as a multiprocessor holds at once. More would only add partial sums.
constexpr int kBlocksPerProcessor = 8;

inline int64_t block_limit(const Queue& queue, int64_t scratch_bytes_per_block) {
  return most(
      1, least(kBlocksPerProcessor * queue.processors, kScratchBytes / most(1, scratch_bytes_per_block)));
}

// Indices within a block's tile are 32-bit; offsets into arrays are 64-bit.
inline int tile_index(int64_t value) {
  if (value > (1 << 26)) throw std::length_error("One member is too large for the CUDA kernels.");
  return int(value);
}

// Shared memory begins with a number for each thread, through which a block adds up its threads' sums.
constexpr int64_t kExchangeBytes = kThreads * sizeof(double);

template <class T>
STATSTOCH_DEVICE T* shared_array() {
  return reinterpret_cast<T*>(reinterpret_cast<double*>(shared_memory) + kThreads);
}

// A block's arrays: in shared memory where they fit, and otherwise in global scratch.
template <class T>
struct Workspace {
  T* spilled;
  int64_t items;

  static bool fits(int64_t count) { return kExchangeBytes + count * int64_t(sizeof(T)) <= kSharedBytes; }

  Workspace(const Queue& queue, int64_t items_per_block, int64_t blocks)
      : spilled(fits(items_per_block) ? nullptr : queue.scratch<T>(items_per_block * blocks)),
        items(items_per_block) {}

  size_t shared_bytes() const { return spilled ? 0 : items * sizeof(T); }
  STATSTOCH_DEVICE T* begin() const { return spilled ? spilled + blockIdx.x * items : shared_array<T>(); }
};

// Neighbouring threads take neighbouring items, so the accesses coalesce.
template <class T>
STATSTOCH_DEVICE void copy_items(const T* source, T* target, int count) {
  STATSTOCH_NO_UNROLL
  for (int i = threadIdx.x; i < count; i += kThreads) target[i] = source[i];
}

// Every kernel is a struct of its arguments, with a call operator. Asking for few blocks on a multiprocessor
// leaves ptxas enough registers not to spill.
template <class Kernel>
__global__ void __launch_bounds__(kThreads, 2) run_kernel(const Kernel kernel) {
  kernel();
}

// Set up when the module is loaded, so the self-test can tell which kernels it has not reached.
template <class Kernel>
struct Launches {
  static std::atomic<int64_t>& count;
};
template <class Kernel>
std::atomic<int64_t>& Launches<Kernel>::count = launch_counter(typeid(Kernel).name());

template <class Kernel>
void enqueue(const Queue& queue, int64_t blocks, size_t shared_bytes, const Kernel& kernel) {
  if (blocks > INT32_MAX) throw std::length_error("The ensemble is too large for one CUDA launch.");
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3(unsigned(blocks));
  config.blockDim = dim3(kThreads);
  config.dynamicSmemBytes = kExchangeBytes + shared_bytes;
  config.stream = queue.stream;
  check(cudaLaunchKernelEx(&config, run_kernel<Kernel>, kernel), "launch a kernel");
  ++Launches<Kernel>::count;
}

inline double* cleared(const Queue& queue, double* sums, int64_t count) {
  if (count) check(cudaMemsetAsync(sums, 0, count * sizeof(double), queue.stream), "clear scratch memory");
  return sums;
}

inline double* zeroed_sums(const Queue& queue, int64_t count) {
  return cleared(queue, queue.scratch<double>(count), count);
}

template <class Action>
struct ForEach {
  int64_t count;
  Action action;

  STATSTOCH_DEVICE void operator()() const {
    const int64_t index = int64_t(blockIdx.x) * kThreads + threadIdx.x;
    if (index < count) action(index);
  }
};

// A thread for each index. Reductions end in such a kernel, which adds up each result in a fixed order. With
// no atomics, they give the same bits on every run on one model of GPU.
template <class Action>
void enqueue_each(const Queue& queue, int64_t count, const Action& action) {
  if (count) enqueue(queue, divide_up(count, kThreads), 0, ForEach<Action>{count, action});
}

// Shares `count` sums out among all threads: where there are fewer sums than threads, several take parts of
// each.
struct Sharing {
  int count, parts, first, part;

  STATSTOCH_DEVICE explicit Sharing(int sums)
      : count(sums),
        parts(sums < kThreads ? kThreads / sums : 1),
        first(parts > 1 ? threadIdx.x % sums : threadIdx.x),
        part(parts > 1 ? threadIdx.x / sums : 0) {}

  STATSTOCH_DEVICE bool takes(int index) const { return index < count && part < parts; }

  // Adds all the parts' values to *target. Every thread must call it.
  STATSTOCH_DEVICE void add(int index, double value, double* target) const {
    if (parts > 1) {
      double* const exchange = reinterpret_cast<double*>(shared_memory);
      exchange[threadIdx.x] = value;
      __syncthreads();
      STATSTOCH_NO_UNROLL
      for (int other = 1; part == 0 && other < parts; ++other) value += exchange[other * count + first];
      __syncthreads();
    }
    if (part == 0 && index < count) *target += value;
  }
};

}  // namespace statstoch::gpu
