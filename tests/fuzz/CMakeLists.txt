file(GLOB sources CONFIGURE_DEPENDS *_properties.cc)
add_library(pgkeel_fuzz_properties STATIC ${sources})
pgkeel_configure(pgkeel_fuzz_properties)
target_link_libraries(pgkeel_fuzz_properties PUBLIC pgkeel_postgres pgkeel_sql
  PRIVATE nlohmann_json::nlohmann_json ${PG_QUERY})

# Needs Clang; scripts/fuzz builds it. The token file's two sources spare it building all of rpc.
add_executable(pgkeel-fuzz EXCLUDE_FROM_ALL entry.cc
  ${PROJECT_SOURCE_DIR}/server/rpc/tokens.cc ${PROJECT_SOURCE_DIR}/server/executor/request_hash.cc)
target_link_libraries(pgkeel-fuzz PRIVATE pgkeel_fuzz_properties OpenSSL::Crypto)
target_link_options(pgkeel-fuzz PRIVATE -fsanitize=fuzzer)
