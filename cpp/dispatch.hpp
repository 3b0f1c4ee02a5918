// The kernels of one instruction set, and the choice among the sets at run time.
#pragma once

#include "problems.hpp"

namespace statstoch {

// Kernels that return a bool tell whether their result is finite.
template <class T>
struct Kernels {
  bool (*integrate)(const Integration<T>&);
  void (*integrate_adjoint)(const IntegrationAdjoint<T>&);
  bool (*fluctuate)(const Fluctuation<T>&);
  void (*fluctuate_adjoint)(const FluctuationAdjoint<T>&);
  // Runs independent multiply-adds on every thread and returns how many, counting each lane.
  int64_t (*multiply_adds)(int64_t rounds);
};

struct InstructionSet {
  const char* name;
  Kernels<float> single_precision;
  Kernels<double> double_precision;
};

// The sets that this processor runs, slowest first; null past the last.
const InstructionSet* supported_instruction_set(int index);

}  // namespace statstoch
