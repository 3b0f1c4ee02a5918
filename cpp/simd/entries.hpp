// What the source files of one instruction set offer each other.
#pragma once

#include "problems.hpp"

namespace statstoch::STATSTOCH_TARGET {

// The fused kernels of lorenz96.cpp.
template <class T>
bool integrate_lorenz96(const Integration<T>& problem);
template <class T>
void integrate_lorenz96_back(const IntegrationAdjoint<T>& adjoint);

// Those of spectral/entries.cpp, for the systems that it knows.
bool is_spectral(const char* kernel);
template <class T>
bool integrate_spectral(const Integration<T>& problem);
template <class T>
void integrate_spectral_back(const IntegrationAdjoint<T>& adjoint);
template <class T>
bool integrate_spectral_tangent(const IntegrationTangent<T>& tangent);

// Those of fields/entries.cpp, for every system.
template <class T>
bool integrate(const Integration<T>& problem);
template <class T>
void integrate_back(const IntegrationAdjoint<T>& adjoint);
template <class T>
bool integrate_tangent(const IntegrationTangent<T>& tangent);

}  // namespace statstoch::STATSTOCH_TARGET
