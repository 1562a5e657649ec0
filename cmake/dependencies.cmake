# Finds xsimd and pocketfft. Installed copies come first. Otherwise their headers are copied from
# the pythran package into NLDIFF_BUNDLED, which is installed beside ours.
set(NLDIFF_BUNDLED "${PROJECT_BINARY_DIR}/bundled")
file(MAKE_DIRECTORY "${NLDIFF_BUNDLED}")

# Copies a folder, and leaves alone each file that is already the same. pip unpacks the build's
# packages in a new place every time, which would make all objects look out of date.
function(nldiff_mirror from to)
  file(GLOB_RECURSE names RELATIVE "${from}" "${from}/*")
  foreach(name IN LISTS names)
    cmake_path(GET name PARENT_PATH folder)
    file(MAKE_DIRECTORY "${to}/${folder}")
    file(COPY_FILE "${from}/${name}" "${to}/${name}" ONLY_IF_DIFFERENT)
  endforeach()
endfunction()

find_package(Threads REQUIRED)
find_package(xsimd 14 CONFIG QUIET)
find_path(POCKETFFT_INCLUDE_DIR pocketfft_hdronly.h)

if(NOT xsimd_FOUND OR NOT POCKETFFT_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
            "import importlib.util as u; print(u.find_spec('pythran').submodule_search_locations[0])"
    OUTPUT_VARIABLE pythran_dir RESULT_VARIABLE pythran_missing
    OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
  if(pythran_missing)
    message(FATAL_ERROR "nldiff needs xsimd 14 and pocketfft. Install them, or get their headers "
                        "with: ${Python_EXECUTABLE} -m pip install pythran==0.19.0")
  endif()
endif()

if(NOT xsimd_FOUND)
  nldiff_mirror("${pythran_dir}/xsimd" "${NLDIFF_BUNDLED}/xsimd")
endif()
if(POCKETFFT_INCLUDE_DIR)
  set(pocketfft_header "${POCKETFFT_INCLUDE_DIR}/pocketfft_hdronly.h")
else()
  set(pocketfft_header "${pythran_dir}/pythonic/numpy/fft/pocketfft.hpp")
endif()
configure_file("${pocketfft_header}" "${NLDIFF_BUNDLED}/pocketfft_hdronly.h" COPYONLY)
