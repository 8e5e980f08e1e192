file(GLOB sources CONFIGURE_DEPENDS *_properties.cc)
# The client's parsers alone, since all of it takes long to build with sanitizers.
foreach(part command/copy/copy_rows command/sql_names library/local_failure library/packed_reader)
  list(APPEND sources ${PROJECT_SOURCE_DIR}/client/${part}.cc)
endforeach()
add_library(pgkeel_fuzz_properties STATIC ${sources})
target_include_directories(pgkeel_fuzz_properties PUBLIC ${PROJECT_SOURCE_DIR}/client/include)
pgkeel_configure(pgkeel_fuzz_properties)
target_link_libraries(pgkeel_fuzz_properties PUBLIC pgkeel_access pgkeel_sql pgkeel_values
  PRIVATE pgkeel_grpc pgkeel_postgres_port nlohmann_json::nlohmann_json ${PG_QUERY})

# Needs Clang; scripts/fuzz builds it.
add_executable(pgkeel-fuzz EXCLUDE_FROM_ALL entry.cc)
target_link_libraries(pgkeel-fuzz PRIVATE pgkeel_fuzz_properties)
target_link_options(pgkeel-fuzz PRIVATE -fsanitize=fuzzer)
