// What the command line says about a copy.
#ifndef PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_ARGUMENTS_H_
#define PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_ARGUMENTS_H_

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace pgkeel::command {

enum class CopyFormat : std::uint8_t { kCsv, kText, kBinary };
enum class EmptyRows : std::uint8_t { kRefuse, kSkip, kLoad };

// Names are as the catalogue has them: without quotes, and in their true case.
struct CopyArguments {
  std::string subject;             // as it was typed
  std::vector<std::string> table;  // the parts of its name; none if the subject is a query
  std::vector<std::string> columns;
  CopyFormat format = CopyFormat::kCsv;
  std::optional<bool> header;
  std::optional<char> delimiter;
  std::optional<char> quote;
  std::optional<char> escape;
  std::optional<std::string> null;

  // in
  std::vector<std::string> force_null;
  std::vector<std::string> force_not_null;
  std::vector<std::string> ignored;  // names in the header
  std::uint64_t skip_lines = 0;
  std::optional<EmptyRows> empty_rows;
  std::optional<char> decimal_mark;
  std::string date_order;  // as DateStyle names it

  // out
  std::optional<std::vector<std::string>> force_quote;  // none: every column
  bool raw = false;
  bool byte_order_mark = false;

  bool has_header() const { return header.value_or(format == CopyFormat::kCsv); }
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARGUMENTS_COPY_ARGUMENTS_H_
