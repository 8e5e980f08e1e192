pgkeel_library(pgkeel_ports . PUBLIC pgkeel_telemetry)
