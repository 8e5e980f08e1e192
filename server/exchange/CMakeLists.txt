pgkeel_library(pgkeel_exchange . PUBLIC pgkeel_monitor PRIVATE absl::hash)
