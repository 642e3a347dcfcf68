# The extension module levyfbsde._core.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

file(GLOB bindings CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/cpp/bindings/*.cpp)
if(LEVYFBSDE_BUILD_ONCE)
  # pybind11 costs about 8 s for each translation unit, so the bindings become one, and their file-local names
  # must differ. UNITY_BUILD would write absolute paths, which a compiler cache cannot match between builds.
  list(TRANSFORM bindings REPLACE "^.*/([^/]+)$" "#include \"bindings/\\1\"" OUTPUT_VARIABLE lines)
  list(JOIN lines "\n" lines)
  set(bindings ${PROJECT_BINARY_DIR}/bindings.cpp)
  file(CONFIGURE OUTPUT ${bindings} CONTENT "@lines@\n" @ONLY)
endif()

pybind11_add_module(_core NO_EXTRAS ${bindings})
levyfbsde_configure(_core)
target_include_directories(_core PRIVATE ${PROJECT_SOURCE_DIR}/cpp)
target_compile_definitions(_core PRIVATE LEVYFBSDE_VERSION="${PROJECT_VERSION}")
target_link_libraries(_core PRIVATE levyfbsde)
# The bindings only pass arguments on, and optimising them is most of a build's time.
target_compile_options(_core PRIVATE $<$<CXX_COMPILER_ID:GNU,Clang,AppleClang>:-O1>)
if(building_wheel)
  install(TARGETS _core LIBRARY DESTINATION .)
endif()
