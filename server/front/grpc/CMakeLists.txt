pgkeel_protobuf(grpc_messages ROOT ${CMAKE_CURRENT_SOURCE_DIR} FILES
  ${CMAKE_CURRENT_SOURCE_DIR}/grpc_health.proto ${CMAKE_CURRENT_SOURCE_DIR}/grpc_reflection.proto
  ${CMAKE_CURRENT_SOURCE_DIR}/grpc_reflection_v1.proto
  ${CMAKE_CURRENT_SOURCE_DIR}/multiplex_envelope.proto)
add_library(pgkeel_grpc_messages STATIC ${grpc_messages})
target_link_libraries(pgkeel_grpc_messages PUBLIC protobuf::libprotobuf)

pgkeel_library(pgkeel_grpc .
  PUBLIC pgkeel_access pgkeel_ports pgkeel_calls pgkeel_writes pgkeel_services pgkeel_grpc_messages
  PRIVATE OpenSSL::SSL ZLIB::ZLIB absl::synchronization ${CMAKE_DL_LIBS})
