// The work that a back end is given. Arrays are C-contiguous; a complex one has a last axis of two reals.
// These are data alone: a member function could be merged across instruction sets.
#pragma once

#include <stdint.h>

namespace statstoch {

// What tells one system from another, apart from its size, forcing and damping.
template <class T>
struct Definition {
  const char* kernel;     // its name in formulas/systems.hpp
  const int32_t* layout;  // whatever whole numbers its formula reads
  const T* parameters;    // and whatever real ones
  int64_t parameter_count;
  int64_t operations;  // about how many one member takes in one step
  const T* noise;      // (n, sources)
  int64_t sources;
  uint64_t seed;
  int64_t entry, first_row, first_step;  // where this call lies in the noise stream
};

// Sums over the rows of x = u - pivot, for the forced variables. A sample has `width` of them, and begins
// with three rings: x_j; |DFT(x)_k|^2, which counts only together with entry -k; and x_j^2. The last two
// follow from the products, so a kernel may leave them zero if it sums those.
template <class T>
struct Moments {
  double* sums;    // (samples, width), or null
  const T* pivot;  // (samples, n): subtracted before summing, so that variances lose no digits
  int64_t width;
  // Where further sums begin, or 0 to leave them out.
  int64_t higher_at;    // x_j^3, then x_j^4
  int64_t products_at;  // x_i x_j, a symmetric matrix
  int64_t counts_at;    // (forced, bins): how many u_j lie between each two edges
  int64_t modes_at;     // the power of x in each kept mode, of a spectral system; these come last
  const double* edges;  // (bins + 1), increasing
  int64_t bins;
};

template <class T>
struct Integration {
  const T* start;  // (rows, n)
  T* end;          // (rows, n)
  int64_t rows, n, steps;
  int64_t forced;  // the leading variables, which forcing and damping act on and statistics describe
  double dt;
  // (times, groups, 2, sites): forcing and damping. times is 1, or 3 for each step, since a jump gives two
  // steps different values where they meet. sites is 1 or `forced`, and each group serves rows / groups
  // consecutive rows.
  const T* coefficients;
  int64_t times, groups, sites;
  Definition<T> system;

