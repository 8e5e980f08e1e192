pgkeel_library(pgkeel_pool . PUBLIC pgkeel_postgres PRIVATE absl::time)
