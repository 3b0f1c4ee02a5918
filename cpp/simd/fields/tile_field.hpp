// A field lays a block of members out in vectors, and goes over their slopes. It has:
//
//   members, size, forced     members in a block; its vectors; how many of them, the first, are forced
//   cell(member, variable)    a place in the block, counted in numbers
//   slopes(y, rest, visit)    calls visit(i, slope, scheme) for each vector; rest(i, at) is its forcing and
//                             damping, under the coefficients of vector `at`
//   adjoint_slopes(y, v, rest, visit), gather_parameters(y, v, weight, sums), two_stages<First>(...)
//
// This one serves any formula, with members across the lanes of `Count` vectors.
#pragma once

#include "formulas/dual.hpp"
#include "formulas/lorenz96.hpp"
#include "simd/lanes/pack.hpp"
#include "simd/lanes/tile.hpp"
#include "simd/lanes/window.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T, class Formula, int Count>
class TileField {
  using V = Vector<T>;

 public:
  // How many consecutive vectors hold each variable, or 0 if a vector holds several.
  static constexpr int kTiles = Count;

  static int64_t members_for(const Integration<T>&, int64_t) { return Count * V::lanes; }

  TileField(const Integration<T>& problem, int64_t)
      : size(problem.n * Count),
        forced(problem.forced * Count),
        formula_(problem),
        scheme_(problem.dt),
        shared_(problem.groups == 1) {}

  static constexpr int64_t members = Count * V::lanes;
  const int64_t size, forced;

  int64_t cell(int64_t member, int64_t variable) const { return variable * members + member; }

  template <class Read, class Rest, class Visit>
  STATSTOCH_INLINE void slopes(Read y, Rest rest, Visit visit) const {
    const Formula formula = formula_;
    each_variable(rest, visit, [&](int i, auto start) STATSTOCH_INLINE_LAMBDA {
      return formula.drift(i, packed(y), start);
    });
  }

  template <class Read, class ReadCotangent, class Rest, class Visit>
  STATSTOCH_INLINE void adjoint_slopes(Read y, ReadCotangent v, Rest rest, Visit visit) const {
    const Formula formula = formula_;
    each_variable(rest, visit, [&](int i, auto start) STATSTOCH_INLINE_LAMBDA {
      return formula.drift_adjoint(i, packed(y), packed(v), start);
    });
  }

  // It has no quicker way through two stages than one after the other.
  template <int First, class Rest>
  bool two_stages(const V*, const V*, V*, V*, V*, Rest) const {
    return false;
  }

  void gather_parameters(const V* y, const V* v, V weight, V* sums) const {
    using Numbers = Pack<V, Count>;
    const auto add = [=](int parameter, const Numbers& a, const Numbers& b) STATSTOCH_INLINE_LAMBDA {
      V sum = sums[parameter];
      STATSTOCH_UNROLL
      for (int c = 0; c < Count; ++c) sum = multiply_add(a.item[c], b.item[c], sum);
      sums[parameter] = sum;
    };
    const auto read = packed([=](int64_t i) STATSTOCH_INLINE_LAMBDA { return y[i]; });
    for (int i = 0; i * Count < size; ++i) {
      formula_.gather_parameters(i, read, Numbers::of([=](int c) { return weight * v[i * Count + c]; }), add);
    }
  }

 protected:
  template <class Read>
  static STATSTOCH_INLINE auto packed(Read read) {
    return [=](int64_t variable) STATSTOCH_INLINE_LAMBDA {
      return Pack<decltype(read(0)), Count>::of(
          [=](int c) STATSTOCH_INLINE_LAMBDA { return read(variable * Count + c); });
    };
  }

  template <class Rest, class Visit, class Slope>
  STATSTOCH_INLINE void each_variable(Rest rest, Visit visit, Slope slope) const {
    using Numbers = Pack<decltype(rest(0, 0)), Count>;
    const RungeKutta<V> scheme = scheme_;
    const bool shared = Count > 1 && shared_;
    for (int64_t i = 0, n = size / Count, with_rest = forced / Count; i < n; ++i) {
      // Loads limit a sparse system. Where all members share their coefficients, one load serves every tile.
      const auto start = [&](int spacing) STATSTOCH_INLINE_LAMBDA {
        return Numbers::of(
            [&](int c) STATSTOCH_INLINE_LAMBDA { return rest(i * Count + c, i * Count + c * spacing); });
      };
      const Numbers result = slope(int(i), i >= with_rest ? Numbers(T(0)) : shared ? start(0) : start(1));
      STATSTOCH_UNROLL
      for (int c = 0; c < Count; ++c) visit(i * Count + c, result.item[c], scheme);
    }
  }

  const Formula formula_;
  const RungeKutta<V> scheme_;
  const bool shared_;
};

// Lorenz-96's, whose neighbours slide along. Its own kernels fuse the stages too, so only its tangent takes
// this.
template <class T>
class RingField : public TileField<T, Lorenz96Formula<T>, 1> {
 public:
  using TileField<T, Lorenz96Formula<T>, 1>::TileField;

  template <class Read, class Rest, class Visit>
  STATSTOCH_INLINE void slopes(Read y, Rest rest, Visit visit) const {
    using N = decltype(y(0));
    const RungeKutta<Vector<T>> scheme = this->scheme_;
    const int64_t n = this->size;
    N window[4] = {y(0), y(n - 2), y(n - 1), y(0)};
    int64_t j = 0;
    const auto step = [&](N ahead) STATSTOCH_INLINE_LAMBDA {
      slide_in(window, ahead);
      visit(
          j,
          Ring{4}.advection(2, [&](int i) STATSTOCH_INLINE_LAMBDA { return window[i]; }, rest(j, j)), scheme);
      ++j;
    };
    in_fours(n - 1, [&]() STATSTOCH_INLINE_LAMBDA { step(y(j + 1)); });
    step(y(0));
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
