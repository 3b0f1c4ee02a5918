// The kernels of one instruction set, and the choice among the sets at run time.
#pragma once

#include "problems.hpp"

namespace statstoch {

// Kernels that return a bool tell whether their result is finite.
template <class T>
struct Kernels {
  bool (*integrate)(const Integration<T>&);
  void (*integrate_adjoint)(const IntegrationAdjoint<T>&);
  bool (*integrate_tangent)(const IntegrationTangent<T>&);
  bool (*fluctuate)(const Fluctuation<T>&);
  void (*fluctuate_adjoint)(const FluctuationAdjoint<T>&);
  void (*sum_flux)(const Flux<T>&);
  void (*step_reduced)(const ReducedSteps<T>&);
  void (*step_local)(const LocalStep<T>&);
  void (*roll_out_matrix)(const MatrixRollout<T>&);
  // Runs independent sums and multiply-adds, in an RK4 step's proportion, on every thread. Returns how many,
  // counting each lane.
  int64_t (*peak_operations)(int64_t rounds);
};

struct InstructionSet {
  const char* name;
  Kernels<float> single_precision;
  Kernels<double> double_precision;
};

// The sets that this processor runs, slowest first; null past the last.
const InstructionSet* supported_instruction_set(int index);

}  // namespace statstoch
