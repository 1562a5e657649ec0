cmake_minimum_required(VERSION 3.21...4.0)

file(STRINGS pyproject.toml version_line REGEX "^version = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(nldiff VERSION ${version} LANGUAGES CXX)

# SKBUILD is 2, which option() would take for OFF.
if(SKBUILD)
  set(wheel ON)
elseif(PROJECT_IS_TOP_LEVEL)
  set(standalone ON)
endif()
option(NLDIFF_PYTHON "Build the Python extension modules" ${wheel})
option(NLDIFF_BENCH "Build the bench binary" ${standalone})
option(NLDIFF_TESTS "Build the C++ tests" OFF)
option(NLDIFF_WERROR "Treat warnings as errors" OFF)

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
if(NOT CMAKE_CXX_STANDARD OR CMAKE_CXX_STANDARD MATCHES "^(98|11|14)$")
  set(CMAKE_CXX_STANDARD 17)
endif()
set(CMAKE_CXX_EXTENSIONS OFF)

include(cmake/compiler.cmake)
include(cmake/dependencies.cmake)
include(cmake/cpu_levels.cmake)

# In a wheel, the headers and the CMake package live inside the Python package.
if(SKBUILD)
  set(prefix nldiff/)
endif()

add_library(nldiff INTERFACE)
add_library(nldiff::nldiff ALIAS nldiff)
target_compile_features(nldiff INTERFACE cxx_std_17)
target_compile_options(nldiff INTERFACE "$<$<COMPILE_LANG_AND_ID:CXX,GNU>:${NLDIFF_SYSTEM_FLAGS}>")
target_include_directories(nldiff INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
                                            $<INSTALL_INTERFACE:${prefix}include>)
target_include_directories(nldiff SYSTEM INTERFACE $<BUILD_INTERFACE:${NLDIFF_BUNDLED}>)
target_link_libraries(nldiff INTERFACE Threads::Threads)
if(xsimd_FOUND)
  target_link_libraries(nldiff INTERFACE xsimd)
endif()

# For this project's own targets. The hot loops are unrolled by hand, so -O3 only slows the build.
add_library(nldiff_flags INTERFACE)
target_compile_options(nldiff_flags INTERFACE "$<$<CONFIG:Release>:-O2;-ftree-vectorize>")
# Nobody reads the warnings of an install, and their analyses take time.
if(NLDIFF_WERROR OR NOT wheel)
  target_compile_options(nldiff_flags INTERFACE -Wall -Wextra -Wshadow
                                                $<$<BOOL:${NLDIFF_WERROR}>:-Werror>)
endif()
# On ARM, GCC would print pages of notes on how GCC 9 passed arguments.
target_compile_options(nldiff_flags INTERFACE $<$<CXX_COMPILER_ID:GNU>:-Wno-psabi>)

if(NLDIFF_PYTHON)
  add_subdirectory(cpp/bindings)
endif()
if(NLDIFF_BENCH)
  add_subdirectory(bench/cpp)
endif()
if(NLDIFF_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()

include(CMakePackageConfigHelpers)
set(package_dir ${prefix}share/cmake/nldiff)
configure_package_config_file(cmake/nldiffConfig.cmake.in nldiffConfig.cmake
                              INSTALL_DESTINATION ${package_dir})
write_basic_package_version_file(nldiffConfigVersion.cmake COMPATIBILITY AnyNewerVersion
                                 ARCH_INDEPENDENT)
install(TARGETS nldiff EXPORT nldiffTargets)
install(EXPORT nldiffTargets NAMESPACE nldiff:: DESTINATION ${package_dir})
install(FILES ${PROJECT_BINARY_DIR}/nldiffConfig.cmake ${PROJECT_BINARY_DIR}/nldiffConfigVersion.cmake
        DESTINATION ${package_dir})
install(DIRECTORY cpp/include/ ${NLDIFF_BUNDLED}/ DESTINATION ${prefix}include)
if(NOT SKBUILD)
  install(DIRECTORY licenses/ DESTINATION share/licenses/nldiff)
  install(FILES LICENSE DESTINATION share/licenses/nldiff)
endif()
