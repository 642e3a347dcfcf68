cmake_minimum_required(VERSION 3.24)
project(embed LANGUAGES CXX)

find_package(levyfbsde REQUIRED)

add_executable(wave wave.cpp)
target_link_libraries(wave PRIVATE levyfbsde::levyfbsde)
