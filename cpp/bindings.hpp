// The Python signatures that the CPU and CUDA modules share. The Python layer has checked shapes and dtypes.
#pragma once

#include <pybind11/pybind11.h>

#include <type_traits>

#include "problems.hpp"

namespace statstoch {

namespace py = pybind11;

// An array argument is None, an address, or a contiguous host buffer that the caller keeps alive.
template <class T>
T* address(py::handle array) {
  if (array.is_none()) return nullptr;
  if (PyLong_Check(array.ptr())) return reinterpret_cast<T*>(array.cast<uintptr_t>());
  Py_buffer view;
  if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_SIMPLE) != 0) throw py::error_already_set();
  T* const data = static_cast<T*>(view.buf);
  PyBuffer_Release(&view);
  return data;
}

// Fills the given fields from the items of a tuple.
template <class... Fields>
void unpack(const py::tuple& items, Fields&... fields) {
  if (items.size() != sizeof...(Fields))
    throw py::value_error("The kernel got the wrong number of arguments.");
  size_t index = 0;
  const auto read = [&](auto& field) {
    using Field = std::remove_reference_t<decltype(field)>;
    const py::handle item = PyTuple_GET_ITEM(items.ptr(), index++);
    if constexpr (std::is_pointer_v<Field>) {
      field = address<std::remove_pointer_t<Field>>(item);
    } else {
      field = item.cast<Field>();
    }
  };
  (read(fields), ...);
}

template <class T>
Integration<T> read_integration(const py::tuple& items) {
  Integration<T> p{};
  unpack(items, p.start, p.end, p.rows, p.n, p.steps, p.dt, p.coefficients, p.times, p.groups, p.sites);
  return p;
}

template <class T>
Fluctuation<T> read_fluctuation(const py::tuple& items) {
  Fluctuation<T> p{};
  unpack(items, p.z, p.end, p.variance, p.rate, p.damping, p.noise, p.coupling, p.increments, p.real_modes,
         p.entries, p.members, p.modes, p.dt, p.seed, p.step);
  return p;
}

// Backend::run(context, problem) does the work. The context says where; it means nothing to the CPU.
template <class Backend, class T>
void bind_precision(py::module_ module) {
  module.def("integrate", [](py::handle context, py::tuple problem, py::tuple sampling, py::tuple terms) {
    Integration<T> p = read_integration<T>(problem);
    SparseTerms<T>& t = p.terms;
    if (!sampling.empty()) unpack(sampling, p.every, p.trace, p.pivot, p.moments, p.width);
    if (!terms.empty()) {
      unpack(terms, t.first_term, t.factors, t.weights, t.noise, t.sources, t.seed, t.entry, t.first_row,
             t.first_step);
    }
    return Backend::run(context, p);
  });
  module.def("integrate_adjoint", [](py::handle context, py::tuple problem, py::tuple cotangents) {
    IntegrationAdjoint<T> a{};
    a.forward = read_integration<T>(problem);
    unpack(cotangents, a.of_end, a.of_start, a.of_coefficients);
    Backend::run(context, a);
  });
  module.def("fluctuate", [](py::handle context, py::tuple problem) {
    return Backend::run(context, read_fluctuation<T>(problem));
  });
  module.def("fluctuate_adjoint", [](py::handle context, py::tuple problem, py::tuple cotangents) {
    FluctuationAdjoint<T> a{};
    a.forward = read_fluctuation<T>(problem);
    unpack(cotangents, a.of_end, a.of_variance, a.of_z, a.of_rate, a.of_damping, a.of_noise, a.of_coupling);
    Backend::run(context, a);
  });
}

template <class Backend>
void bind_kernels(py::module_& module) {
  bind_precision<Backend, float>(module.def_submodule("float32"));
  bind_precision<Backend, double>(module.def_submodule("float64"));
}

}  // namespace statstoch
