// statstoch.kernels._cpu
#include <atomic>

#include "bindings.hpp"
#include "dispatch.hpp"
#include "formulas/random.hpp"
#include "threads.hpp"

namespace statstoch {
namespace {

std::atomic<const InstructionSet*> active{nullptr};

template <class T>
const Kernels<T>& kernels() {
  if constexpr (sizeof(T) == 4) {
    return active.load()->single_precision;
  } else {
    return active.load()->double_precision;
  }
}

template <class Kernel, class Problem>
auto without_gil(Kernel kernel, const Problem& problem) {
  try {
    const py::gil_scoped_release released;
    return kernel(problem);
  } catch (const Interrupted&) {
    throw py::error_already_set();
  }
}

struct Cpu {
  template <class T>
  static bool run(py::handle, const Integration<T>& problem) {
    return without_gil(kernels<T>().integrate, problem);
  }
  template <class T>
  static void run(py::handle, const IntegrationAdjoint<T>& problem) {
    without_gil(kernels<T>().integrate_adjoint, problem);
  }
  template <class T>
  static bool run(py::handle, const Fluctuation<T>& problem) {
    return without_gil(kernels<T>().fluctuate, problem);
  }
  template <class T>
  static void run(py::handle, const FluctuationAdjoint<T>& problem) {
    without_gil(kernels<T>().fluctuate_adjoint, problem);
  }
};

}  // namespace
}  // namespace statstoch

PYBIND11_MODULE(_cpu, module) {
  using namespace statstoch;
  for (int i = 0; supported_instruction_set(i); ++i) active = supported_instruction_set(i);
  set_interrupt_check([] {
    const py::gil_scoped_acquire held;
    return PyErr_CheckSignals() != 0;
  });
  bind_kernels<Cpu>(module);

  module.def("set_thread_count", set_thread_count);
  module.def("thread_count", thread_count);
  module.def("instruction_set", [] { return active.load()->name; });
  module.def("instruction_sets", [] {
    py::list names;
    for (int i = 0; supported_instruction_set(i); ++i) names.append(supported_instruction_set(i)->name);
    return names;
  });
  module.def("use_instruction_set", [](int index) {
    if (!supported_instruction_set(index)) throw py::index_error("There is no such instruction set.");
    active = supported_instruction_set(index);
  });
  module.def("multiply_adds", [](int itemsize, int64_t rounds) {
    return without_gil(itemsize == 4 ? kernels<float>().multiply_adds : kernels<double>().multiply_adds,
                       rounds);
  });
  module.def("philox", [](py::tuple counter, uint64_t seed) {
    uint32_t words[4];
    unpack(counter, words[0], words[1], words[2], words[3]);
    STATSTOCH_TARGET::philox(words, seed);
    return py::make_tuple(words[0], words[1], words[2], words[3]);
  });
}
