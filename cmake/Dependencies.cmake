# Finds threads, OpenMP, Eigen and xsimd. The last two are headers that only our sources see: pip supplies
# them, and a plain CMake build takes installed copies that are new enough, else pinned downloads.
include(FetchContent)

find_package(Threads REQUIRED)
if(LEVYFBSDE_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()

# Sets `result` to a folder that holds `header`, and whose `version_file` matches `version_regex`.
function(levyfbsde_find_headers result header version_file version_regex suffixes url)
  find_path(${result}_FOUND ${header} PATH_SUFFIXES ${suffixes})
  if(${result}_FOUND)
    file(GLOB version_files ${${result}_FOUND}/${version_file})
    foreach(file IN LISTS version_files)
      file(STRINGS ${file} new_enough REGEX "${version_regex}")
      if(new_enough)
        set(${result} ${${result}_FOUND} PARENT_SCOPE)
        return()
      endif()
    endforeach()
  endif()
  string(TOLOWER ${result} name)
  FetchContent_Declare(${name} URL ${url} SOURCE_SUBDIR headers-only DOWNLOAD_EXTRACT_TIMESTAMP ON)
  FetchContent_MakeAvailable(${name})
  set(${result} ${${name}_SOURCE_DIR} ${${name}_SOURCE_DIR}/include PARENT_SCOPE)
endfunction()

levyfbsde_find_headers(
  LEVYFBSDE_EIGEN_INCLUDE Eigen/Dense Eigen/src/Core/util/Macros.h "define EIGEN_MAJOR_VERSION [4-9]|EIGEN_VERSION_AT_LEAST"
  "eigen3;cmeel.prefix/include/eigen3" https://gitlab.com/libeigen/eigen/-/archive/3.4.1/eigen-3.4.1.tar.gz)
levyfbsde_find_headers(
  LEVYFBSDE_XSIMD_INCLUDE xsimd/xsimd.hpp xsimd/config/xsimd_config.hpp "define XSIMD_VERSION_MAJOR 1[4-9]"
  pythran https://github.com/xtensor-stack/xsimd/archive/refs/tags/14.1.0.tar.gz)
