pgkeel_library(pgkeel_ledger . PUBLIC pgkeel_exchange)
