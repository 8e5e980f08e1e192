pgkeel_library(pgkeel_monitor . PUBLIC pgkeel_pool)
