find_package(SQLite3 REQUIRED)

pgkeel_library(pgkeel_spool . PUBLIC pgkeel_ledger PRIVATE SQLite::SQLite3 absl::time)
