pgkeel_library(pgkeel_policy . PUBLIC pgkeel_telemetry)
