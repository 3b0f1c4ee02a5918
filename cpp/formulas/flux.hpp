// One entry of B(z, z), from the list of terms of a `Flux`.
#pragma once

#include "formulas/number.hpp"
#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class V, class T, class Read>
STATSTOCH_INLINE V quadratic_term(const Flux<T>& flux, int64_t site, Read z) {
  V sum(0.0);
  STATSTOCH_NO_UNROLL
  for (int term = site ? flux.term_ends[site - 1] : 0; term < flux.term_ends[site]; ++term)
    sum = multiply_add(V(flux.values[term]) * z(flux.factors[2 * term]), z(flux.factors[2 * term + 1]), sum);
  return sum;
}

}  // namespace statstoch::STATSTOCH_TARGET
