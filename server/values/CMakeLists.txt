find_package(nlohmann_json REQUIRED)

pgkeel_library(pgkeel_values . PUBLIC pgkeel_policy absl::inlined_vector
  PRIVATE nlohmann_json::nlohmann_json)
