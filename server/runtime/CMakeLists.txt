find_path(ASIO_INCLUDE_DIR asio.hpp REQUIRED)

pgkeel_library(pgkeel_runtime . PUBLIC Threads::Threads PRIVATE OpenSSL::Crypto)
target_include_directories(pgkeel_runtime SYSTEM PRIVATE ${ASIO_INCLUDE_DIR})
