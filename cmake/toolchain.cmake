# Compiler settings, and the libraries that more than one folder uses.

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

# NDEBUG in every build type: the distribution's gRPC and abseil are built with it, and their
# inline code must agree with the libraries. Invariants use Require(), which is always on.
add_compile_definitions(NDEBUG)
set(CMAKE_CXX_FLAGS_RELEASE "-O2")

if(PGKEEL_SANITIZE)
  add_compile_options(-fsanitize=${PGKEEL_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer -g1)
  add_link_options(-fsanitize=${PGKEEL_SANITIZE})
endif()

find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
find_package(Protobuf REQUIRED)
find_package(absl REQUIRED)
pkg_check_modules(grpcpp REQUIRED IMPORTED_TARGET grpc++)
pkg_check_modules(utf8proc REQUIRED IMPORTED_TARGET libutf8proc)
