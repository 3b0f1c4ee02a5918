// A sparse quadratic system. Each equation is a sum of brackets of linear terms, and all but the first are
// multiplied by a variable. Factoring makes most terms cost one multiply-add.
//
// The layout begins with where each of the n equations, and then each of their n adjoints, starts in it.
// There follow: the first bracket; the number of lone products, and each one's factor, variable and
// parameter; the number of other factors, and each one's variable with its bracket. A bracket is its number
// of terms, then each term's variable and parameter. In spectral models most products are lone, and a loop of
// their own spares them a bracket's.
#pragma once

#include "formulas/number.hpp"
#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class T>
struct QuadraticFormula {
  static constexpr const char* name = "quadratic";
  int n;
  const int32_t* layout;
  const T* weights;

  STATSTOCH_INLINE explicit QuadraticFormula(const Integration<T>& problem)
      : n(int(problem.n)), layout(problem.system.layout), weights(problem.system.parameters) {}

  template <class V, class Read>
  STATSTOCH_INLINE V drift(int i, Read y, V rest) const {
    return evaluate(layout + layout[i], y, y, rest);
  }

  // The adjoint has the same form, with cotangents in the brackets.
  template <class V, class Read, class ReadCotangent>
  STATSTOCH_INLINE V drift_adjoint(int i, Read y, ReadCotangent v, V rest) const {
    return evaluate(layout + layout[n + i], y, v, rest);
  }

  // Calls add(parameter, a, b) for each term of equation i; a b is its share of that parameter's cotangent.
  template <class V, class Read, class Add>
  STATSTOCH_INLINE void gather_parameters(int i, Read y, V of_slope, Add add) const {
    const int32_t* next = layout + layout[i];
    const auto add_bracket = [&](V outside) STATSTOCH_INLINE_LAMBDA {
      for (int terms = *next++; terms > 0; --terms, next += 2) add(next[1], outside, y(next[0]));
    };
    add_bracket(of_slope);
    for (int lone = *next++; lone > 0; --lone, next += 3) add(next[2], of_slope * y(next[0]), y(next[1]));
    for (int factors = *next++; factors > 0; --factors) add_bracket(of_slope * y(*next++));
  }

 private:
  template <class V, class Read>
  STATSTOCH_INLINE V bracket(const int32_t*& next, Read inner, V sum) const {
    const int32_t* const end = next + 1 + 2 * *next;
    STATSTOCH_NO_UNROLL
    for (++next; next != end; next += 2) sum = scale_add(weights[next[1]], inner(next[0]), sum);
    return sum;
  }

  template <class V, class ReadFactor, class Read>
  STATSTOCH_INLINE V evaluate(const int32_t* next, ReadFactor outer, Read inner, V sum) const {
    sum = bracket(next, inner, sum);
    STATSTOCH_NO_UNROLL
    for (int lone = *next++; lone > 0; --lone, next += 3)
      sum = multiply_add(outer(next[0]), scaled(weights[next[2]], inner(next[1])), sum);
    for (int factors = *next++; factors > 0; --factors) {
      const int factor = *next++;
      const V inside = bracket(next, inner, V(T(0)));
      sum = multiply_add(outer(factor), inside, sum);
    }
    return sum;
  }
};

}  // namespace statstoch::STATSTOCH_TARGET
