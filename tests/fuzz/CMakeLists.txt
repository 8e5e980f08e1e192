file(GLOB sources CONFIGURE_DEPENDS *_properties.cc)
add_library(pgkeel_fuzz_properties STATIC ${sources})
pgkeel_configure(pgkeel_fuzz_properties)
target_link_libraries(pgkeel_fuzz_properties PUBLIC pgkeel_access pgkeel_sql pgkeel_values
  PRIVATE nlohmann_json::nlohmann_json ${PG_QUERY})

# Needs Clang; scripts/fuzz builds it.
add_executable(pgkeel-fuzz EXCLUDE_FROM_ALL entry.cc)
target_link_libraries(pgkeel-fuzz PRIVATE pgkeel_fuzz_properties)
target_link_options(pgkeel-fuzz PRIVATE -fsanitize=fuzzer)
