pgkeel_library(pgkeel_rpc . PUBLIC pgkeel_calls pgkeel_spool pgkeel_transport)
