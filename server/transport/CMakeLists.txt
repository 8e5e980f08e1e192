find_package(ZLIB REQUIRED)

pgkeel_protobuf(standard_messages ROOT ${CMAKE_CURRENT_SOURCE_DIR} FILES
  ${CMAKE_CURRENT_SOURCE_DIR}/grpc_health.proto ${CMAKE_CURRENT_SOURCE_DIR}/grpc_reflection.proto)
add_library(pgkeel_grpc_standard STATIC ${standard_messages})
target_link_libraries(pgkeel_grpc_standard PUBLIC protobuf::libprotobuf)

pgkeel_library(pgkeel_transport . PUBLIC pgkeel_pool pgkeel_access pgkeel_services
  PRIVATE pgkeel_grpc_standard OpenSSL::SSL ZLIB::ZLIB absl::synchronization ${CMAKE_DL_LIBS})
