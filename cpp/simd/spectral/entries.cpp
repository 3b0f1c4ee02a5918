// The spectral systems that have a kernel.
#include "simd/entries.hpp"

#include "formulas/barotropic.hpp"
#include "formulas/kuramoto_sivashinsky.hpp"
#include "simd/ensemble/ensemble.hpp"
#include "simd/spectral/derivatives.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

template <class... Formulas>
struct SpectralList {
  // Calls run(formula) for the one of this name, and returns whether there is one.
  template <class Run>
  static bool select(const char* kernel, Run run) {
    return ((strcmp(kernel, Formulas::name) == 0 && (run(Formulas{}), true)) || ...);
  }
};

using SpectralSystems = SpectralList<BarotropicFormula, KuramotoSivashinskyFormula>;

}  // namespace

bool is_spectral(const char* kernel) {
  return SpectralSystems::select(kernel, [](auto) {});
}

template <class T>
bool integrate_spectral(const Integration<T>& problem) {
  const SpectralPlan<T> plan(problem);
  const ModalTable<T> table(problem, plan, problem.coefficients);
  const Planned<Integration<T>, T> planned{problem, table};
  const Integration<T>& plain = planned;
  bool finite = true;
  SpectralSystems::select(problem.system.kernel, [&](auto formula) {
    finite = integrate_ensemble<SpectralMembers<T, decltype(formula)>, true>(plain);
  });
  return finite;
}

template <class T>
void integrate_spectral_back(const IntegrationAdjoint<T>& adjoint) {
  if (adjoint.of_parameters)
    refuse("A spectral system has gradients for its state, forcing and damping only.");
  const SpectralPlan<T> plan(adjoint.forward);
  const ModalTable<T> table(adjoint.forward, plan, adjoint.forward.coefficients);
  const Planned<IntegrationAdjoint<T>, T> planned{adjoint, table};
  const IntegrationAdjoint<T>& plain = planned;
  SpectralSystems::select(adjoint.forward.system.kernel, [&](auto formula) {
    run_adjoint<SpectralAdjoint<T, decltype(formula)>>(plain, Vector<T>::lanes);
  });
}

template <class T>
bool integrate_spectral_tangent(const IntegrationTangent<T>& tangent) {
  const SpectralPlan<T> plan(tangent.forward);
  bool finite = true;
  SpectralSystems::select(tangent.forward.system.kernel, [&](auto formula) {
    finite = run_spectral_tangent<decltype(formula)>(tangent, plan);
  });
  return finite;
}

template bool integrate_spectral(const Integration<float>&);
template bool integrate_spectral(const Integration<double>&);
template void integrate_spectral_back(const IntegrationAdjoint<float>&);
template void integrate_spectral_back(const IntegrationAdjoint<double>&);
template bool integrate_spectral_tangent(const IntegrationTangent<float>&);
template bool integrate_spectral_tangent(const IntegrationTangent<double>&);

}  // namespace statstoch::STATSTOCH_TARGET
