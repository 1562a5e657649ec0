# Refuses a compiler that cannot build the headers, before it prints pages of errors.
set(NLDIFF_PLATFORM_HEADER "${PROJECT_SOURCE_DIR}/cpp/include/nldiff/detail/platform.hpp")

# MSVC is also true for clang-cl, which reads our flags in another way.
if(NOT MSVC AND "cxx_std_17" IN_LIST CMAKE_CXX_COMPILE_FEATURES)
  file(CONFIGURE OUTPUT host_level.cpp CONTENT
       "#include <cstdio>\n#include \"${NLDIFF_PLATFORM_HEADER}\"
        int main() { std::fputs(nldiff::detail::best_cpu_level(), stdout); }\n")
  # The program also tells cpu_levels.cmake what this processor can run.
  set(NLDIFF_HOST_LEVEL_PROGRAM "${PROJECT_BINARY_DIR}/tell_level${CMAKE_EXECUTABLE_SUFFIX}")
  try_compile(NLDIFF_COMPILES "${PROJECT_BINARY_DIR}/probe" "${PROJECT_BINARY_DIR}/host_level.cpp"
              COPY_FILE "${NLDIFF_HOST_LEVEL_PROGRAM}" OUTPUT_VARIABLE complaint)
endif()
if(NOT NLDIFF_COMPILES)
  message(FATAL_ERROR "${complaint}\nnldiff cannot be built by ${CMAKE_CXX_COMPILER_ID} "
          "${CMAKE_CXX_COMPILER_VERSION} (${CMAKE_CXX_COMPILER}): it needs C++17 with GNU vector "
          "extensions. Set CXX to GCC 11, Clang 14 or later; on Windows, to the GCC of MinGW-w64.")
endif()

# NLDIFF_SYSTEM_FLAGS are those that every user of the headers needs.
include(CheckCXXCompilerFlag)
set(NLDIFF_SYSTEM_FLAGS "")
set(NLDIFF_AVX_FLAGS "")
if(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Without optimisation, the templates outnumber the sections of a plain object file.
  list(APPEND NLDIFF_SYSTEM_FLAGS -Wa,-mbig-obj)
  # GCC spills AVX registers by aligned moves to a stack that Windows aligns only to 16 bytes.
  set(NLDIFF_AVX_FLAGS -Wa,-muse-unaligned-vector-move)
  check_cxx_compiler_flag(${NLDIFF_AVX_FLAGS} NLDIFF_HAS_UNALIGNED_MOVES)
  if(NLDIFF_HAS_UNALIGNED_MOVES)
    list(APPEND NLDIFF_SYSTEM_FLAGS ${NLDIFF_AVX_FLAGS})
  endif()
endif()
