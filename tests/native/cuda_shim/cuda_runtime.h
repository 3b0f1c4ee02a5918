// Stands in for the CUDA runtime, so that the kernels and launchers compile unchanged for the host.
// Blocks run one after another. A block's threads are fibers, and each runs on until it must wait for others.
#pragma once

#include <math.h>
#include <stddef.h>
#include <string.h>

#include <functional>

#define __global__
#define __device__
#define __forceinline__ inline
#define CUDART_VERSION 13000
#define __shared__
#define __launch_bounds__(...)
// Turns the declaration of the shared array into that of a pointer, so each block can get exactly its own
// size.
#define shared_memory (*shim_shared_memory)

struct dim3 {
  unsigned x;
  dim3(unsigned size = 1) : x(size) {}
};
extern dim3 threadIdx, blockIdx, gridDim;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorInvalidDevice,
  cudaErrorLaunchFailure
};
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrComputeCapabilityMajor,
  cudaDevAttrComputeCapabilityMinor
};
typedef struct CUstream_st* cudaStream_t;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaGetLastError();
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaDriverGetVersion(int* version);
cudaError_t cudaGetDevice(int* device);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream);

cudaError_t shim_launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread);
double shim_shuffle(unsigned mask, double value, int source, int width);
void __syncthreads();

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  return shim_launch(*config, [&] { kernel(arguments...); });
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source, int width) {
  return T(shim_shuffle(mask, value, source, width));
}

inline void sincospi(double x, double* sine, double* cosine) {
  *sine = sin(M_PI * x), *cosine = cos(M_PI * x);
}
