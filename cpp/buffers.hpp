// The one place where an array becomes an address. Its type and layout are checked here, and its size once
// the whole problem is known.
#pragma once

#include <pybind11/pybind11.h>

#include <cstring>
#include <memory>
#include <string>
#include <type_traits>

#include "problems.hpp"

namespace statstoch {

namespace py = pybind11;

class Buffers {
 public:
  // `array` is None; an object with the buffer protocol; or, for memory that has none, a tuple of its
  // address, its bytes, its format in that protocol's letters, and whether it is contiguous. The caller keeps
  // it alive.
  template <class T>
  void fill(T*& field, const char* name, py::handle array) {
    if (array.is_none()) return;
    if (PyTuple_Check(array.ptr())) {
      const auto parts = py::reinterpret_borrow<py::tuple>(array);
      field = reinterpret_cast<T*>(parts[0].cast<uintptr_t>());
      return add(field, name, parts[1].cast<int64_t>(), parts[2].cast<std::string>().c_str(),
                 parts[3].cast<bool>());
    }
    Py_buffer view;
    if (PyObject_GetBuffer(array.ptr(), &view, std::is_const_v<T> ? PyBUF_RECORDS_RO : PyBUF_RECORDS) != 0)
      throw py::error_already_set();
    const std::unique_ptr<Py_buffer, void (*)(Py_buffer*)> release(&view, PyBuffer_Release);
    field = static_cast<T*>(view.buf);
    add(field, name, view.len, view.format, PyBuffer_IsContiguous(&view, 'C'));
  }

  // Each of these fields that was given must hold `count` numbers.
  template <class... Field>
  void need(int64_t count, const Field&... fields) const {
    for (int i = 0; i < given_; ++i) {
      const Entry& entry = entries_[i];
      if (((entry.field == &fields) || ...) && entry.count != count)
        throw py::value_error(about(entry.name) + "needs " + std::to_string(count) + " numbers, but has " +
                              std::to_string(entry.count) + ".");
    }
  }

 private:
  struct Entry {
    const void* field;
    const char* name;
    int64_t count;
  };

  static std::string about(const char* name) { return std::string("The kernel's buffer ") + name + " "; }

  template <class T>
  void add(T* const& field, const char* name, int64_t bytes, const char* format, bool contiguous) {
    const char* const wanted = std::is_integral_v<T> ? "i" : sizeof(T) == 4 ? "f" : "d";
    // A complex number is two reals.
    if (std::strcmp(format + (format[0] == 'Z'), wanted) != 0)
      throw py::type_error(about(name) + "must be " + (std::is_integral_v<T> ? "int" : "float") +
                           std::to_string(8 * sizeof(T)) + ", not of the format " + format + ".");
    if (!contiguous || reinterpret_cast<uintptr_t>(field) % sizeof(T) || (bytes && !field))
      throw py::value_error(about(name) + "must be contiguous and aligned, in memory of its own.");
    entries_[given_++] = {&field, name, bytes / int64_t(sizeof(T))};
  }

