// Two-dimensional flow, with w = u + i v. The square of w holds both products that the advection of
// vorticity needs, and w h both that the advection of the topography h needs.
#pragma once

#include "formulas/etdrk4.hpp"

namespace statstoch::STATSTOCH_TARGET {

struct BarotropicFormula {
  static constexpr const char* name = "barotropic";

  template <class V>
  static STATSTOCH_INLINE Complex<V> square(Complex<V> w) {
    return {multiply_subtract(w.re, w.re, w.im * w.im), (w.re + w.re) * w.im};
  }
  template <class V>
  static STATSTOCH_INLINE Complex<V> slope(Complex<V> w, Complex<V> x) {
    return times(w + w, x);
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
