// Compiled once per instruction set, with STATSTOCH_TARGET as its name.
#include "dispatch.hpp"
#include "simd/ensemble.hpp"
#include "simd/fluctuation_step.hpp"
#include "simd/lorenz96_adjoint.hpp"
#include "simd/lorenz96_ring.hpp"
#include "simd/quadratic_step.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

template <class Chosen>
struct Choice {
  using Type = Chosen;
};

// Calls `run` with the cheapest form that the problem's coefficients can take.
template <class T, class Run>
auto with_coefficients(const Integration<T>& problem, Run run) {
  if (problem.times > 1 || problem.sites > 1) return run(Choice<VaryingCoefficients<T>>{});
  if (problem.groups == 1 && problem.coefficients[1] == 1)
    return run(Choice<ConstantCoefficients<T, true>>{});
  return run(Choice<ConstantCoefficients<T, false>>{});
}

template <class T>
bool integrate(const Integration<T>& problem) {
  if (problem.terms.first_term) return integrate_ensemble<QuadraticStepper<T>>(problem);
  if (suits_ring_kernel(problem)) return integrate_along_ring(problem);
  return with_coefficients(problem, [&](auto choice) {
    return integrate_ensemble<Lorenz96Stepper<T, typename decltype(choice)::Type>>(problem);
  });
}

template <class T>
void integrate_adjoint(const IntegrationAdjoint<T>& adjoint) {
  with_coefficients(adjoint.forward, [&](auto choice) {
    using Coefficients = typename decltype(choice)::Type;
    if (adjoint.of_coefficients) return run_adjoint<T, Coefficients, true>(adjoint);
    run_adjoint<T, Coefficients, false>(adjoint);
  });
}

template <class T>
int64_t multiply_adds(int64_t rounds) {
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
    for (int i = 1; i < chains; ++i) x[0] = x[0] + x[i];
    opaque = T(sum_lanes(x[0]));
  });
  return tasks * rounds * chains * V::lanes;
}

template <class T>
constexpr Kernels<T> kernels_for() {
  return {integrate<T>, integrate_adjoint<T>, step_fluctuations<T>, step_fluctuations_back<T>,
          multiply_adds<T>};
}

}  // namespace

extern const InstructionSet kernels;
const InstructionSet kernels = {STATSTOCH_TARGET_NAME, kernels_for<float>(), kernels_for<double>()};

}  // namespace statstoch::STATSTOCH_TARGET
