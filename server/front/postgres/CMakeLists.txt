pgkeel_library(pgkeel_postgres_port . PUBLIC pgkeel_access pgkeel_ports pgkeel_session
  PRIVATE OpenSSL::SSL)
