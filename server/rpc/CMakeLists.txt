find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

set(health ROOT ${CMAKE_CURRENT_SOURCE_DIR} FILES ${CMAKE_CURRENT_SOURCE_DIR}/grpc_health.proto)
pgkeel_protobuf(health_messages ${health})
pgkeel_protobuf(health_service GRPC ${health})
add_library(pgkeel_grpc_health STATIC ${health_messages} ${health_service})
set_target_properties(pgkeel_grpc_health PROPERTIES UNITY_BUILD ON)
target_link_libraries(pgkeel_grpc_health PUBLIC protobuf::libprotobuf PkgConfig::grpcpp)

pgkeel_library(pgkeel_rpc . PUBLIC pgkeel_spool pgkeel_services
  PRIVATE pgkeel_grpc_health ${GRPC_REFLECTION} OpenSSL::SSL absl::synchronization)
target_compile_definitions(pgkeel_rpc PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
