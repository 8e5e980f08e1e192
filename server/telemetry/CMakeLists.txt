find_package(spdlog REQUIRED)
find_package(nlohmann_json REQUIRED)
# The package's CMake file asks for development packages that a shared build does not need.
find_library(PROMETHEUS_CORE prometheus-cpp-core REQUIRED)
find_library(PROMETHEUS_PULL prometheus-cpp-pull REQUIRED)

pgkeel_library(pgkeel_telemetry .
  PUBLIC pgkeel_policy
  PRIVATE spdlog::spdlog nlohmann_json::nlohmann_json absl::time
          ${PROMETHEUS_PULL} ${PROMETHEUS_CORE})
target_compile_definitions(pgkeel_telemetry PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
