// Every system that has a kernel. A formula is made from the problem, and has:
//
//   name                                  what its Python class asks for
//   drift(i, y, rest)                     rest plus equation i without forcing and damping; y(k) reads
//   variable k drift_adjoint(i, y, v, rest)          rest plus entry i of J(y)^T v gather_parameters(i, y,
//   v_i, add)     equation i's share of the parameters' cotangents, if it has any
//
// From these, each back end makes the steps, noise, statistics, tangent and adjoint.
#pragma once

#include "formulas/lorenz96.hpp"
#include "formulas/quadratic.hpp"
#include "formulas/two_scale.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class Chosen>
struct Choice {
  using Type = Chosen;
};

template <class Formula, class T>
bool is_system(const Integration<T>& problem) {
  return strcmp(problem.system.kernel, Formula::name) == 0;
}

template <template <class> class... Formulas>
struct SystemList {
  // Calls run(Choice<Formula>) for the problem's system, and returns whether there is one.
  template <class T, class Run>
  static bool select(const Integration<T>& problem, Run run) {
    return ((is_system<Formulas<T>>(problem) && (run(Choice<Formulas<T>>{}), true)) || ...);
  }
};

using Systems = SystemList<Lorenz96Formula, QuadraticFormula, TwoScaleFormula>;

}  // namespace statstoch::STATSTOCH_TARGET
