# The static library, its public headers and the package that find_package(levyfbsde) reads. In a wheel the
# prefix is the Python package's folder.
if(building_wheel)
  set(CMAKE_INSTALL_LIBDIR lib)  # get_cmake_dir() looks here, also where the system's habit is lib64
endif()
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/levyfbsde)
install(TARGETS levyfbsde EXPORT levyfbsdeTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY ${PROJECT_SOURCE_DIR}/cpp/include/ TYPE INCLUDE)
install(EXPORT levyfbsdeTargets NAMESPACE levyfbsde:: DESTINATION ${package_dir})

configure_file(${CMAKE_CURRENT_LIST_DIR}/levyfbsdeConfig.cmake.in levyfbsdeConfig.cmake @ONLY)
write_basic_package_version_file(levyfbsdeConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/levyfbsdeConfig.cmake ${PROJECT_BINARY_DIR}/levyfbsdeConfigVersion.cmake
        DESTINATION ${package_dir})