  // More than any problem has arrays.
  Entry entries_[48];
  int given_ = 0;
};

template <class T>
int64_t samples_of(const Integration<T>& p) {
  return p.every ? p.steps / p.every + 1 : 1;
}

template <class T>
void check_sizes(const Buffers& b, const Integration<T>& p) {
  b.need(p.rows * p.n, p.start, p.end);
  b.need(p.times * p.groups * 2 * p.sites, p.coefficients);
  b.need(p.system.parameter_count, p.system.parameters);
  b.need(p.n * p.system.sources, p.system.noise);
  b.need(samples_of(p) * p.rows * p.n, p.trace);
  b.need(samples_of(p) * p.moments.width, p.moments.sums);
  b.need(samples_of(p) * p.n, p.moments.pivot);
  b.need(p.moments.bins + 1, p.moments.edges);
}

template <class T>
void check_sizes(const Buffers& b, const IntegrationAdjoint<T>& p) {
  const Integration<T>& f = p.forward;
  check_sizes(b, f);
  b.need(samples_of(f) * f.rows * f.n, p.of_result);
  b.need(f.rows * f.n, p.of_start);
  b.need(f.times * f.groups * 2 * f.sites, p.of_coefficients);
  b.need(f.system.parameter_count, p.of_parameters);
}

template <class T>
void check_sizes(const Buffers& b, const IntegrationTangent<T>& p) {
  const Integration<T>& f = p.forward;
  check_sizes(b, f);
  b.need(f.rows * p.directions * f.n, p.start_change);
  b.need(f.times * f.groups * 2 * f.sites, p.coefficients_change);
  b.need(samples_of(f) * f.rows * p.directions * f.n, p.result_change);
}

template <class T>
void check_sizes(const Buffers& b, const Fluctuation<T>& p) {
  b.need(2 * p.entries * p.members * p.modes, p.z, p.end, p.increments);
  b.need(2 * p.entries * p.modes, p.rate);
  b.need(p.entries * p.modes, p.variance, p.damping, p.noise);
  b.need(4 * p.entries * p.modes * p.modes, p.coupling);
  b.need(p.modes, p.real_modes);
}

template <class T>
void check_sizes(const Buffers& b, const FluctuationAdjoint<T>& p) {
  const Fluctuation<T>& f = p.forward;
  check_sizes(b, f);
  b.need(2 * f.entries * f.members * f.modes, p.of_end, p.of_z);
  b.need(2 * f.entries * f.modes, p.of_rate);
  b.need(f.entries * f.modes, p.of_variance, p.of_damping, p.of_noise);
  b.need(4 * f.entries * f.modes * f.modes, p.of_coupling);
}

template <class T>
void check_sizes(const Buffers& b, const Flux<T>& p) {
  b.need(p.rows * p.n, p.states);
  b.need(p.sites, p.mean, p.term_ends);
  b.need(2 * p.terms, p.factors);
  b.need(p.terms, p.values);
  b.need(p.sites * p.sites, p.sums);
}

template <class T>
void check_sizes(const Buffers& b, const Draw<T>& p) {
  b.need(p.rows * p.n, p.states, p.source);
  b.need(p.n, p.scale, p.shift, p.spread);
  b.need(p.n * p.sources, p.noise);
}

template <class T>
void check_sizes(const Buffers& b, const ReducedSteps<T>& p) {
  const int64_t square = p.size * p.size, state = p.means + (p.size ? square : p.modes);
  b.need(p.batch * state, p.start, p.of_start);
  b.need(p.steps * p.batch * state, p.path, p.of_path);
  b.need(p.steps * p.batch * (p.means + 2 * (p.modes ? p.modes : square)), p.flux, p.of_flux);
  b.need(p.drive_steps * p.batch * (p.means + p.means * p.means + (p.size ? square : 2 * p.modes)), p.drive,
         p.of_drive);
  b.need(2 * p.terms, p.layout);
  b.need(p.terms, p.weights);
  b.need(p.batch, p.ceiling);
  b.need(state, p.energy_weights);
  if (p.size) b.need(p.size, p.mode_of);
}

template <class T>
void check_sizes(const Buffers& b, const LocalStep<T>& p) {
  const int64_t sites = p.batch * p.n;
  b.need(sites, p.mean, p.next_mean, p.next_damping);
  b.need(sites * p.n, p.covariance, p.next_covariance);
  b.need(2 * sites, p.fields, p.variances);
  b.need(sites * kLocalOutputs, p.outputs);
  b.need(sites * kLocalInputs, p.inputs);
  b.need(p.batch, p.ceiling);
}

template <class T>
void check_sizes(const Buffers& b, const MatrixRollout<T>& p) {
  const int64_t n = p.n, square = n * n, states = (p.steps + 1) * p.batch, inputs = 2 * n + p.summaries;
  b.need(p.batch * n, p.first_mean);
  b.need(p.batch * square, p.first_covariance, p.flux);
  b.need(p.steps * p.batch * n, p.forcing_changes, p.dampings);
  b.need(states * n, p.means);
  b.need(states * p.variance_count, p.variances);
  b.need(states * square, p.covariances);
  b.need(square * padded_row(n), p.feedback);
  b.need(n * padded_row(square), p.to_operator, p.stirring);
  b.need(square * padded_row(p.variance_count), p.to_variances);
  b.need(2 * n * padded_row(n), p.half_step, p.whole_step, p.last_half_step, p.last_whole_step);
  b.need(n * padded_row(n), p.colouring);
  b.need(square, p.whitening, p.metric, p.anchor, p.root, p.source, p.flux_fading, p.energy_shares,
         p.own_drift);
  b.need(2 * p.batch, p.bounds);
  b.need(n, p.energy_slope, p.origin);
  b.need(square * padded_row(p.summaries), p.summary);
  b.need(p.summaries, p.summary_bias);
  b.need((inputs + p.hidden) * padded_row(3 * p.hidden), p.cell);
  b.need(3 * p.hidden, p.cell_bias);
  b.need((inputs + 2 * p.hidden) * padded_row(p.hidden + p.features), p.mixing);
  b.need(p.features * padded_row(2 * square + n + kMatrixGains), p.to_outputs);
  b.need(p.batch * p.hidden, p.memory);
  b.need(n * (n + 1) / 2 * padded_row(square), p.to_eddy_drift);
  b.need(2 * square, p.eddy_rates);
  b.need(2 * p.batch * square, p.remembered);
}

}  // namespace statstoch
