cmake_minimum_required(VERSION 3.21)
project(example CXX)

find_package(nldiff REQUIRED)
add_executable(example example.cpp)
target_link_libraries(example PRIVATE nldiff::nldiff)
