find_package(spdlog REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(CURL REQUIRED)
# The package's CMake file asks for development packages that a shared build does not need.
find_library(PROMETHEUS_CORE prometheus-cpp-core REQUIRED)
find_library(PROMETHEUS_PULL prometheus-cpp-pull REQUIRED)

pgkeel_protobuf(otlp_messages ROOT ${CMAKE_CURRENT_SOURCE_DIR}/traces FILES
  ${CMAKE_CURRENT_SOURCE_DIR}/traces/otlp.proto)
add_library(pgkeel_otlp_messages STATIC ${otlp_messages})
target_link_libraries(pgkeel_otlp_messages PUBLIC protobuf::libprotobuf)

pgkeel_library(pgkeel_telemetry .
  PUBLIC pgkeel_policy
  PRIVATE spdlog::spdlog nlohmann_json::nlohmann_json absl::time CURL::libcurl ZLIB::ZLIB
          pgkeel_otlp_messages ${PROMETHEUS_PULL} ${PROMETHEUS_CORE})
target_compile_definitions(pgkeel_telemetry PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
