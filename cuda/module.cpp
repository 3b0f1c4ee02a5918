// statstoch.kernels._cuda
#include <cxxabi.h>

#include <cstdlib>
#include <map>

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

int attribute(cudaDeviceAttr which, int device) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, which, device), "query the device");
  return value;
}

std::map<std::string, std::atomic<int64_t>>& launch_counters() {
  static std::map<std::string, std::atomic<int64_t>> counters;
  return counters;
}

struct Cuda {
  // The context has the device, stream and allocate. Whether the result is finite is not known without
  // waiting.
  template <class Problem>
  static bool run(py::handle context, const Problem& problem) {
    const int device = context["device"].cast<int>();
    const py::object allocate = context["allocate"];
    const DeviceGuard guard(device);
    const Queue queue{attribute(cudaDevAttrMultiProcessorCount, device),
                      reinterpret_cast<CUstream_st*>(context["stream"].cast<uintptr_t>()), [&](size_t bytes) {
                        return reinterpret_cast<void*>(allocate(bytes).cast<uintptr_t>());
                      }};
    launch(queue, problem);
    return true;
  }
};

}  // namespace

std::atomic<int64_t>& launch_counter(const char* name) {
  char* const readable = abi::__cxa_demangle(name, nullptr, nullptr, nullptr);
  const std::string key = readable ? readable : name;
  std::free(readable);
  return launch_counters()[key];
}

}  // namespace statstoch::gpu

PYBIND11_MODULE(_cuda, module) {
  using namespace statstoch;
  using namespace statstoch::gpu;
  py::module_ single = bind_precision<Cuda, float>(module), wide = bind_precision<Cuda, double>(module);
  bind_problem<Cuda, Draw<float>>(single, "draw");
  bind_problem<Cuda, Draw<double>>(wide, "draw");

  module.attr("architectures") = STATSTOCH_ARCHITECTURES;
  module.def("device_count", [] {
    int count = 0;
    check(cudaGetDeviceCount(&count), "count the devices");
    return count;
  });
  module.def("capability", [](int device) {
    return 10 * attribute(cudaDevAttrComputeCapabilityMajor, device) +
           attribute(cudaDevAttrComputeCapabilityMinor, device);
  });
  module.def("driver_compiles_ptx", [] {
    int driver = 0;
    check(cudaDriverGetVersion(&driver), "read the driver's version");
    return driver >= CUDART_VERSION;
  });
  module.def("launch_counts", [] {
    py::dict counts;
    for (const auto& [name, count] : launch_counters()) counts[name.c_str()] = count.load();
    return counts;
  });
}
