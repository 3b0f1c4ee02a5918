// One instruction set's table of kernels. Each source file here is compiled once per set, as
// STATSTOCH_TARGET.
#include "dispatch.hpp"
#include "simd/closures/local_step.hpp"
#include "simd/closures/matrix_rollout.hpp"
#include "simd/closures/reduced_steps.hpp"
#include "simd/entries.hpp"
#include "simd/statistics/flux.hpp"
#include "simd/z_step/step.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

// Some processors have adders beside their multiply-add units, so the mix matters. Of a step's 18 operations,
// 8 are sums and 10 multiply-adds.
template <class T>
int64_t peak_operations(int64_t rounds) {
  using V = Vector<T>;
  // Enough chains to cover the latency of the pipelines, and few enough for sixteen registers.
  constexpr int chains = 14, sums = 6;
  const int64_t tasks = 16 * thread_count();
  in_parallel(tasks, double(tasks) * rounds * chains, [&](int64_t) {
    volatile T opaque = T(0.5);
    const V factor(T(+opaque)), offset(T(1 - opaque));
    V x[chains];
    STATSTOCH_UNROLL
    for (int i = 0; i < chains; ++i) x[i] = V(T(i + opaque));
    for (int64_t round = 0; round < rounds; ++round) {
      STATSTOCH_UNROLL
      for (int i = 0; i < chains; ++i) x[i] = i < sums ? x[i] + offset : multiply_add(x[i], factor, offset);
    }
    STATSTOCH_UNROLL
    for (int i = 1; i < chains; ++i) x[0] = x[0] + x[i];
    opaque = T(sum_lanes(x[0]));
  });
  return tasks * rounds * chains * V::lanes;
}

template <class T>
constexpr Kernels<T> kernels_for() {
  return {
      integrate<T>, integrate_back<T>, integrate_tangent<T>, step_fluctuations<T>, step_fluctuations_back<T>,
      sum_flux<T>,  step_reduced<T>,   step_local<T>,        roll_out_matrix<T>,   peak_operations<T>};
}

}  // namespace

extern const InstructionSet kernels;
const InstructionSet kernels = {STATSTOCH_TARGET_NAME, kernels_for<float>(), kernels_for<double>()};

}  // namespace statstoch::STATSTOCH_TARGET
