pgkeel_library(pgkeel_session . PUBLIC pgkeel_exchange)
