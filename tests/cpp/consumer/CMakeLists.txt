cmake_minimum_required(VERSION 3.21)
project(example CXX)

find_package(nldiff 0.1 REQUIRED)  # A later release serves a program that asks for this one.
add_executable(example example.cpp)
target_link_libraries(example PRIVATE nldiff::nldiff)

# Programs written against release 0.1.0 must still build and pass.
enable_testing()
add_test(NAME example COMMAND example)
foreach(name example names)
  add_executable(release-${name} ../../release/cpp/${name}.cpp)
  target_link_libraries(release-${name} PRIVATE nldiff::nldiff)
  add_test(NAME release-${name} COMMAND release-${name})
endforeach()
