// Compiled once per instruction set, with STATSTOCH_TARGET as its name.
#include "dispatch.hpp"
#include "simd/ensemble.hpp"
#include "simd/fluctuation_step.hpp"
#include "simd/lorenz96_adjoint.hpp"
#include "simd/lorenz96_ring.hpp"
#include "simd/quadratic_step.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

template <class T>
bool has_constant_coefficients(const Integration<T>& problem) {
  return problem.times == 1 && problem.sites == 1;
}

template <class T>
bool integrate(const Integration<T>& problem) {
  if (problem.terms.first_term) return integrate_ensemble<QuadraticStepper<T>>(problem);
  if (suits_ring_kernel(problem)) return integrate_along_ring(problem);
  if (has_constant_coefficients(problem)) {
    return integrate_ensemble<Lorenz96Stepper<T, ConstantCoefficients<T>>>(problem);
  }
  return integrate_ensemble<Lorenz96Stepper<T, VaryingCoefficients<T>>>(problem);
}

template <class T, class Coefficients>
void adjoint_with(const IntegrationAdjoint<T>& adjoint) {
  if (adjoint.of_coefficients) return run_adjoint<T, Coefficients, true>(adjoint);
  run_adjoint<T, Coefficients, false>(adjoint);
}

template <class T>
void integrate_adjoint(const IntegrationAdjoint<T>& adjoint) {
  if (has_constant_coefficients(adjoint.forward)) return adjoint_with<T, ConstantCoefficients<T>>(adjoint);
  adjoint_with<T, VaryingCoefficients<T>>(adjoint);
}

template <class T>
double multiply_adds(int64_t rounds) {
  using V = Vector<T>;
  // Enough chains to cover the latency of two pipelines, and few enough for sixteen registers.
  constexpr int chains = 12;
  const int64_t tasks = 16 * thread_count();
  in_parallel(tasks, double(tasks) * rounds * chains, [&](int64_t) {
    volatile T opaque = T(0.5);
    const V factor(T(+opaque)), offset(T(1 - opaque));
    V x[chains];
    STATSTOCH_UNROLL
    for (int i = 0; i < chains; ++i) x[i] = V(T(i + opaque));
    for (int64_t round = 0; round < rounds; ++round) {
      STATSTOCH_UNROLL
      for (int i = 0; i < chains; ++i) x[i] = multiply_add(x[i], factor, offset);
    }
    STATSTOCH_UNROLL
    for (int i = 0; i < chains; ++i) opaque = T(sum_lanes(x[i]));
  });
  return double(tasks) * rounds * chains * V::lanes;
}

template <class T>
constexpr Kernels<T> kernels_for() {
  return {integrate<T>, integrate_adjoint<T>, step_fluctuations<T>, step_fluctuations_back<T>, multiply_adds<T>};
}

}  // namespace

extern const InstructionSet kernels;
const InstructionSet kernels = {STATSTOCH_TARGET_NAME, kernels_for<float>(), kernels_for<double>()};

}  // namespace statstoch::STATSTOCH_TARGET
