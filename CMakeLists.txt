cmake_minimum_required(VERSION 3.24)
project(statstoch LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

set(STATSTOCH_CUDA AUTO CACHE STRING "Build the CUDA kernels: AUTO (if nvcc is found), ON or OFF")
set_property(CACHE STATSTOCH_CUDA PROPERTY STRINGS AUTO ON OFF)

option(STATSTOCH_PORTABLE "Build for every GPU, as a wheel must, and not only for those present" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_library(statstoch_formulas INTERFACE)
target_include_directories(statstoch_formulas INTERFACE cpp)
# The formulas name each fused multiply-add themselves, so results do not depend on what the compiler inlines.
# GCC 12 warns of uninitialised values inside its own AVX-512 headers.
target_compile_options(statstoch_formulas INTERFACE
  $<$<COMPILE_LANGUAGE:CXX>:-ffp-contract=off -fno-math-errno -Wall -Wextra>
  $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-maybe-uninitialized -Wno-uninitialized>)

add_subdirectory(cpp)
add_subdirectory(cuda)
