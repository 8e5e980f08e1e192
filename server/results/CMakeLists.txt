pgkeel_library(pgkeel_results . PUBLIC pgkeel_plan)
