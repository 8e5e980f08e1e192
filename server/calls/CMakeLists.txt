pgkeel_library(pgkeel_calls . PUBLIC pgkeel_exchange)
