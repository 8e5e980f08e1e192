find_package(SQLite3 REQUIRED)

pgkeel_library(pgkeel_writes . PUBLIC pgkeel_exchange PRIVATE SQLite::SQLite3 absl::time)
