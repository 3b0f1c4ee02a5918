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

template <class T>
auto kernel_for(const Integration<T>&) {
  return kernels<T>().integrate;
}
template <class T>
auto kernel_for(const IntegrationAdjoint<T>&) {
  return kernels<T>().integrate_adjoint;
}
template <class T>
auto kernel_for(const IntegrationTangent<T>&) {
  return kernels<T>().integrate_tangent;
}
template <class T>
auto kernel_for(const Fluctuation<T>&) {
  return kernels<T>().fluctuate;
}
template <class T>
auto kernel_for(const FluctuationAdjoint<T>&) {
  return kernels<T>().fluctuate_adjoint;
}
template <class T>
auto kernel_for(const Flux<T>&) {
  return kernels<T>().sum_flux;
}
template <class T>
auto kernel_for(const ReducedSteps<T>&) {
  return kernels<T>().step_reduced;
}
template <class T>
auto kernel_for(const LocalStep<T>&) {
  return kernels<T>().step_local;
}
template <class T>
auto kernel_for(const MatrixRollout<T>&) {
  return kernels<T>().roll_out_matrix;
}

struct Cpu {
  template <class Problem>
  static auto run(py::handle, const Problem& problem) {
    return without_gil(kernel_for(problem), problem);
  }
};

template <class T>
void bind_cpu(py::module_& parent) {
  py::module_ module = bind_precision<Cpu, T>(parent);
  bind_problem<Cpu, ReducedSteps<T>>(module, "step_reduced");
  bind_problem<Cpu, LocalStep<T>>(module, "step_local");
  bind_problem<Cpu, MatrixRollout<T>>(module, "roll_out_matrix");
  module.def("peak_operations",
             [](int64_t rounds) { return without_gil(kernels<T>().peak_operations, rounds); });
}

}  // namespace
}  // namespace statstoch

PYBIND11_MODULE(_cpu, module) {
  using namespace statstoch;
  for (int i = 0; supported_instruction_set(i); ++i) active = supported_instruction_set(i);
  set_interrupt_check([] {
    const py::gil_scoped_acquire held;
    return PyErr_CheckSignals() != 0;
  });
  bind_cpu<float>(module);
  bind_cpu<double>(module);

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
  module.def("philox", [](py::tuple counter, uint64_t seed) {
    uint32_t words[4];
    for (int i = 0; i < 4; ++i) words[i] = counter[i].cast<uint32_t>();
    STATSTOCH_TARGET::philox(words, seed);
    return py::make_tuple(words[0], words[1], words[2], words[3]);
  });
}
