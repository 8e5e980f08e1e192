pgkeel_library(pgkeel_pool . PUBLIC pgkeel_context pgkeel_postgres PRIVATE absl::time)
