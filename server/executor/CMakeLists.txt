pgkeel_library(pgkeel_executor . PUBLIC pgkeel_pool pgkeel_sql PRIVATE OpenSSL::Crypto absl::hash)
