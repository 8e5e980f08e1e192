find_library(PG_QUERY pg_query REQUIRED)

pgkeel_library(pgkeel_scanner . PUBLIC pgkeel_text
  PRIVATE absl::cleanup protobuf::libprotobuf ${PG_QUERY})
