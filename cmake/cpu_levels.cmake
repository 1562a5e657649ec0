# Sets NLDIFF_LEVELS, the instruction sets to build for, and NLDIFF_BEST_LEVEL, the last of them.
set(NLDIFF_CPU_LEVELS "default" CACHE STRING
    "default (the baseline and this host's best), host, all, or a list of baseline, v3, v4")

if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(NLDIFF_LEVELS baseline)
elseif(NLDIFF_CPU_LEVELS STREQUAL "all" OR
       (CMAKE_CROSSCOMPILING AND NLDIFF_CPU_LEVELS STREQUAL "default"))
  set(NLDIFF_LEVELS baseline v3 v4)
elseif(NLDIFF_CPU_LEVELS MATCHES "^(default|host)$")
  file(CONFIGURE OUTPUT host_level.cpp CONTENT
       "#include <cstdio>\n#include \"${PROJECT_SOURCE_DIR}/cpp/include/nldiff/detail/platform.hpp\"
        int main() { std::fputs(nldiff::detail::best_cpu_level(), stdout); }\n")
  try_run(ran compiled "${PROJECT_BINARY_DIR}/host_level" "${PROJECT_BINARY_DIR}/host_level.cpp"
          RUN_OUTPUT_VARIABLE NLDIFF_LEVELS CXX_STANDARD 17)
  if(NLDIFF_CPU_LEVELS STREQUAL "default")
    list(PREPEND NLDIFF_LEVELS baseline)
    list(REMOVE_DUPLICATES NLDIFF_LEVELS)
  endif()
else()
  set(NLDIFF_LEVELS ${NLDIFF_CPU_LEVELS})
endif()
list(GET NLDIFF_LEVELS -1 NLDIFF_BEST_LEVEL)
message(STATUS "nldiff: building for ${NLDIFF_LEVELS}")

function(nldiff_target_level target level)
  if(level STREQUAL "v3")
    target_compile_options(${target} PRIVATE -march=x86-64-v3 -mtune=haswell)
  elseif(level STREQUAL "v4")
    target_compile_options(${target} PRIVATE -march=x86-64-v4 -mtune=skylake-avx512
                                             -mprefer-vector-width=512)
  elseif(NOT level STREQUAL "baseline")
    message(FATAL_ERROR "NLDIFF_CPU_LEVELS has '${level}'; use baseline, v3 or v4")
  endif()
endfunction()
