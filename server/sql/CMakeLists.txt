pgkeel_library(pgkeel_sql . PUBLIC pgkeel_policy PRIVATE pgkeel_scanner)
