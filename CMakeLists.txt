cmake_minimum_required(VERSION 3.24)
project(statstoch LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_library(statstoch_formulas INTERFACE)
target_include_directories(statstoch_formulas INTERFACE cpp)
# The formulas name each fused multiply-add themselves, so results do not depend on what the compiler inlines.
target_compile_options(statstoch_formulas INTERFACE
  $<$<COMPILE_LANGUAGE:CXX>:-ffp-contract=off -fno-math-errno -Wall -Wextra>
  $<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-maybe-uninitialized>)

add_subdirectory(cpp)
