add_executable(nldiff-bench main.cpp)
target_link_libraries(nldiff-bench PRIVATE nldiff::nldiff nldiff_flags)
nldiff_target_level(nldiff-bench ${NLDIFF_BEST_LEVEL})
set_target_properties(nldiff-bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR})
