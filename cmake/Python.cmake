# The extension module levyfbsde._core.
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 3.0 CONFIG REQUIRED)

file(GLOB bindings CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/cpp/bindings/*.cpp)
levyfbsde_join(bindings)

pybind11_add_module(_core NO_EXTRAS ${bindings})
levyfbsde_configure(_core)
target_compile_definitions(_core PRIVATE LEVYFBSDE_VERSION="${PROJECT_VERSION}")
target_link_libraries(_core PRIVATE levyfbsde)
# The bindings only pass arguments on, and optimising them is most of a build's time.
target_compile_options(_core PRIVATE $<$<CXX_COMPILER_ID:GNU,Clang,AppleClang>:-O1>)
if(building_wheel)
  install(TARGETS _core LIBRARY DESTINATION .)
endif()
