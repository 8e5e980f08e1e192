pgkeel_library(pgkeel_context . PUBLIC pgkeel_sql pgkeel_telemetry)
