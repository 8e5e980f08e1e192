#include "server/results/row_sink.h"

#include <fmt/core.h>

#include <utility>

#include "server/postgres/row_decoder.h"

namespace pgkeel {

std::size_t AppendNotices(std::vector<v1::Diagnostic> notices, std::size_t max_bytes,
                          google::protobuf::RepeatedPtrField<v1::Diagnostic>& out) {
  std::size_t added = 0;
  for (v1::Diagnostic& notice : notices) {
    const std::size_t size = FieldSize(notice.ByteSizeLong());
    if (out.size() == kMaxNotices || added + size > max_bytes) break;
    added += size;
    *out.Add() = std::move(notice);
  }
  return added;
}

v1::Diagnostic OwnWarning(const char* sqlstate, const char* message, const char* hint) {
  v1::Diagnostic warning;
  warning.set_severity("WARNING");
  warning.set_sqlstate(sqlstate);
  warning.set_message(message);
  warning.set_hint(hint);
  return warning;
}

Failure ResultTooLarge(std::size_t max_bytes) {
  return Permanent(
      v1::FAILURE_CODE_RESULT_TOO_LARGE,
      fmt::format("The result is over the limit of {} bytes for one response.", max_bytes),
      "Use StreamQuery, or ask for less with LIMIT, max_rows or fewer columns.");
}

Failure RowTooLarge(std::size_t max_bytes) {
  return Permanent(v1::FAILURE_CODE_RESULT_TOO_LARGE,
                   fmt::format("One row is over the limit of {} bytes for one message.", max_bytes),
                   "Read large values in parts with substring(), or select fewer columns.");
}

}  // namespace pgkeel
