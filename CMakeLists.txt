cmake_minimum_required(VERSION 3.25)
project(pgkeel VERSION 0.3.0 LANGUAGES C CXX)

# A project that includes this one gets the client library alone.
include(CMakeDependentOption)
option(PGKEEL_BUILD_SERVER "Build pgkeel-server" ${PROJECT_IS_TOP_LEVEL})
option(PGKEEL_BUILD_COMMAND "Build the pgkeel command" ${PROJECT_IS_TOP_LEVEL})
cmake_dependent_option(PGKEEL_BUILD_TESTS "Build the test suites" ${PROJECT_IS_TOP_LEVEL}
  "PGKEEL_BUILD_SERVER;PGKEEL_BUILD_COMMAND" OFF)
option(PGKEEL_INSTALL "Add pgkeel to what cmake --install installs" ${PROJECT_IS_TOP_LEVEL})
option(PGKEEL_WARNINGS_AS_ERRORS "Fail the build on a compiler warning" OFF)
set(PGKEEL_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

if(PROJECT_IS_TOP_LEVEL AND NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()

include(cmake/toolchain.cmake)
include(cmake/targets.cmake)

add_subdirectory(proto)
add_subdirectory(text)
if(PGKEEL_BUILD_SERVER OR PGKEEL_BUILD_COMMAND)
  add_subdirectory(scanner)
endif()
if(PGKEEL_BUILD_SERVER)
  add_subdirectory(server)
endif()
add_subdirectory(client)

if(PGKEEL_INSTALL)
  add_subdirectory(packaging)
endif()

if(PGKEEL_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
