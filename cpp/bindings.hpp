// The Python signatures that the CPU and CUDA modules share.
#pragma once

#include "buffers.hpp"

namespace statstoch {

// One item of a Python dict, looking for the field that has its name.
struct Item {
  const char* name;
  py::handle value;
  Buffers& buffers;

  template <class Field>
  bool fills(const char* field_name, Field& field) const {
    if (name[0] != field_name[0] || std::strcmp(name, field_name) != 0) return false;
    if constexpr (std::is_same_v<Field, const char*>) {
      if (!(field = PyUnicode_AsUTF8(value.ptr()))) throw py::error_already_set();
    } else if constexpr (std::is_pointer_v<Field>) {
      buffers.fill(field, field_name, value);
    } else {
      field = value.cast<Field>();
    }
    return true;
  }
};

#define FIELD(name) item.fills(#name, p.name)

template <class T>
bool fill(const Item& item, Definition<T>& p) {
  return FIELD(kernel) || FIELD(layout) || FIELD(parameters) || FIELD(parameter_count) || FIELD(operations) ||
         FIELD(noise) || FIELD(sources) || FIELD(seed) || FIELD(entry) || FIELD(first_row) ||
         FIELD(first_step);
}

template <class T>
bool fill(const Item& item, Moments<T>& p) {
  return FIELD(sums) || FIELD(pivot) || FIELD(width) || FIELD(higher_at) || FIELD(products_at) ||
         FIELD(counts_at) || FIELD(modes_at) || FIELD(edges) || FIELD(bins);
}

template <class T>
bool fill(const Item& item, Integration<T>& p) {
  return FIELD(start) || FIELD(end) || FIELD(rows) || FIELD(n) || FIELD(steps) || FIELD(forced) ||
         FIELD(dt) || FIELD(coefficients) || FIELD(times) || FIELD(groups) || FIELD(sites) || FIELD(every) ||
         FIELD(trace) || fill(item, p.system) || fill(item, p.moments);
}

template <class T>
bool fill(const Item& item, IntegrationAdjoint<T>& p) {
  return fill(item, p.forward) || FIELD(of_result) || FIELD(of_start) || FIELD(of_coefficients) ||
         FIELD(of_parameters);
}

template <class T>
bool fill(const Item& item, IntegrationTangent<T>& p) {
  return fill(item, p.forward) || FIELD(directions) || FIELD(start_change) || FIELD(coefficients_change) ||
         FIELD(result_change);
}

template <class T>
bool fill(const Item& item, Fluctuation<T>& p) {
  return FIELD(z) || FIELD(end) || FIELD(variance) || FIELD(rate) || FIELD(damping) || FIELD(noise) ||
         FIELD(coupling) || FIELD(increments) || FIELD(real_modes) || FIELD(entries) || FIELD(members) ||
         FIELD(modes) || FIELD(dt) || FIELD(seed) || FIELD(step);
}

template <class T>
bool fill(const Item& item, FluctuationAdjoint<T>& p) {
  return fill(item, p.forward) || FIELD(of_end) || FIELD(of_variance) || FIELD(of_z) || FIELD(of_rate) ||
         FIELD(of_damping) || FIELD(of_noise) || FIELD(of_coupling);
}

template <class T>
bool fill(const Item& item, Flux<T>& p) {
  return FIELD(states) || FIELD(mean) || FIELD(term_ends) || FIELD(factors) || FIELD(values) || FIELD(sums) ||
         FIELD(rows) || FIELD(n) || FIELD(sites) || FIELD(terms);
}

template <class T>
bool fill(const Item& item, Draw<T>& p) {
  return FIELD(states) || FIELD(source) || FIELD(scale) || FIELD(shift) || FIELD(noise) || FIELD(spread) ||
         FIELD(rows) || FIELD(n) || FIELD(sources) || FIELD(seed);
}

template <class T>
bool fill(const Item& item, ReducedSteps<T>& p) {
  return FIELD(batch) || FIELD(steps) || FIELD(drive_steps) || FIELD(means) || FIELD(modes) || FIELD(size) ||
         FIELD(dt) || FIELD(start) || FIELD(path) || FIELD(flux) || FIELD(drive) || FIELD(ceiling) ||
         FIELD(layout) || FIELD(weights) || FIELD(terms) || FIELD(energy_weights) || FIELD(mode_of) ||
         FIELD(of_path) || FIELD(of_start) || FIELD(of_flux) || FIELD(of_drive);
}

template <class T>
bool fill(const Item& item, LocalStep<T>& p) {
  return FIELD(batch) || FIELD(n) || FIELD(dt) || FIELD(mean) || FIELD(covariance) || FIELD(outputs) ||
         FIELD(fields) || FIELD(next_damping) || FIELD(next_mean) || FIELD(next_covariance) ||
         FIELD(inputs) || FIELD(variances) || FIELD(ceiling);
}

template <class T>
bool fill(const Item& item, MatrixRollout<T>& p) {
  return FIELD(batch) || FIELD(steps) || FIELD(n) || FIELD(variance_count) || FIELD(first_mean) ||
         FIELD(first_covariance) || FIELD(forcing_changes) || FIELD(dampings) || FIELD(means) ||
         FIELD(variances) || FIELD(covariances) || FIELD(feedback) || FIELD(to_operator) ||
         FIELD(to_variances) || FIELD(half_step) || FIELD(whole_step) || FIELD(last_half_step) ||
         FIELD(last_whole_step) || FIELD(whitening) || FIELD(colouring) || FIELD(last_share) ||
         FIELD(farthest) || FIELD(bounds) || FIELD(metric) || FIELD(energy_slope) || FIELD(origin) ||
         FIELD(energy_at_rest) || FIELD(summaries) || FIELD(hidden) || FIELD(features) || FIELD(mean_scale) ||
         FIELD(damping_scale) || FIELD(summary) || FIELD(summary_bias) || FIELD(cell) || FIELD(cell_bias) ||
         FIELD(mixing) || FIELD(to_outputs) || FIELD(anchor) || FIELD(root) || FIELD(source) ||
         FIELD(flux_fading) || FIELD(memory) || FIELD(flux) || FIELD(eddy_stride) || FIELD(to_eddy_drift) ||
         FIELD(stirring) || FIELD(eddy_rates) || FIELD(remembered) || FIELD(energy_shares) ||
         FIELD(own_drift) || FIELD(made_at_rest) || FIELD(least_energy) || FIELD(most_gain);
}

#undef FIELD

// Fields that the dict does not name are zero.
template <class Problem>
Problem read_problem(const py::dict& fields) {
  Problem problem{};
  Buffers buffers;
  for (const auto [key, value] : fields) {
    const Item item{PyUnicode_AsUTF8(key.ptr()), value, buffers};
    if (!item.name) throw py::error_already_set();
    if (!fill(item, problem))
      throw py::value_error(std::string("The kernel has no field ") + item.name + ".");
  }
  check_sizes(buffers, problem);
  return problem;
}

// Backend::run(context, problem) does the work. The context says where; it means nothing to the CPU.
template <class Backend, class Problem>
void bind_problem(py::module_& module, const char* name) {
  module.def(name, [](py::handle context, py::dict fields) {
    return Backend::run(context, read_problem<Problem>(fields));
  });
}

template <class Backend, class T>
py::module_ bind_precision(py::module_& parent) {
  py::module_ module = parent.def_submodule(sizeof(T) == 4 ? "float32" : "float64");
  bind_problem<Backend, Integration<T>>(module, "integrate");
  bind_problem<Backend, IntegrationAdjoint<T>>(module, "integrate_adjoint");
  bind_problem<Backend, IntegrationTangent<T>>(module, "integrate_tangent");
  bind_problem<Backend, Fluctuation<T>>(module, "fluctuate");
  bind_problem<Backend, FluctuationAdjoint<T>>(module, "fluctuate_adjoint");
  bind_problem<Backend, Flux<T>>(module, "sum_flux");
  return module;
}

}  // namespace statstoch
