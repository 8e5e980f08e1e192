pkg_check_modules(pqxx REQUIRED IMPORTED_TARGET libpqxx)

pgkeel_library(pgkeel_postgres . PUBLIC pgkeel_policy
  PRIVATE PkgConfig::pqxx PostgreSQL::PostgreSQL OpenSSL::SSL)