  // Samples are taken at the start and after each `every` steps, which divides `steps`.
  int64_t every;
  T* trace;  // (samples, rows, n), or null
  Moments<T> moments;
};

template <class T>
struct IntegrationAdjoint {
  Integration<T> forward;
  // (rows, n); or (samples, rows, n), one for each sample, if forward.every is not 0.
  const T* of_result;
  T* of_start;
  T* of_coefficients;  // or null
  T* of_parameters;    // or null
};

template <class T>
struct IntegrationTangent {
  Integration<T> forward;
  int64_t directions;
  const T* start_change;         // (rows, directions, n)
  const T* coefficients_change;  // shaped like the table and shared by all directions, or null
  // (rows, directions, n); or (samples, rows, directions, n), if forward.every is not 0.
  T* result_change;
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

// The sum over the rows of B(z, z) z^T, where z is a row's sites less `mean`.
template <class T>
struct Flux {
  const T* states;     // (rows, n)
  const double* mean;  // (sites)
  // B_i is the sum of value z_j z_k over the terms of site i, which follow those of site i - 1.
  const int32_t* term_ends;  // (sites)
  const int32_t* factors;    // (terms, 2): j and k
  const double* values;      // (terms)
  double* sums;              // (sites, sites)
  int64_t rows, n, sites, terms;
};

// states = scale source + shift + spread xi + noise xi, with standard normals xi. Only a GPU is asked for
// this.
template <class T>
struct Draw {
  T* states;                     // (rows, n)
  const float* source;           // (rows, n), or null
  const double *scale, *shift;   // (n)
  const double *spread, *noise;  // (n) and (n, sources); either or both may be null
  int64_t rows, n, sources;
  uint64_t seed;
};

// Steps of the reduced equations, on the CPU. A state is the mean and then the variances or, if `size` is not
// 0, a covariance of that size. A flux is theta, D and the source, the last two by mode or, if `modes` is 0,
// as matrices. A drive is the mean's forcing and operator, then the modes' growth and turning or their
// operator.
template <class T>
struct ReducedSteps {
  int64_t batch, steps, drive_steps, means, modes, size;
  double dt;
  const T* start;  // (batch, state)
  T* path;         // (steps, batch, state)
  const T* flux;   // (steps, batch, flux)
  const T* drive;  // (drive_steps, batch, drive); drive_steps is 1 or steps
  // Each term adds a weight times an entry of the state to one of the drive.
  const int32_t* layout;  // (terms, 2): the drive's entry, and the state's
  const T* weights;
  int64_t terms;
  const int32_t* mode_of;   // (size)
  const T* ceiling;         // (batch) bounds on twice the energy, or null
  const T* energy_weights;  // (state)
  // With of_path, the call is the adjoint of the one that gave `path`.
  const T* of_path;
  T *of_start, *of_flux, *of_drive;  // the last may be null
};

// What the local closure sees at each site, and what it gives there.
constexpr int kLocalInputs = 48, kLocalOutputs = 19;

// A step of the local closure's equations, on the CPU. Without `outputs`, the state is only observed.
template <class T>
struct LocalStep {
  int64_t batch, n;
  double dt;
  const T *mean, *covariance, *outputs, *fields, *next_damping;
  const T* ceiling;  // (batch) bounds on twice the energy at a site, or null
  T *next_mean, *next_covariance;
  T* inputs;     // what the closure sees of the new state
  T* variances;  // (batch, 2, n): its diagonal, and its sums by lag
};

// The rows of a matrix of weights are padded to whole vectors of any instruction set.
static constexpr int64_t padded_row(int64_t columns) { return (columns + 15) / 16 * 16; }

constexpr int kMatrixGains = 3;

// All steps of the matrix closure's network and equations, on the CPU. Shapes with an arrow are weights.
template <class T>
struct MatrixRollout {
  int64_t batch, steps, n, variance_count;
  const T *first_mean, *first_covariance;  // (batch, n) and (batch, n^2)
  const T *forcing_changes, *dampings;     // (steps, batch, n)
  T *means, *variances, *covariances;      // (steps + 1, batch, ...); the last may be null

  // The equations.
  const T *feedback, *to_operator, *to_variances;  // n^2 -> n, n -> n^2, and n^2 -> variance_count
  const T *half_step, *whole_step, *last_half_step, *last_whole_step;  // 2n -> n
  const T *whitening, *colouring;                                      // (n^2), and n -> n
  double last_share, farthest;

  // Their bounds.
  const T* bounds;                          // (batch, 2) on the mean square, and on twice the energy
  const T *metric, *energy_slope, *origin;  // (n^2), (n) and (n)
  double energy_at_rest;

  // The network.
  int64_t summaries, hidden, features;
  double mean_scale, damping_scale;
  const T *summary, *summary_bias;  // n^2 -> summaries
  const T *cell, *cell_bias;        // 2n + summaries + hidden -> 3 hidden
  const T* mixing;                  // 2n + summaries + 2 hidden -> hidden + features
  const T* to_outputs;              // features -> the drift, the noise's root, theta and the gains
  const T *anchor, *root, *source, *flux_fading;  // (n^2)
  const T* memory;                                // (batch, hidden)
  T* flux;                                        // (batch, n^2), which is used up

  // Its eddy terms, or nulls.
  int64_t eddy_stride;
  const T *to_eddy_drift, *stirring;  // n (n + 1) / 2 -> n^2, and n -> n^2
  const T* eddy_rates;                // (2, n^2)
  T* remembered;                      // (2, batch, n^2), which is used up

  // Its limit on making energy, or nulls.
  const T *energy_shares, *own_drift;  // (n^2)
  double made_at_rest, least_energy, most_gain;
};

}  // namespace statstoch
