// Cox and Matthews's exponential Runge-Kutta scheme for du/dt = L u + N(u), one mode at a time.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class V>
STATSTOCH_INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}
template <class V>
STATSTOCH_INLINE Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
}

// a x, and a x + c. With `Real`, the imaginary part of a is known to be zero.
template <bool Real = false, class A, class V>
STATSTOCH_INLINE Complex<V> times(Complex<A> a, Complex<V> x) {
  const V re(a.re), im(a.im);
  if (Real) return {re * x.re, re * x.im};
  return {subtract_product(re * x.re, im, x.im), multiply_add(im, x.re, re * x.im)};
}
template <bool Real = false, class A, class V>
STATSTOCH_INLINE Complex<V> times_plus(Complex<A> a, Complex<V> x, Complex<V> c) {
  const V re(a.re), im(a.im);
  c = {multiply_add(re, x.re, c.re), multiply_add(re, x.im, c.im)};
  if (Real) return c;
  return {subtract_product(c.re, im, x.im), multiply_add(im, x.re, c.im)};
}

// a x*, and (a x)* + c.
template <class A, class V>
STATSTOCH_INLINE Complex<V> times_conjugate(Complex<A> a, Complex<V> x) {
  const V re(a.re), im(a.im);
  return {multiply_add(im, x.im, re * x.re), subtract_product(im * x.re, re, x.im)};
}
template <class A, class V>
STATSTOCH_INLINE Complex<V> conjugate_times_plus(Complex<A> a, Complex<V> x, Complex<V> c) {
  const V re(a.re), im(a.im);
  return {subtract_product(multiply_add(re, x.re, c.re), im, x.im),
          subtract_product(subtract_product(c.im, re, x.im), im, x.re)};
}

// phi_0 = exp(z), and phi_{k+1} = (phi_k - 1 / k!) / z. Near zero that cancels, so the series is taken.
inline void phi_functions(Complex<double> z, Complex<double> (&phi)[4]) {
  constexpr double inverse_factorials[] = {1, 1, 0.5, 1.0 / 6};
  const double norm = z.re * z.re + z.im * z.im;
  if (norm < 1) {
    Complex<double> sum{1, 0};
    for (int k = 20; k > 3; --k) sum = times_plus(Complex<double>{z.re / k, z.im / k}, sum, {1, 0});
    phi[3] = {sum.re / 6, sum.im / 6};
    for (int k = 2; k >= 0; --k) phi[k] = times_plus(z, phi[k + 1], {inverse_factorials[k], 0});
    return;
  }
  phi[0] = {exp(z.re) * cos(z.im), exp(z.re) * sin(z.im)};
  for (int k = 0; k < 3; ++k) {
    phi[k + 1] = times(Complex<double>{z.re / norm, -z.im / norm},
                       Complex<double>{phi[k].re - inverse_factorials[k], phi[k].im});
  }
}

template <class T>
struct Etdrk4 {
  // The decay over a whole and a half step, the gain of a half step, and the weights of the four stages.
  Complex<T> whole, half, gain, first, middle, last;

  Etdrk4() = default;
  Etdrk4(Complex<T> rate, double dt) {
    Complex<double> phi[4];
    const auto sum = [&](double a, double b, double c, double d) {
      // What a fast mode keeps of itself would be denormal, and slow.
      const auto rounded = [](double x) { return fabs(x) < 1e-30 ? T(0) : T(x); };
      return Complex<T>{rounded(a * phi[0].re + b * phi[1].re + c * phi[2].re + d * phi[3].re),
                        rounded(a * phi[0].im + b * phi[1].im + c * phi[2].im + d * phi[3].im)};
    };
    phi_functions({rate.re * dt / 2, rate.im * dt / 2}, phi);
    half = sum(1, 0, 0, 0), gain = sum(0, dt / 2, 0, 0);
    phi_functions({rate.re * dt, rate.im * dt}, phi);
    whole = sum(1, 0, 0, 0), first = sum(0, dt, -3 * dt, 4 * dt);
    middle = sum(0, 0, 2 * dt, -4 * dt), last = sum(0, 0, -dt, 4 * dt);
  }

  // Takes stage 0 ... 3's N into `sum` and `pending`, and returns the next stage's argument, or the new
  // state.
  template <int Stage, bool Real, class V>
  STATSTOCH_INLINE Complex<V> advance(const Complex<V>& start, Complex<V> slope, Complex<V>& sum,
                                      Complex<V>& pending) const {
    if (Stage == 3) return times_plus<Real>(last, slope, sum);
    const Complex<V> gained = times<Real>(gain, slope);
    sum = Stage ? times_plus<Real>(middle, slope, sum)
                : times_plus<Real>(first, slope, times<Real>(whole, start));
    if (Stage == 2) return pending + gained + gained;
    const Complex<V> next = times_plus<Real>(half, start, gained);
    if (Stage == 0) pending = times<Real>(half, next) - gained;
    return next;
  }

  // The adjoint. Cotangents pair with values as Re(a b), without a conjugate, so each weight is its own
  // transpose. `of_arguments` are those of the later stages, as they came from their own N alone.
  template <class V>
  STATSTOCH_INLINE Complex<V> of_slope(int stage, Complex<V> of_end,
                                       const Complex<V> (&of_arguments)[4]) const {
    if (stage == 3) return times(last, of_end);
    if (stage == 2) return times_plus(gain, of_arguments[3] + of_arguments[3], times(middle, of_end));
    if (stage == 1) return times_plus(gain, of_arguments[2], times(middle, of_end));
    return times_plus(gain, of_first_argument(of_arguments) - of_arguments[3], times(first, of_end));
  }
  template <class V>
  STATSTOCH_INLINE Complex<V> of_start(Complex<V> of_end, const Complex<V> (&of_arguments)[4]) const {
    return times_plus(half, of_first_argument(of_arguments) + of_arguments[2],
                      times_plus(whole, of_end, of_arguments[0]));
  }

 private:
  // The last stage's argument starts from it.
  template <class V>
  STATSTOCH_INLINE Complex<V> of_first_argument(const Complex<V> (&of_arguments)[4]) const {
    return times_plus(half, of_arguments[3], of_arguments[1]);
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
