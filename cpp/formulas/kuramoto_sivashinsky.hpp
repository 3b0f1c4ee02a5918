// Kuramoto-Sivashinsky. Two neighbouring points of the real field are one complex number, which halves the
// transforms.
#pragma once

#include "formulas/etdrk4.hpp"

namespace statstoch::STATSTOCH_TARGET {

struct KuramotoSivashinskyFormula {
  static constexpr const char* name = "kuramoto_sivashinsky";

  template <class V>
  static STATSTOCH_INLINE Complex<V> square(Complex<V> w) {
    return {w.re * w.re, w.im * w.im};
  }
  template <class V>
  static STATSTOCH_INLINE Complex<V> slope(Complex<V> w, Complex<V> x) {
    return {(w.re + w.re) * x.re, (w.im + w.im) * x.im};
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
