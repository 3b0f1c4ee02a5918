// A mixed-radix FFT of any length whose elements are whole vectors, one transform per lane.
// Libraries transform along memory, and would need each tile transposed first.
#pragma once

#include "simd/lanes/butterflies.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
class FourierPlan : Butterflies<T> {
  using C = Complex<Vector<T>>;
  using Butterflies<T>::butterfly, Butterflies<T>::plus, Butterflies<T>::rotated;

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
