pkg_check_modules(pqxx REQUIRED IMPORTED_TARGET libpqxx)

pgkeel_library(pgkeel_postgres . PUBLIC pgkeel_values
  PRIVATE absl::hash PkgConfig::pqxx PostgreSQL::PostgreSQL OpenSSL::SSL ${CMAKE_DL_LIBS})
# It defines recv(), which the other files call.
set_source_files_properties(libpq/read_meter.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
