find_package(OpenSSL REQUIRED)

pgkeel_library(pgkeel_client library PUBLIC pgkeel_messages
  PRIVATE pgkeel_text PkgConfig::grpcpp OpenSSL::Crypto Threads::Threads)
target_include_directories(pgkeel_client PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
target_compile_features(pgkeel_client INTERFACE cxx_std_20)
add_library(pgkeel::client ALIAS pgkeel_client)

if(NOT PGKEEL_BUILD_COMMAND)
  return()
endif()

find_package(CLI11 REQUIRED)
find_package(fmt REQUIRED)
find_package(nlohmann_json REQUIRED)

pgkeel_library(pgkeel_command command PUBLIC pgkeel_client pgkeel_scanner pgkeel_text
  PRIVATE absl::cleanup absl::time CLI11::CLI11 fmt::fmt nlohmann_json::nlohmann_json
          PkgConfig::utf8proc)
set_source_files_properties(command/arguments/arguments.cc PROPERTIES
  COMPILE_DEFINITIONS PGKEEL_VERSION="${PROJECT_VERSION}")

add_executable(pgkeel main.cc)
target_link_libraries(pgkeel PRIVATE pgkeel_command)
pgkeel_configure(pgkeel)
