// The work that a back end is given. Arrays are C-contiguous; a complex one has a last axis of two reals.
// These are data alone: a member function could be merged across instruction sets.
#pragma once

#include <stdint.h>

namespace statstoch {

// A system with a quadratic term of the user's. Terms are sorted by the equation that they belong to.
template <class T>
struct SparseTerms {
  const int64_t* first_term;  // (n + 1); null selects Lorenz-96
  const int64_t* factors;     // (terms, 2); index n stands for the constant 1, which makes a term linear
  const T* weights;           // (terms)
  const T* noise;             // (n, sources)
  int64_t sources;
  uint64_t seed;
  int64_t entry, first_row, first_step;  // where this call lies in the noise stream
};

template <class T>
struct Integration {
  const T* start;  // (rows, n)
  T* end;          // (rows, n)
  int64_t rows, n, steps;
  double dt;
  // (times, groups, 2, sites): forcing and damping. times is 1, or 3 for each step, since a jump gives two
  // steps different values where they meet. sites is 1 or n, and each group serves rows / groups consecutive rows.
  const T* coefficients;
  int64_t times, groups, sites;

  // Samples are taken at the start and after each `every` steps.
  int64_t every;
  T* trace;        // (samples, rows, n), or null
  const T* pivot;  // (samples, n): subtracted before summing, so that variances lose no digits
  // (samples, width), or null. With x = u - pivot, sums over rows of: x_j; |DFT(x)_k|^2, which counts only
  // together with entry n - k; and, if width allows, x_i x_j for j <= i in an n by n block.
  double* moments;
  int64_t width;

  SparseTerms<T> terms;
};

template <class T>
struct IntegrationAdjoint {
  Integration<T> forward;
  const T* of_end;
  T* of_start;
  T* of_coefficients;  // or null
};

template <class T>
struct Fluctuation {
  const T* z;  // (entries, members, modes) complex
  T* end;
  T* variance;          // (entries, modes)
  const T* rate;        // (entries, modes) complex
  const T* damping;     // (entries, modes)
  const T* noise;       // (entries, modes)
  const T* coupling;    // (entries, 2 modes, 2 modes) acting on real and imaginary parts, or null
  const T* increments;  // dW like z, or null to draw it
  const T* real_modes;  // (modes), non-zero where the drawn noise is real, or null
  int64_t entries, members, modes;
  double dt;
  uint64_t seed;
  int64_t step;
};

template <class T>
struct FluctuationAdjoint {
  Fluctuation<T> forward;  // `end` holds the forward result
  const T* of_end;         // or null for zeros
  const T* of_variance;
  T *of_z, *of_rate, *of_damping, *of_noise;
  T* of_coupling;  // or null
};

}  // namespace statstoch
