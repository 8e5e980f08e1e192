find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

pgkeel_library(pgkeel_rpc . PUBLIC pgkeel_spool pgkeel_services
  PRIVATE ${GRPC_REFLECTION} OpenSSL::SSL)
target_compile_definitions(pgkeel_rpc PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
