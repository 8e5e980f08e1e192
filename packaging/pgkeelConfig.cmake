# find_package(pgkeel) gives the target pgkeel::client.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
find_dependency(PkgConfig)
find_dependency(Protobuf)
find_dependency(absl)
find_dependency(OpenSSL)

pkg_check_modules(grpcpp QUIET IMPORTED_TARGET grpc++)
pkg_check_modules(utf8proc QUIET IMPORTED_TARGET libutf8proc)
if(NOT grpcpp_FOUND OR NOT utf8proc_FOUND)
  set(pgkeel_FOUND FALSE)
  set(pgkeel_NOT_FOUND_MESSAGE
    "pgkeel needs gRPC and utf8proc: on Debian, libgrpc++-dev and libutf8proc-dev.")
  return()
endif()

include(${CMAKE_CURRENT_LIST_DIR}/pgkeelTargets.cmake)
