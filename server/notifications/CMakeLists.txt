pgkeel_library(pgkeel_notifications . PUBLIC pgkeel_pool)
