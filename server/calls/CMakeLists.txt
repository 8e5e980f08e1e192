pgkeel_library(pgkeel_calls . PUBLIC pgkeel_notifications pgkeel_session)
