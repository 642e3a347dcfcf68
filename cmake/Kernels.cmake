# Compiler settings, and one copy of every *.simd.cpp for each instruction set.
if(LEVYFBSDE_AVX AND CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64"
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(LEVYFBSDE_INSTRUCTION_SETS baseline avx2 avx512)
else()
  set(LEVYFBSDE_INSTRUCTION_SETS baseline)
endif()

function(levyfbsde_configure target)
  target_compile_features(${target} PRIVATE cxx_std_20)
  target_include_directories(${target} PRIVATE ${PROJECT_SOURCE_DIR}/cpp/src ${PROJECT_SOURCE_DIR}/cpp/include
                                               ${PROJECT_SOURCE_DIR}/cpp)
  set_target_properties(${target} PROPERTIES POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  if(avx2 IN_LIST LEVYFBSDE_INSTRUCTION_SETS)
    target_compile_definitions(${target} PRIVATE LEVYFBSDE_X86)
  endif()
  if(MSVC)
    target_compile_options(${target} PRIVATE /utf-8 /permissive- /bigobj /wd4068 /wd5030)  # GCC's hints are unknown
  else()
    target_compile_options(${target} PRIVATE -Wall -Wextra -fno-math-errno)
  endif()
endfunction()

# Headers and templates are most of a file's build time, so a clean build joins each folder's files into one
# translation unit, in which their file-local names must differ. UNITY_BUILD would write absolute paths, which a
# compiler cache cannot match between builds.
function(levyfbsde_join files)
  if(NOT LEVYFBSDE_BUILD_ONCE)
    return()
  endif()
  set(folders)
  foreach(file IN LISTS ${files})
    file(RELATIVE_PATH file ${PROJECT_SOURCE_DIR}/cpp ${file})
    string(REGEX REPLACE "^(src/)?([^/]+)/.*" "\\2" folder ${file})
    list(APPEND folders ${folder})
    string(APPEND lines_${folder} "#include \"${file}\"\n")
  endforeach()
  list(REMOVE_DUPLICATES folders)
  set(joined)
  foreach(folder IN LISTS folders)
    file(CONFIGURE OUTPUT ${PROJECT_BINARY_DIR}/joined/${folder}.cpp CONTENT "${lines_${folder}}" @ONLY)
    list(APPEND joined ${PROJECT_BINARY_DIR}/joined/${folder}.cpp)
  endforeach()
  set(${files} ${joined} PARENT_SCOPE)
endfunction()

function(levyfbsde_add_kernels library)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/cpp/src/*.simd.cpp)
  # Always optimised, so that helpers are inlined and leave no symbol that two instruction sets share.
  set(flags_avx2 -O3 -mavx2 -mfma -mpopcnt)
  set(flags_avx512 ${flags_avx2} -mavx512f -mavx512cd -mavx512dq -mavx512bw -mavx512vl -mprefer-vector-width=512)
  if(MSVC)
    set(flags_avx2 /arch:AVX2)
    set(flags_avx512 /arch:AVX512)
  elseif(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # GCC does not align the stack for AVX on Windows (its bug 54412).
    list(APPEND flags_avx2 -Wa,-muse-unaligned-vector-move)
    list(APPEND flags_avx512 -Wa,-muse-unaligned-vector-move)
  endif()
  # A tape rounds each product as NumPy does, or 10 t - 3 would not be 0 at t = 0.3. MSVC fuses none by default.
  set_source_files_properties(${PROJECT_SOURCE_DIR}/cpp/src/kernels/tape.simd.cpp PROPERTIES
                              COMPILE_OPTIONS $<$<NOT:$<BOOL:${MSVC}>>:-ffp-contract=off> SKIP_PRECOMPILE_HEADERS ON)
  foreach(isa IN LISTS LEVYFBSDE_INSTRUCTION_SETS)
    set(target levyfbsde_${isa})
    add_library(${target} OBJECT ${sources})
    levyfbsde_configure(${target})
    target_include_directories(${target} SYSTEM PRIVATE ${LEVYFBSDE_XSIMD_INCLUDE})
    target_compile_definitions(${target} PRIVATE LEVYFBSDE_ISA=${isa})
    target_compile_options(${target} PRIVATE ${flags_${isa}}
                           "$<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized;-Wno-uninitialized>")
    if(LEVYFBSDE_BUILD_ONCE)
      target_precompile_headers(${target} PRIVATE <xsimd/xsimd.hpp>)
    endif()
    set_target_properties(${target} PROPERTIES INTERPROCEDURAL_OPTIMIZATION OFF)
    target_sources(${library} PRIVATE $<TARGET_OBJECTS:${target}>)
  endforeach()
endfunction()
