find_package(yaml-cpp REQUIRED)

pgkeel_library(pgkeel_config . PUBLIC pgkeel_text
  PRIVATE PostgreSQL::PostgreSQL CLI11::CLI11 ${YAML_CPP_LIBRARIES})
target_compile_definitions(pgkeel_config PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
