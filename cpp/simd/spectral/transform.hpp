// A Fourier transform of length 2^k or 3 2^k, one per lane, and its transpose. The one leaves its output
// scrambled and the other takes that order, so a product of fields needs no sorting. Both have the sign -i.
#pragma once

#include "simd/lanes/butterflies.hpp"
#include "simd/lanes/tile.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Of the equal parts of a line from which the outermost butterflies take one element each.
struct Part {
  int index, count;
};

// Ways to reach a transform's elements.
template <class C>
struct Line {
  C* items;
  STATSTOCH_INLINE C get(int64_t j, Part) const { return items[j]; }
  STATSTOCH_INLINE void set(int64_t j, Part, C x) const { items[j] = x; }
};
template <class C>
struct Column {
  C* items;
  int64_t stride;
  STATSTOCH_INLINE C get(int64_t j, Part) const { return items[j * stride]; }
  STATSTOCH_INLINE void set(int64_t j, Part, C x) const { items[j * stride] = x; }
};
// Its middle third is zero, and not stored. Most parts lie wholly in one third, which the compiler then
// knows.
template <class C>
struct Band {
  C* items;
  int64_t low, dropped;
  STATSTOCH_INLINE C get(int64_t j, Part part) const {
    return is_low(j, part) ? items[j] : is_high(j, part) ? items[j - dropped] : C{};
  }
  STATSTOCH_INLINE void set(int64_t j, Part part, C x) const {
    if (is_low(j, part)) items[j] = x;
    if (is_high(j, part)) items[j - dropped] = x;
  }
  STATSTOCH_INLINE bool is_low(int64_t j, Part part) const {
    return 3 * (part.index + 1) <= part.count || (3 * part.index < part.count && j < low);
  }
  STATSTOCH_INLINE bool is_high(int64_t j, Part part) const {
    return 3 * part.index > 2 * part.count || (3 * (part.index + 1) > 2 * part.count && j >= low + dropped);
  }
};

template <class T>
class ScrambledTransform : Butterflies<T> {
  using C = Complex<Vector<T>>;
  using Butterflies<T>::butterfly, Butterflies<T>::rotated;

 public:
  explicit ScrambledTransform(int64_t n) : n_(n), roots_(2 * n), points_(n) {
    int twos = 0;
    for (int64_t rest = n; rest % 2 == 0; rest /= 2) ++twos;
    if (twos < 2 || (n >> twos != 1 && n >> twos != 3)) refuse("The grid's size must be 2^k or 3 2^k.");
    // The last pass has no rotations, so it gets the largest radix.
    if (n % 3 == 0) radices_[passes_++] = 3;
    for (; twos % 3; twos -= 2) radices_[passes_++] = 4;
    for (; twos; twos -= 3) radices_[passes_++] = 8;

    int64_t span = n, filled = 0;
    for (int pass = 0; pass < passes_; span /= radices_[pass++]) {
      spans_[pass] = span, first_roots_[pass] = filled;
      for (int64_t offset = 1; offset < span / radices_[pass]; ++offset) {
        for (int k = 1; k < radices_[pass]; ++k) {
          const double angle = 2 * M_PI * k * offset / span;
          roots_[filled++] = {T(cos(angle)), T(-sin(angle))};
        }
      }
    }
    for (int64_t position = 0; position < n; ++position) {
      int64_t weight = 1;
      points_[position] = 0;
      for (int pass = 0; pass < passes_; weight *= radices_[pass++])
        points_[position] += position % spans_[pass] / (spans_[pass] / radices_[pass]) * weight;
    }
  }

  int64_t point_at(int64_t position) const { return points_[position]; }

  // `work` holds n items, and may be those of `from` or of `to`.
  template <class From, class To>
  void forward(From from, C* work, To to) const {
    const Line<C> line{work};
    if (passes_ == 1) return pass<false>(0, from, to);
    pass<false>(0, from, line);
    for (int i = 1; i + 1 < passes_; ++i) pass<false>(i, line, line);
    pass<false>(passes_ - 1, line, to);
  }

  template <class From, class To>
  void transposed(From from, C* work, To to) const {
    const Line<C> line{work};
    if (passes_ == 1) return pass<true>(0, from, to);
    pass<true>(passes_ - 1, from, line);
    for (int i = passes_ - 2; i > 0; --i) pass<true>(i, line, line);
    pass<true>(0, line, to);
  }

  // `forward`, then `change` at each point, then `transposed`. The innermost passes share their registers.
  template <class Items, class Change>
  void there_and_back(Items items, C* work, Change change) const {
    const Line<C> line{work};
    if (passes_ == 1) return innermost_passes<8>(items, change);
    pass<false>(0, items, line);
    for (int i = 1; i + 1 < passes_; ++i) pass<false>(i, line, line);
    if (radices_[passes_ - 1] == 8) {
      innermost_passes<8>(line, change);
    } else {
      innermost_passes<4>(line, change);
    }
    for (int i = passes_ - 2; i > 0; --i) pass<true>(i, line, line);
    pass<true>(0, line, items);
  }

 private:
  template <int Radix, class Items, class Change>
  __attribute__((noinline)) void innermost_passes(Items items, Change change) const {
    for (int64_t first = 0, n = n_; first < n; first += Radix) {
      C x[Radix];
      STATSTOCH_UNROLL
      for (int i = 0; i < Radix; ++i) x[i] = items.get(first + i, {i, Radix});
      butterfly(x);
      STATSTOCH_UNROLL
      for (int i = 0; i < Radix; ++i) x[i] = change(x[i]);
      butterfly(x);
      STATSTOCH_UNROLL
      for (int i = 0; i < Radix; ++i) items.set(first + i, {i, Radix}, x[i]);
    }
  }

  template <bool Transposed, class From, class To>
  __attribute__((noinline)) void pass(int index, From from, To to) const {
    if (radices_[index] == 8) return fixed_pass<8, Transposed>(index, from, to);
    if (radices_[index] == 4) return fixed_pass<4, Transposed>(index, from, to);
    fixed_pass<3, Transposed>(index, from, to);
  }

  template <int Radix, bool Transposed, class From, class To>
  STATSTOCH_INLINE void fixed_pass(int index, From from, To to) const {
    const int64_t n = n_, span = spans_[index], gap = span / Radix;
    const auto group = [=](int64_t base, const Complex<T>* roots, bool rotates) STATSTOCH_INLINE_LAMBDA {
      C x[Radix];
      STATSTOCH_UNROLL
      for (int i = 0; i < Radix; ++i) {
        x[i] = from.get(base + i * gap, {i, Radix});
        if (Transposed && rotates && i) x[i] = rotated(x[i], roots[i - 1]);
      }
      butterfly(x);
      STATSTOCH_UNROLL
      for (int k = 0; k < Radix; ++k)
        to.set(base + k * gap, {k, Radix}, !Transposed && rotates && k ? rotated(x[k], roots[k - 1]) : x[k]);
    };
    const Complex<T>* const first_roots = roots_ + first_roots_[index];
    for (int64_t first = 0; first < n; first += span) {
      group(first, first_roots, false);
      const Complex<T>* roots = first_roots;
      for (int64_t base = first + 1; base < first + gap; ++base, roots += Radix - 1) group(base, roots, true);
    }
  }

  static constexpr int kMostPasses = 24;
  int64_t n_;
  Buffer<Complex<T>> roots_;
  Buffer<int64_t> points_;
  int radices_[kMostPasses], passes_ = 0;
  int64_t spans_[kMostPasses], first_roots_[kMostPasses];
};

}  // namespace statstoch::STATSTOCH_TARGET
