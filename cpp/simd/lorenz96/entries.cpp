// Lorenz-96's own kernels, which fuse the stages of a step.
#include "simd/entries.hpp"
#include "formulas/systems.hpp"
#include "simd/ensemble/ensemble.hpp"
#include "simd/lorenz96/adjoint.hpp"
#include "simd/lorenz96/few_members.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

// Calls `run` with the cheapest form that the problem's coefficients can take. Processors without AVX2 are
// too rare to be worth the time that building each form takes.
template <class T, class Run>
auto with_coefficients(const Integration<T>& problem, Run run) {
  if constexpr (kWorthSpecialising) {
    if (problem.times == 1 && problem.sites == 1) {
      if (problem.groups == 1 && problem.coefficients[1] == 1)
        return run(Choice<ConstantCoefficients<T, true>>{});
      return run(Choice<ConstantCoefficients<T, false>>{});
    }
  }
  return run(Choice<VaryingCoefficients<T>>{});
}

}  // namespace

template <class T>
bool integrate_lorenz96(const Integration<T>& problem) {
  if (has_few_members(problem)) return integrate_few_members(problem);
  return with_coefficients(problem, [&](auto choice) {
    return integrate_ensemble<Lorenz96Members<T, typename decltype(choice)::Type>>(problem);
  });
}

template <class T>
void integrate_lorenz96_back(const IntegrationAdjoint<T>& adjoint) {
  with_coefficients(adjoint.forward, [&](auto choice) {
    using Coefficients = typename decltype(choice)::Type;
    if (adjoint.of_coefficients)
      return run_adjoint<TileAdjoint<T, Coefficients, true>>(adjoint, Vector<T>::lanes);
    run_adjoint<TileAdjoint<T, Coefficients, false>>(adjoint, Vector<T>::lanes);
  });
}

template bool integrate_lorenz96(const Integration<float>&);
template bool integrate_lorenz96(const Integration<double>&);
template void integrate_lorenz96_back(const IntegrationAdjoint<float>&);
template void integrate_lorenz96_back(const IntegrationAdjoint<double>&);

}  // namespace statstoch::STATSTOCH_TARGET
