pgkeel_library(pgkeel_pool . PUBLIC pgkeel_postgres pgkeel_sql pgkeel_telemetry PRIVATE absl::time)
