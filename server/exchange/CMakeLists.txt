pgkeel_library(pgkeel_exchange . PUBLIC pgkeel_monitor pgkeel_results pgkeel_typing
  PRIVATE absl::hash)
