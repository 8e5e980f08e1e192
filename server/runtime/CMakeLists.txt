pgkeel_library(pgkeel_runtime . PUBLIC Threads::Threads PRIVATE OpenSSL::Crypto)
string(COMPARE NOTEQUAL "${PGKEEL_SANITIZE}" "" sanitized)
# It defines operator new, which the other files call.
set_source_files_properties(spare_blocks.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON
  COMPILE_DEFINITIONS "$<$<BOOL:${sanitized}>:PGKEEL_SANITIZED>")
