// Windows of a few neighbouring values, which slide along a ring in registers.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

template <class N, int Length>
STATSTOCH_INLINE void slide_in(N (&window)[Length], N value) {
  STATSTOCH_UNROLL
  for (int i = 0; i + 1 < Length; ++i) window[i] = window[i + 1];
  window[Length - 1] = value;
}

// Four steps bring a window back to the registers that it started in.
template <class Step>
STATSTOCH_INLINE void in_fours(int64_t count, Step step) {
  STATSTOCH_NO_UNROLL
  for (; count >= 4; count -= 4) step(), step(), step(), step();
  STATSTOCH_NO_UNROLL
  for (; count > 0; --count) step();
}

}  // namespace statstoch::STATSTOCH_TARGET
