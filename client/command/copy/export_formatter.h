// Turns what COPY TO writes into what is safe in a spreadsheet and on a terminal.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FORMATTER_H_
#define PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FORMATTER_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/status.h"
#include "client/command/arguments/arguments.h"
#include "client/command/copy/copy_rows.h"
#include "text/transcoder.h"

namespace pgkeel::command {

// Appends whole rows to a string that must outlive it, and which the caller may empty at any time.
class ExportFormatter {
 public:
  ExportFormatter(const Arguments& arguments, bool for_terminal, std::string& out);

  // The next bytes, cut anywhere. An error starts with its line.
  absl::Status Add(std::string_view bytes);

  // The export failed. What there is gets an ending that no reader mistakes for a whole file's.
  void Abandon();

  // The cells that got a leading '.
  std::uint64_t guarded() const { return guarded_; }

 private:
  void AppendField(std::string_view field, std::string& out);
  // False at a character that the encoding lacks.
  bool Emit(std::string_view text);

  const CopyFormat format_;
  const Dialect dialect_;
  const bool guard_formulas_;
  const bool for_terminal_;
  const bool byte_order_mark_;
  std::optional<Transcoder> transcoder_;
  RowSplitter rows_;
  std::string row_;
  bool started_ = false;
  std::uint64_t guarded_ = 0;
  std::string& out_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FORMATTER_H_
