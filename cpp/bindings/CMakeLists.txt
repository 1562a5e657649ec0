# One extension module for each instruction set; python/nldiff/_support/native.py chooses at import.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
nldiff_mirror("${pybind11_INCLUDE_DIR}/pybind11" "${CMAKE_CURRENT_BINARY_DIR}/include/pybind11")

function(nldiff_add_module name)
  Python_add_library(${name} MODULE WITH_SOABI ${ARGN})
  set_target_properties(${name} PROPERTIES CXX_VISIBILITY_PRESET hidden)
  target_include_directories(${name} SYSTEM PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/include")
  target_link_libraries(${name} PRIVATE nldiff::nldiff nldiff_flags)
  # Export the entry point alone, so that no build's code can stand in for another's.
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    file(CONFIGURE OUTPUT ${name}.map CONTENT "{ global: PyInit_${name}; local: *; };\n")
    target_link_options(${name} PRIVATE
                        "LINKER:--version-script=${CMAKE_CURRENT_BINARY_DIR}/${name}.map")
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION nldiff)
endfunction()

nldiff_add_module(_cpu cpu.cpp)

# Files that share templates are compiled as one, so that each is made once. Two groups keep two
# cores busy.
set(schemes kernels.cpp operator.cpp yardsticks.cpp)
set(others filters.cpp stepping.cpp stiff.cpp weights.cpp)
set_source_files_properties(${schemes} PROPERTIES UNITY_GROUP schemes)
set_source_files_properties(${others} PROPERTIES UNITY_GROUP others)

foreach(level IN LISTS NLDIFF_LEVELS)
  set(module _core_${level})
  nldiff_add_module(${module} ${schemes} ${others})
  set_target_properties(${module} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_compile_definitions(${module} PRIVATE NLDIFF_MODULE=${module}
                                               NLDIFF_VERSION="${PROJECT_VERSION}")
  nldiff_target_level(${module} ${level})
endforeach()
