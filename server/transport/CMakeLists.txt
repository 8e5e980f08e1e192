find_package(ZLIB REQUIRED)

pgkeel_protobuf(transport_messages ROOT ${CMAKE_CURRENT_SOURCE_DIR} FILES
  ${CMAKE_CURRENT_SOURCE_DIR}/grpc_health.proto ${CMAKE_CURRENT_SOURCE_DIR}/grpc_reflection.proto
  ${CMAKE_CURRENT_SOURCE_DIR}/multiplex_envelope.proto)
add_library(pgkeel_transport_messages STATIC ${transport_messages})
target_link_libraries(pgkeel_transport_messages PUBLIC protobuf::libprotobuf)

pgkeel_library(pgkeel_transport . PUBLIC pgkeel_pool pgkeel_access pgkeel_services
  pgkeel_transport_messages PRIVATE OpenSSL::SSL ZLIB::ZLIB absl::synchronization ${CMAKE_DL_LIBS})
