pgkeel_library(pgkeel_access . PUBLIC pgkeel_telemetry PRIVATE OpenSSL::SSL)
