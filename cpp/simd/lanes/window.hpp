// Windows of a few neighbouring values, which slide along a ring in registers.
#pragma once

#include "formulas/number.hpp"

namespace statstoch::STATSTOCH_TARGET {

// Clang would turn a loop into a memmove, which keeps the window in memory.
template <int From = 0, class N, int Length>
STATSTOCH_INLINE void slide_in(N (&window)[Length], N value) {
  if constexpr (From + 1 < Length) {
    window[From] = window[From + 1];
    slide_in<From + 1>(window, value);
  } else {
    window[From] = value;
  }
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
