cmake_minimum_required(VERSION 3.24)
project(local_volatility LANGUAGES CXX)

find_package(levyfbsde REQUIRED)

add_executable(put put.cpp)
target_link_libraries(put PRIVATE levyfbsde::levyfbsde)
