// A mixed-radix FFT of any length whose elements are whole vectors, one transform per lane.
// Libraries transform along memory, and would need each tile transposed first.
#pragma once

#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class FourierPlan {
  using V = Vector<T>;
  using C = Complex<V>;

 public:
  explicit FourierPlan(int64_t n) : n_(n), roots_(n), wavenumbers_(n) {
    for (int64_t j = 0; j < n; ++j) roots_[j] = {T(cos(2 * M_PI * j / n)), T(-sin(2 * M_PI * j / n))};
    int64_t rest = n;
    for (int64_t radix = 8; radix > 2; radix /= 2) {
      for (; rest > 1 && rest % radix == 0; rest /= radix) radices_[passes_++] = radix;
    }
    for (int64_t radix = 2; rest > 1; ++radix) {
      for (; rest % radix == 0; rest /= radix) radices_[passes_++] = radix;
    }
    for (int64_t position = 0; position < n; ++position) {
      int64_t span = n, weight = 1, wavenumber = 0;
      for (int pass = 0; pass < passes_; weight *= radices_[pass++]) {
        wavenumber += position % span / (span / radices_[pass]) * weight;
        span /= radices_[pass];
      }
      wavenumbers_[position] = n == kUsualSites ? (position / 5 * 25 + position % 5 * 16) % n : wavenumber;
    }
  }

  // The transform leaves its output in an order of its own.
  int64_t wavenumber_at(int64_t position) const { return wavenumbers_[position]; }

  // Reads each input(j) once and calls output(position, value) once for each. `work` holds 2 n items.
  // Usual says whether n is kUsualSites.
  template <bool Usual, class Input, class Output>
  STATSTOCH_INLINE void transform(Input input, Output output, C* work) const {
    if constexpr (Usual) {
      transform_usual(input, output, work);
    } else {
      const auto read = [=](int64_t j) { return work[j]; };
      const auto write = [=](int64_t j, C x) { work[j] = x; };
      if (passes_ == 1) return pass(radices_[0], n_, input, output, work + n_);
      pass(radices_[0], n_, input, write, work + n_);
      int64_t span = n_ / radices_[0];
      for (int i = 1; i + 1 < passes_; span /= radices_[i++]) pass(radices_[i], span, read, write, work + n_);
      pass(span, span, read, output, work + n_);
    }
  }

 private:
  static STATSTOCH_INLINE C plus(C a, C b) { return {a.re + b.re, a.im + b.im}; }
  static STATSTOCH_INLINE C minus(C a, C b) { return {a.re - b.re, a.im - b.im}; }
  static STATSTOCH_INLINE C scaled_plus(T a, C x, C y) {
    return {multiply_add(V(a), x.re, y.re), multiply_add(V(a), x.im, y.im)};
  }
  static STATSTOCH_INLINE C rotated(C x, Complex<T> w) {
    return {multiply_add(-V(w.im), x.im, V(w.re) * x.re), multiply_add(V(w.im), x.re, V(w.re) * x.im)};
  }
  // even - i odd and even + i odd: the outputs k and radix - k.
  static STATSTOCH_INLINE void mirror(C even, C odd, C& low, C& high) {
    low = {even.re + odd.im, even.im - odd.re};
    high = {even.re - odd.im, even.im + odd.re};
  }
  static STATSTOCH_INLINE void mirror(C even, T scale, C odd, C& low, C& high) {
    low = {multiply_add(V(scale), odd.im, even.re), multiply_add(-V(scale), odd.re, even.im)};
    high = {multiply_add(-V(scale), odd.im, even.re), multiply_add(V(scale), odd.re, even.im)};
  }

  static STATSTOCH_INLINE void butterfly(C (&x)[2]) {
    const C sum = plus(x[0], x[1]);
    x[1] = minus(x[0], x[1]);
    x[0] = sum;
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[4]) {
    const C even = plus(x[0], x[2]), odd = plus(x[1], x[3]);
    mirror(minus(x[0], x[2]), minus(x[1], x[3]), x[1], x[3]);
    x[0] = plus(even, odd);
    x[2] = minus(even, odd);
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[8]) {
    constexpr T root = 0.70710678118654752;
    C even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly(even);
    butterfly(odd);
    const C first = {odd[1].re + odd[1].im, odd[1].im - odd[1].re};
    const C third = {odd[3].re - odd[3].im, odd[3].re + odd[3].im};
    x[0] = plus(even[0], odd[0]), x[4] = minus(even[0], odd[0]);
    x[1] = scaled_plus(root, first, even[1]), x[5] = scaled_plus(-root, first, even[1]);
    mirror(even[2], odd[2], x[2], x[6]);
    x[3] = scaled_plus(-root, third, even[3]), x[7] = scaled_plus(root, third, even[3]);
  }
  static STATSTOCH_INLINE void butterfly(C (&x)[5]) {
    // The cosines of the fifth and two fifths of a turn are -1/4 plus and minus this spread.
    constexpr T spread = 0.55901699437494742, sin1 = 0.95105651629515357,
                sin2_over_sin1 = 0.61803398874989485;
    const C sum1 = plus(x[1], x[4]), gap1 = minus(x[1], x[4]), sum2 = plus(x[2], x[3]),
            gap2 = minus(x[2], x[3]);
    const C sum = plus(sum1, sum2), gap = minus(sum1, sum2), first = x[0];
    x[0] = plus(first, sum);
    const C centre = scaled_plus(T(-0.25), sum, first);
    mirror(scaled_plus(spread, gap, centre), sin1, scaled_plus(sin2_over_sin1, gap2, gap1), x[1], x[4]);
    mirror(scaled_plus(-spread, gap, centre), sin1, scaled_plus(-sin2_over_sin1, gap1, gap2), x[3], x[2]);
  }

  // 8 and 5 have no common factor, so Good and Thomas's order of the sites needs no rotations. Position
  // 5 a + b gets the wavenumber that is a modulo 8 and b modulo 5.
  template <class Input, class Output>
  static STATSTOCH_INLINE void transform_usual(Input input, Output output, C* work) {
    static_assert(kUsualSites == 8 * 5);
    STATSTOCH_UNROLL
    for (int b = 0; b < 5; ++b) {
      C x[8];
      STATSTOCH_UNROLL
      for (int a = 0; a < 8; ++a) x[a] = input((5 * a + 8 * b) % kUsualSites);
      butterfly(x);
      STATSTOCH_UNROLL
      for (int a = 0; a < 8; ++a) work[5 * a + b] = x[a];
    }
    _Pragma("GCC unroll 1") for (int64_t first = 0; first < kUsualSites; first += 5) {
      C x[5];
      STATSTOCH_UNROLL
      for (int b = 0; b < 5; ++b) x[b] = work[first + b];
      butterfly(x);
      STATSTOCH_UNROLL
      for (int b = 0; b < 5; ++b) output(first + b, x[b]);
    }
  }

  template <int Radix, class Read, class Write>
  STATSTOCH_INLINE void fixed_pass(int64_t span, Read read, Write write) const {
    const int64_t n = n_, gap = span / Radix, turn = uint32_t(n) / uint32_t(span);
    const Complex<T>* const roots = roots_;
    for (int64_t offset = 0; offset < gap; ++offset) {
      for (int64_t base = offset; base < n; base += span) {
        C x[Radix];
        STATSTOCH_UNROLL
        for (int i = 0; i < Radix; ++i) x[i] = read(base + i * gap);
        butterfly(x);
        if (offset) {
          STATSTOCH_UNROLL
          for (int k = 1; k < Radix; ++k) x[k] = rotated(x[k], roots[k * offset * turn]);
        }
        STATSTOCH_UNROLL
        for (int k = 0; k < Radix; ++k) write(base + k * gap, x[k]);
      }
    }
  }

  template <class Read, class Write>
  void pass(int64_t radix, int64_t span, Read read, Write write, C* spare) const {
    if (radix == 8) return fixed_pass<8>(span, read, write);
    if (radix == 4) return fixed_pass<4>(span, read, write);
    if (radix == 2) return fixed_pass<2>(span, read, write);
    if (radix == 5) return fixed_pass<5>(span, read, write);
    const int64_t gap = span / radix;
    for (int64_t offset = 0; offset < gap; ++offset) {
      for (int64_t base = offset; base < n_; base += span) {
        for (int64_t i = 0; i < radix; ++i) spare[i] = read(base + i * gap);
        for (int64_t k = 0; k < radix; ++k) {
          const int64_t turn = k * (n_ / radix);
          C sum = spare[0];
          for (int64_t i = 1, root = turn; i < radix; ++i, root += root + turn < n_ ? turn : turn - n_) {
            sum = plus(sum, rotated(spare[i], roots_[root]));
          }
          write(base + k * gap, rotated(sum, roots_[k * offset * (n_ / span)]));
        }
      }
    }
  }

  int64_t n_;
  Buffer<Complex<T>> roots_;
  Buffer<int64_t> wavenumbers_;
  int64_t radices_[64];
  int passes_ = 0;
};

}  // namespace statstoch::STATSTOCH_TARGET
