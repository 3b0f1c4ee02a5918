find_package(Threads REQUIRED)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

add_library(statstoch_cpu STATIC dispatch.cpp ordered_sum.cpp threads.cpp)
target_link_libraries(statstoch_cpu PUBLIC statstoch_formulas Threads::Threads)

function(add_instruction_set target label)
  add_library(kernels_${target} OBJECT
              simd/lorenz96/entries.cpp simd/fields/entries.cpp simd/spectral/entries.cpp simd/kernels.cpp)
  target_link_libraries(kernels_${target} PRIVATE statstoch_formulas)
  target_compile_definitions(kernels_${target} PRIVATE STATSTOCH_TARGET=${target} STATSTOCH_TARGET_NAME="${label}")
  target_compile_options(kernels_${target} PRIVATE ${ARGN})
  # GCC would move sums past the multiply-adds that are meant to overwrite their operands, and then copy those.
  target_compile_options(kernels_${target} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter>)
  target_sources(statstoch_cpu PRIVATE $<TARGET_OBJECTS:kernels_${target}>)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  add_instruction_set(baseline neon)
else()
  add_instruction_set(baseline baseline)
endif()
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64)$")
  add_instruction_set(avx2 avx2 -mavx2 -mfma)
  add_instruction_set(avx512 avx512 -mavx512f -mavx512dq -mfma)
  target_compile_definitions(statstoch_cpu PRIVATE STATSTOCH_WITH_AVX)
endif()

# Link-time optimisation stays off, so that no code moves between instruction sets.
pybind11_add_module(_cpu NO_EXTRAS module.cpp)
target_link_libraries(_cpu PRIVATE statstoch_cpu)
# The bindings do no arithmetic, and take long to optimise.
target_compile_options(_cpu PRIVATE -O1)
target_compile_definitions(_cpu PRIVATE STATSTOCH_TARGET=baseline)
install(TARGETS _cpu DESTINATION statstoch/kernels)
