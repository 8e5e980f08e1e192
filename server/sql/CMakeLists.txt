pgkeel_library(pgkeel_sql . PUBLIC pgkeel_policy pgkeel_scanner)
