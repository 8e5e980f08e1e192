#include "client/command/copy/export_formatter.h"

#include <fmt/core.h>

#include <utility>

#include "client/command/format/csv_cell.h"
#include "text/utf8.h"

namespace pgkeel::command {

ExportFormatter::ExportFormatter(const Arguments& arguments, bool for_terminal, std::string& out)
    : format_(arguments.copy.format),
      dialect_(Dialect::Of(arguments.copy)),
      guard_formulas_(dialect_.csv && !arguments.copy.raw),
      for_terminal_(for_terminal),
      byte_order_mark_(arguments.copy.byte_order_mark),
      transcoder_(for_terminal ? std::nullopt : Transcoder::FromUtf8To(arguments.encoding)),
      rows_(dialect_),
      out_(out) {}

absl::Status ExportFormatter::Add(std::string_view bytes) {
  if (!std::exchange(started_, true) && byte_order_mark_) out_ += kByteOrderMark;
  if (format_ == CopyFormat::kBinary) {
    out_ += bytes;
    return {};
  }
  rows_.Add(bytes, /*last=*/false);  // PostgreSQL ends every row
  while (rows_.Next()) {
    row_.clear();
    for (const std::string_view field : rows_.fields()) {
      AppendField(field, row_);
      row_ += dialect_.delimiter;
    }
    row_.back() = '\n';
    if (!Emit(row_)) {
      return absl::InvalidArgumentError(fmt::format(
          "line {} has a character that the encoding lacks; leave out --encoding", rows_.line()));
    }
  }
  return rows_.problem().empty() ? absl::OkStatus() : absl::InvalidArgumentError(rows_.problem());
}

void ExportFormatter::AppendField(std::string_view field, std::string& out) {
  if ((!guard_formulas_ && !for_terminal_) || field == dialect_.null) {
    out += field;
    return;
  }
  std::string value = dialect_.Unquote(field);
  // COPY gives no types, and this is the one number that is not a plain one.
  if (guard_formulas_ && LooksLikeFormula(value) && value != "-Infinity") {
    value.insert(0, 1, '\'');
    ++guarded_;
  }
  if (for_terminal_) value = Printable(value);
  const bool special = value.find(dialect_.quote) != std::string::npos ||
                       value.find(dialect_.delimiter) != std::string::npos;
  if (dialect_.csv && (dialect_.IsQuoted(field) || special || NeedsQuotes(value))) {
    dialect_.AppendQuoted(value, out);
  } else {
    out += value;
  }
}

bool ExportFormatter::Emit(std::string_view text) {
  if (!transcoder_.has_value()) {
    out_ += text;
    return true;
  }
  const std::size_t before = out_.size();
  if (transcoder_->Convert(text, out_)) return true;
  out_.resize(before);
  return false;
}

void ExportFormatter::Abandon() {
  if (!started_) return;
  // CSV gets a quote that is never closed, and text an end mark that is malformed.
  std::string start;
  if (format_ == CopyFormat::kCsv) start = dialect_.quote;
  if (format_ == CopyFormat::kText) start = "\\.";
  Emit(start + "INCOMPLETE: the export failed after the rows above\n");
}

}  // namespace pgkeel::command
