// Each launcher queues its kernels on the caller's stream and returns without waiting for them.
#pragma once

#include <cuda_runtime.h>

#include <atomic>
#include <functional>
#include <stdexcept>
#include <string>

#include "problems.hpp"

namespace statstoch::gpu {

struct Queue {
  int processors;
  cudaStream_t stream;
  // The caller's allocator. Its memory stays valid for the work that is queued in this call.
  std::function<void*(size_t)> allocate;

  template <class Item>
  Item* scratch(int64_t count) const {
    return count ? static_cast<Item*>(allocate(count * sizeof(Item))) : nullptr;
  }
};

inline void check(cudaError_t status, const char* action) {
  if (status == cudaSuccess) return;
  // Reading the error clears it, so that it is not blamed on a later call.
  cudaGetLastError();
  throw std::runtime_error(std::string("CUDA failed to ") + action + ": " + cudaGetErrorString(status) + ".");
}

template <class T>
void launch(const Queue& queue, const Integration<T>& problem);
template <class T>
void launch(const Queue& queue, const IntegrationAdjoint<T>& adjoint);
template <class T>
void launch(const Queue& queue, const IntegrationTangent<T>& tangent);
template <class T>
void launch(const Queue& queue, const Draw<T>& draw);
template <class T>
void launch(const Queue& queue, const Flux<T>& flux);
template <class T>
void launch(const Queue& queue, const Fluctuation<T>& problem);
template <class T>
void launch(const Queue& queue, const FluctuationAdjoint<T>& adjoint);

// Lorenz-96's own kernels. They return false, with nothing queued, for a ring that is too long for them.
template <class T>
bool launch_in_registers(const Queue& queue, const Integration<T>& problem);
template <class T>
bool launch_in_registers(const Queue& queue, const IntegrationAdjoint<T>& adjoint);

// How often the kernel of this mangled name has been launched.
std::atomic<int64_t>& launch_counter(const char* name);

}  // namespace statstoch::gpu
