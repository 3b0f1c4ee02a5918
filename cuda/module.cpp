// statstoch.kernels._cuda
#include "bindings.hpp"
#include "launchers.hpp"

namespace statstoch::gpu {
namespace {

class DeviceGuard {
 public:
  explicit DeviceGuard(int device) : device_(device) {
    check(cudaGetDevice(&previous_), "read the current device");
    if (previous_ != device_) check(cudaSetDevice(device_), "select the device");
  }
  DeviceGuard(const DeviceGuard&) = delete;
  DeviceGuard& operator=(const DeviceGuard&) = delete;
  ~DeviceGuard() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }

 private:
  int device_, previous_ = 0;
};

struct Cuda {
  // The context is (device, stream, allocate). Whether the result is finite is not known without waiting.
  template <class Problem>
  static bool run(py::handle context, const Problem& problem) {
    int device;
    cudaStream_t stream;
    py::object allocate;
    unpack(context.cast<py::tuple>(), device, stream, allocate);
    const DeviceGuard guard(device);
    int processors = 0;
    check(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device), "query the device");
    launch(Queue{processors, stream, [&](size_t bytes) { return address<void>(allocate(bytes)); }}, problem);
    return true;
  }
};

}  // namespace
}  // namespace statstoch::gpu

PYBIND11_MODULE(_cuda, module) {
  statstoch::bind_kernels<statstoch::gpu::Cuda>(module);
  module.def("device_count", [] {
    int count = 0;
    statstoch::gpu::check(cudaGetDeviceCount(&count), "count the devices");
    return count;
  });
}
