#include <ucontext.h>

#include <memory>
#include <vector>

#include "cuda_runtime.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

dim3 threadIdx, blockIdx, gridDim;
double (*shim_shared_memory)[];

// The tests read these to see where the last launch went, and set the others to pose as another device. With
// one multiprocessor, small ensembles take the paths that are meant for large ones.
extern "C" {
__attribute__((visibility("default"))) long shim_last_device, shim_last_stream, shim_current_device,
    shim_shuffles, shim_most_blocks;
__attribute__((visibility("default"))) long shim_processors = 1, shim_capability = 80,
                                            shim_driver = CUDART_VERSION;
}

namespace {

constexpr int kDevices = 2, kWarp = 32;
constexpr size_t kStackBytes = 64 << 10;

enum class State { kRunnable, kAtBarrier, kAtShuffle, kDone };

struct Fiber {
  ucontext_t context;
  State state;
  double offered, received;
  int source;
  std::unique_ptr<char[]> stack{new char[kStackBytes]};
};

std::vector<Fiber> fibers(1024);
ucontext_t scheduler;
[[maybe_unused]] const void* scheduler_stack;
[[maybe_unused]] size_t scheduler_stack_bytes;
const std::function<void()>* thread_body;
// Threads take turns upwards in one block and downwards in the next, so a race shows whichever way it points.
bool descending = false;

void wait_as(State state) {
  Fiber& fiber = fibers[threadIdx.x];
  fiber.state = state;
  __sanitizer_start_switch_fiber(nullptr, scheduler_stack, scheduler_stack_bytes);
  swapcontext(&fiber.context, &scheduler);
  __sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr);
}

void run_thread() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes);
  (*thread_body)();
  wait_as(State::kDone);
}

bool all_are(State state, unsigned first, unsigned count) {
  for (unsigned i = first; i < first + count; ++i) {
    if (fibers[i].state != state) return false;
  }
  return true;
}

// False if some threads wait at a barrier or a shuffle that others never reach.
bool run_block(unsigned threads) {
  for (unsigned i = 0; i < threads; ++i) {
    getcontext(&fibers[i].context);
    fibers[i].context.uc_stack = {fibers[i].stack.get(), 0, kStackBytes};
    makecontext(&fibers[i].context, run_thread, 0);
    fibers[i].state = State::kRunnable;
  }
  descending = !descending;
  while (!all_are(State::kDone, 0, threads)) {
    for (unsigned turn = 0; turn < threads; ++turn) {
      threadIdx.x = descending ? threads - 1 - turn : turn;
      Fiber& fiber = fibers[threadIdx.x];
      if (fiber.state != State::kRunnable) continue;
      __sanitizer_start_switch_fiber(nullptr, fiber.stack.get(), kStackBytes);
      swapcontext(&scheduler, &fiber.context);
      __sanitizer_finish_switch_fiber(nullptr, nullptr, nullptr);
    }
    const bool barrier_full = all_are(State::kAtBarrier, 0, threads);
    bool moved = false;
    for (unsigned warp = 0; warp < threads; warp += kWarp) {
      if (!barrier_full && !all_are(State::kAtShuffle, warp, kWarp)) continue;
      for (unsigned i = warp; i < warp + kWarp; ++i) {
        if (!barrier_full) fibers[i].received = fibers[fibers[i].source].offered;
        fibers[i].state = State::kRunnable;
      }
      moved = true;
    }
    if (!moved && !all_are(State::kDone, 0, threads)) return false;
  }
  return true;
}

}  // namespace

void __syncthreads() { wait_as(State::kAtBarrier); }

double shim_shuffle(unsigned mask, double value, int source, int width) {
  Fiber& fiber = fibers[threadIdx.x];
  fiber.offered = value;
  fiber.source = threadIdx.x / width * width + source % width;
  ++shim_shuffles;
  // Only whole-warp shuffles are modelled; any other stalls the block, which fails the launch.
  wait_as(mask == 0xFFFFFFFFu && kWarp % width == 0 ? State::kAtShuffle : State::kAtBarrier);
  return fiber.received;
}

cudaError_t shim_launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  const unsigned threads = config.blockDim.x;
  if (!config.gridDim.x || !threads || threads > 1024 || threads % kWarp ||
      config.dynamicSmemBytes > 48 << 10) {
    return cudaErrorInvalidConfiguration;
  }
  shim_last_device = shim_current_device;
  shim_last_stream = reinterpret_cast<long>(config.stream);
  if (config.gridDim.x > shim_most_blocks && config.dynamicSmemBytes > threads * sizeof(double))
    shim_most_blocks = config.gridDim.x;
  thread_body = &thread;
  gridDim = config.gridDim;
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
    // All bits set is a NaN, so a read before a write spoils the result.
    std::vector<unsigned char> shared(config.dynamicSmemBytes, 0xFF);
    shim_shared_memory = reinterpret_cast<double (*)[]>(shared.data());
    if (!run_block(threads)) return cudaErrorLaunchFailure;
  }
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  const char* const texts[] = {"no error", "invalid configuration argument", "invalid device ordinal",
                               "threads diverged at a barrier or shuffle"};
  return texts[error];
}

cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaGetDeviceCount(int* count) { return *count = kDevices, cudaSuccess; }
cudaError_t cudaGetDevice(int* device) { return *device = int(shim_current_device), cudaSuccess; }

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= kDevices) return cudaErrorInvalidDevice;
  shim_current_device = device;
  return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int* version) { return *version = int(shim_driver), cudaSuccess; }

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  const long values[] = {shim_processors, shim_capability / 10, shim_capability % 10};
  return *value = int(values[attribute]), cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t) {
  memset(memory, value, bytes);
  return cudaSuccess;
}
