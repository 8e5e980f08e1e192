find_library(PG_QUERY pg_query REQUIRED)

pgkeel_protobuf(scan_sources ROOT ${CMAKE_CURRENT_SOURCE_DIR}
  FILES ${CMAKE_CURRENT_SOURCE_DIR}/scan.proto)
add_library(pgkeel_scan_messages STATIC ${scan_sources})
target_link_libraries(pgkeel_scan_messages PUBLIC protobuf::libprotobuf)

pgkeel_library(pgkeel_sql . PUBLIC pgkeel_policy PRIVATE pgkeel_scan_messages ${PG_QUERY})
