# One extension module for each instruction set; python/nldiff/_support/native.py chooses at import.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

function(nldiff_add_module name)
  pybind11_add_module(${name} NO_EXTRAS ${ARGN})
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

# Reading the headers is a third of the time, so the binding files are compiled as one.
set(glue kernels.cpp operator.cpp stepping.cpp stiff.cpp filters.cpp yardsticks.cpp)
set_source_files_properties(${glue} PROPERTIES UNITY_GROUP glue)

foreach(level IN LISTS NLDIFF_LEVELS)
  set(module _core_${level})
  nldiff_add_module(${module} ${glue} loops.cpp weights.cpp)
  set_target_properties(${module} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP)
  target_compile_definitions(${module} PRIVATE NLDIFF_MODULE=${module}
                                               NLDIFF_VERSION="${PROJECT_VERSION}")
  nldiff_target_level(${module} ${level})
endforeach()
