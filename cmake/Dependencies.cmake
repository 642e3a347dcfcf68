# Finds threads, OpenMP, Eigen and xsimd. The last two are headers that only our sources see: pip supplies
# them, and a plain CMake build takes installed copies that are new enough, else pinned downloads.
include(FetchContent)

find_package(Threads REQUIRED)

if(LEVYFBSDE_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()
if(LEVYFBSDE_OPENMP AND OpenMP_CXX_FOUND)
  set(LEVYFBSDE_HAS_OPENMP ON)
else()
  set(LEVYFBSDE_HAS_OPENMP OFF)
  message(STATUS "levyfbsde: building without OpenMP, so every run uses one thread")
endif()

# Sets `result` to the folder of an unpacked archive. SOURCE_SUBDIR names nothing, so its build is not run.
function(levyfbsde_download result name url)
  message(STATUS "levyfbsde: no installed ${name} is new enough; downloading ${url}")
  FetchContent_Declare(levyfbsde_${name} URL ${url} SOURCE_SUBDIR headers-only)
  FetchContent_MakeAvailable(levyfbsde_${name})
  set(${result} ${levyfbsde_${name}_SOURCE_DIR} PARENT_SCOPE)
endfunction()

# Eigen's version file accepts one major version only, and both 3.4 and 5 will do.
find_package(Eigen3 CONFIG QUIET PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
if(Eigen3_FOUND AND Eigen3_VERSION VERSION_GREATER_EQUAL 3.4)
  get_target_property(LEVYFBSDE_EIGEN_INCLUDE Eigen3::Eigen INTERFACE_INCLUDE_DIRECTORIES)
else()
  levyfbsde_download(LEVYFBSDE_EIGEN_INCLUDE eigen
                     https://gitlab.com/libeigen/eigen/-/archive/3.4.1/eigen-3.4.1.tar.gz)
endif()

# pythran carries xsimd's headers without its CMake package.
find_path(LEVYFBSDE_XSIMD_INCLUDE xsimd/config/xsimd_config.hpp PATH_SUFFIXES pythran)
set(xsimd_major 0)
if(LEVYFBSDE_XSIMD_INCLUDE)
  file(STRINGS ${LEVYFBSDE_XSIMD_INCLUDE}/xsimd/config/xsimd_config.hpp xsimd_major
       REGEX "define XSIMD_VERSION_MAJOR")
  string(REGEX MATCH "[0-9]+" xsimd_major "${xsimd_major}")
endif()
if(NOT xsimd_major GREATER_EQUAL 14)
  levyfbsde_download(xsimd_root xsimd https://github.com/xtensor-stack/xsimd/archive/refs/tags/14.1.0.tar.gz)
  set(LEVYFBSDE_XSIMD_INCLUDE ${xsimd_root}/include)
endif()
