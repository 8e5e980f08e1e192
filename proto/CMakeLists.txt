file(GLOB_RECURSE protos CONFIGURE_DEPENDS *.proto)
file(GLOB_RECURSE services CONFIGURE_DEPENDS *_service.proto)

# The messages alone, so that code below the RPC layer does not see gRPC.
pgkeel_protobuf(message_sources ROOT ${CMAKE_CURRENT_SOURCE_DIR} FILES ${protos})
add_library(pgkeel_messages STATIC ${message_sources})
target_include_directories(pgkeel_messages SYSTEM PUBLIC
  $<BUILD_INTERFACE:${PROJECT_BINARY_DIR}/generated>)
target_link_libraries(pgkeel_messages PUBLIC protobuf::libprotobuf)

# The client library calls by name, and needs no stubs.
if(NOT PGKEEL_BUILD_SERVER)
  return()
endif()

pgkeel_protobuf(service_sources ROOT ${CMAKE_CURRENT_SOURCE_DIR} GRPC FILES ${services})
add_library(pgkeel_services STATIC ${service_sources})
target_link_libraries(pgkeel_services PUBLIC pgkeel_messages PkgConfig::grpcpp)
