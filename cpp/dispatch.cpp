#include "dispatch.hpp"

namespace statstoch {

namespace baseline {
extern const InstructionSet kernels;
}
namespace avx2 {
extern const InstructionSet kernels;
}
namespace avx512 {
extern const InstructionSet kernels;
}

const InstructionSet* supported_instruction_set(int index) {
  if (index == 0) return &baseline::kernels;
#if defined(STATSTOCH_WITH_AVX)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return nullptr;
  if (index == 1) return &avx2::kernels;
  if (index == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    return &avx512::kernels;
#endif
  return nullptr;
}

}  // namespace statstoch
