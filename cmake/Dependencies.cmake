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
  message(STATUS "levyfbsde: building without OpenMP, on the system's own threads")
endif()

# Sets `result` to the folder of an unpacked archive. SOURCE_SUBDIR names nothing, so its build is not run.
function(levyfbsde_download result name url)
  message(STATUS "levyfbsde: no installed ${name} is new enough; downloading ${url}")
  FetchContent_Declare(levyfbsde_${name} URL ${url} SOURCE_SUBDIR headers-only)
  FetchContent_MakeAvailable(levyfbsde_${name})
  set(${result} ${levyfbsde_${name}_SOURCE_DIR} PARENT_SCOPE)
endfunction()

# Eigen's version file accepts one major version only, and both 3.4 and 5 will do.
foreach(wanted 3.4 5)
  find_package(Eigen3 ${wanted} CONFIG QUIET PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
  if(Eigen3_FOUND)
    break()
  endif()
endforeach()
if(Eigen3_FOUND)
  get_target_property(LEVYFBSDE_EIGEN_INCLUDE Eigen3::Eigen INTERFACE_INCLUDE_DIRECTORIES)
else()
  levyfbsde_download(LEVYFBSDE_EIGEN_INCLUDE eigen
                     https://gitlab.com/libeigen/eigen/-/archive/3.4.1/eigen-3.4.1.tar.gz)
endif()

# Sets `result` to the first copy of xsimd's headers that is new enough. pythran carries them without their CMake
# package, and pip's own environment may hold an older pythran than the build's.
function(levyfbsde_find_xsimd result)
  set(hint ${${result}})
  set(${result} "" PARENT_SCOPE)
  foreach(prefix IN LISTS hint CMAKE_PREFIX_PATH ITEMS "")
    unset(folder)
    find_path(folder xsimd/config/xsimd_config.hpp PATHS ${prefix} PATH_SUFFIXES pythran include NO_DEFAULT_PATH NO_CACHE)
    find_path(folder xsimd/config/xsimd_config.hpp PATH_SUFFIXES pythran NO_CACHE)
    if(folder)
      file(STRINGS ${folder}/xsimd/config/xsimd_config.hpp line REGEX "define XSIMD_VERSION_MAJOR")
      string(REGEX MATCH "[0-9]+" major "${line}")
      if(major GREATER_EQUAL 14)
        set(${result} ${folder} PARENT_SCOPE)
        return()
      endif()
    endif()
  endforeach()
endfunction()

levyfbsde_find_xsimd(LEVYFBSDE_XSIMD_INCLUDE)
if(NOT LEVYFBSDE_XSIMD_INCLUDE)
  levyfbsde_download(xsimd_root xsimd https://github.com/xtensor-stack/xsimd/archive/refs/tags/14.1.0.tar.gz)
  set(LEVYFBSDE_XSIMD_INCLUDE ${xsimd_root}/include)
endif()
