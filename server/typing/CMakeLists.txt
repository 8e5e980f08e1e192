pgkeel_library(pgkeel_typing . PUBLIC pgkeel_plan PRIVATE absl::hash)
