cmake_minimum_required(VERSION 3.24...4.1)
file(STRINGS pyproject.toml version_line REGEX "^version = ")
string(REGEX MATCH "[0-9.]+" version "${version_line}")
project(levyfbsde VERSION ${version} LANGUAGES CXX)

set(building_wheel OFF)
if(SKBUILD AND PROJECT_IS_TOP_LEVEL)
  set(building_wheel ON)
endif()
option(LEVYFBSDE_PYTHON "Build the Python extension" ${building_wheel})
option(LEVYFBSDE_OPENMP "Use OpenMP where the compiler has it" ON)
option(LEVYFBSDE_AVX "On x86, build the AVX2 and AVX-512 kernels too" ON)
option(LEVYFBSDE_TESTS "Build the C++ tests" OFF)
option(LEVYFBSDE_INSTALL "Install the library, its headers and its CMake package" ${PROJECT_IS_TOP_LEVEL})
option(LEVYFBSDE_BUILD_ONCE "Shorten a clean build, at the cost of rebuilds" ${building_wheel})
if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

if(building_wheel AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # In KiB. GCC collects its garbage from 128 MB on, which takes up to a seventh of its time.
  string(PREPEND CMAKE_CXX_FLAGS "--param=ggc-min-heapsize=500000 ")
endif()

include(cmake/Dependencies.cmake)
include(cmake/Kernels.cmake)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/src/*.cpp)
list(FILTER sources EXCLUDE REGEX "\\.simd\\.cpp$")
levyfbsde_join(sources)
add_library(levyfbsde STATIC ${sources})
add_library(levyfbsde::levyfbsde ALIAS levyfbsde)
levyfbsde_configure(levyfbsde)
target_compile_features(levyfbsde PUBLIC cxx_std_20)
target_include_directories(levyfbsde PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>)
target_include_directories(levyfbsde SYSTEM PRIVATE ${LEVYFBSDE_EIGEN_INCLUDE})
target_link_libraries(levyfbsde PRIVATE Threads::Threads)
if(LEVYFBSDE_HAS_OPENMP)
  # Only the runtime has parallel regions, and only it gets OpenMP's flags: under them Clang and AppleClang refuse
  # lambdas that capture a structured binding.
  target_link_libraries(levyfbsde PRIVATE $<LINK_ONLY:OpenMP::OpenMP_CXX>)
  list(FILTER sources INCLUDE REGEX "/runtime(/[^/]*|\\.cpp)$")
  set_source_files_properties(${sources} PROPERTIES COMPILE_FLAGS "${OpenMP_CXX_FLAGS}"
                                                    INCLUDE_DIRECTORIES "${OpenMP_CXX_INCLUDE_DIRS}")
endif()
levyfbsde_add_kernels(levyfbsde)

if(LEVYFBSDE_PYTHON)
  include(cmake/Python.cmake)
endif()
if(building_wheel AND LEVYFBSDE_BUILD_ONCE)
  # Each unit would spend a second on these headers. The runtime has other flags, so it cannot share them.
  target_precompile_headers(levyfbsde PRIVATE <algorithm> <array> <cmath> <complex> <functional> <map> <memory>
                            <numeric> <optional> <ranges> <set> <span> <sstream> <string> <vector>)
  set_source_files_properties(${PROJECT_BINARY_DIR}/joined/runtime.cpp PROPERTIES SKIP_PRECOMPILE_HEADERS ON)
endif()
if(LEVYFBSDE_INSTALL)
  include(cmake/Install.cmake)
endif()

if(LEVYFBSDE_TESTS)
  file(GLOB tests CONFIGURE_DEPENDS cpp/tests/*.cpp)
  list(FILTER tests EXCLUDE REGEX "/runtime\\.cpp$")  # apart, since it alone depends on OpenMP
  levyfbsde_join(tests)
  add_executable(levyfbsde_tests ${tests} cpp/tests/runtime.cpp)
  levyfbsde_configure(levyfbsde_tests)
  target_link_libraries(levyfbsde_tests PRIVATE levyfbsde::levyfbsde)
  set_source_files_properties(cpp/tests/runtime.cpp PROPERTIES
                              COMPILE_DEFINITIONS LEVYFBSDE_EXPECT_OPENMP=$<BOOL:${LEVYFBSDE_HAS_OPENMP}>)
  enable_testing()
  add_test(NAME levyfbsde_tests COMMAND levyfbsde_tests)
endif()
