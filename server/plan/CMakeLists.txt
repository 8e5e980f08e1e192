pgkeel_library(pgkeel_plan . PUBLIC pgkeel_pool)
