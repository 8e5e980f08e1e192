pgkeel_library(pgkeel_exchange . PUBLIC pgkeel_pool pgkeel_sql PRIVATE absl::hash)
