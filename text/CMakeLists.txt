pgkeel_library(pgkeel_text . PUBLIC absl::statusor absl::strings pgkeel_messages
  PRIVATE absl::str_format absl::time PkgConfig::utf8proc)
