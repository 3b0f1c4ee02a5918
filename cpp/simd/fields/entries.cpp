// Picks the field that suits a system and the size of its ensemble.
#include "formulas/systems.hpp"

#include <type_traits>

#include "simd/ensemble/ensemble.hpp"
#include "simd/entries.hpp"
#include "simd/fields/derivatives.hpp"
#include "simd/fields/sector_field.hpp"
#include "simd/fields/tile_field.hpp"

namespace statstoch::STATSTOCH_TARGET {
namespace {

// Reading a term's indices and weight once for several vectors spreads their cost. Eight sums also cover the
// latency of two multiply-add units.
constexpr int kWideTiles = 8;

// Calls run(Choice<Field>). Only problems that are `Long` get code for wide blocks, which bounds the build.
template <bool Long, class Formula, class T, class Run>
void with_field(const Integration<T>& problem, Run run) {
  if constexpr (std::is_same_v<Formula, TwoScaleFormula<T>>) {
    run(Choice<SectorField<T>>{});
  } else if constexpr (std::is_same_v<Formula, Lorenz96Formula<T>>) {
    run(Choice<RingField<T>>{});
  } else {
    if constexpr (Long && kWorthSpecialising) {
      if (2 * problem.rows >= kWideTiles * Vector<T>::lanes)
        return run(Choice<TileField<T, Formula, kWideTiles>>{});
    }
    run(Choice<TileField<T, Formula, 1>>{});
  }
}

template <class T, class Run>
void with_formula(const Integration<T>& problem, Run run) {
  if (!Systems::select(problem, run)) refuse("There is no kernel of that name.");
}

}  // namespace

template <class T>
bool integrate(const Integration<T>& problem) {
  if (is_spectral(problem.system.kernel)) return integrate_spectral(problem);
  bool finite = true;
  with_formula(problem, [&](auto formula) {
    using Formula = typename decltype(formula)::Type;
    if constexpr (std::is_same_v<Formula, Lorenz96Formula<T>>) {
      finite = integrate_lorenz96(problem);
    } else {
      with_field<true, Formula>(problem, [&](auto field) {
        finite = integrate_ensemble<FieldMembers<T, typename decltype(field)::Type>>(problem);
      });
    }
  });
  return finite;
}

template <class T>
void integrate_back(const IntegrationAdjoint<T>& adjoint) {
  const Integration<T>& problem = adjoint.forward;
  if (is_spectral(problem.system.kernel)) return integrate_spectral_back(adjoint);
  with_formula(problem, [&](auto formula) {
    using Formula = typename decltype(formula)::Type;
    if constexpr (std::is_same_v<Formula, Lorenz96Formula<T>>) {
      integrate_lorenz96_back(adjoint);
    } else {
      with_field<true, Formula>(problem, [&](auto field) {
        using Field = typename decltype(field)::Type;
        run_adjoint<FieldAdjoint<T, Field>>(adjoint, Field::members_for(problem, problem.rows));
      });
    }
  });
}

template <class T>
bool integrate_tangent(const IntegrationTangent<T>& tangent) {
  if (is_spectral(tangent.forward.system.kernel)) return integrate_spectral_tangent(tangent);
  bool finite = true;
  with_formula(tangent.forward, [&](auto formula) {
    with_field<false, typename decltype(formula)::Type>(
        tangent.forward, [&](auto field) { finite = run_tangent<typename decltype(field)::Type>(tangent); });
  });
  return finite;
}

template bool integrate(const Integration<float>&);
template bool integrate(const Integration<double>&);
template void integrate_back(const IntegrationAdjoint<float>&);
template void integrate_back(const IntegrationAdjoint<double>&);
template bool integrate_tangent(const IntegrationTangent<float>&);
template bool integrate_tangent(const IntegrationTangent<double>&);

}  // namespace statstoch::STATSTOCH_TARGET
