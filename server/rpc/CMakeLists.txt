find_library(GRPC_REFLECTION grpc++_reflection REQUIRED)

pgkeel_library(pgkeel_rpc . PUBLIC pgkeel_executor pgkeel_services PRIVATE ${GRPC_REFLECTION})
target_compile_definitions(pgkeel_rpc PRIVATE PGKEEL_VERSION="${PROJECT_VERSION}")
