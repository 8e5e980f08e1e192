pkg_check_modules(pqxx REQUIRED IMPORTED_TARGET libpqxx)
find_package(nlohmann_json REQUIRED)

pgkeel_library(pgkeel_postgres . PUBLIC pgkeel_policy
  PRIVATE PkgConfig::pqxx PostgreSQL::PostgreSQL OpenSSL::SSL ${CMAKE_DL_LIBS} nlohmann_json::nlohmann_json)
# It defines recv(), which the other files call.
set_source_files_properties(read_meter.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
