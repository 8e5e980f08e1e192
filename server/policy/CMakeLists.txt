pgkeel_library(pgkeel_policy . PUBLIC pgkeel_config pgkeel_runtime pgkeel_messages fmt::fmt)
