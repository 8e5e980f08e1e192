#include <algorithm>
#include <utility>
#include <vector>

#include "client/command/format/cell_text.h"
#include "client/command/format/csv_cell.h"
#include "client/command/format/result_writer.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

class CsvWriter final : public ResultWriter {
 public:
  CsvWriter(Columns columns, CsvStyle style, std::string& out) : style_(style), out_(out) {
    for (const v1::Column& column : columns) {
      names_.push_back(column.name());
      types_.push_back(CellTypeOf(column.type_oid()));
    }
  }

  void Add(const v1::Row& row) override {
    if (types_.empty()) return;
    Start();
    const int count = std::min(row.values_size(), static_cast<int>(types_.size()));
    for (int i = 0; i < count; ++i) {
      const v1::Value& value = row.values(i);
      if (i > 0) out_ += ',';
      if (IsNumber(value, types_[i])) {
        out_ += Printable(CellText(value, types_[i]));
      } else if (!value.has_null_value()) {
        AppendText(CellText(value, types_[i]));
      }
    }
    out_ += "\r\n";
  }

  void Finish(const v1::Result& /*result*/) override {
    if (!types_.empty()) Start();
  }

  // The quote is never closed, so a strict reader rejects the whole file.
  void Abandon() override {
    if (started_) out_ += "\"INCOMPLETE: the statement failed after the rows above\r\n";
  }

  std::string Warnings() const override { return FormulaWarning(guarded_); }

 private:
  void Start() {
    if (std::exchange(started_, true)) return;
    for (std::size_t i = 0; i < names_.size(); ++i) {
      if (i > 0) out_ += ',';
      AppendText(names_[i]);
    }
    out_ += "\r\n";
  }

  void AppendText(std::string text) {
    if (style_.guard_formulas && LooksLikeFormula(text)) {
      text.insert(text.begin(), '\'');
      ++guarded_;
    }
    if (style_.for_terminal) text = Printable(text);
    if (!NeedsQuotes(text)) {
      out_ += text;
      return;
    }
    out_ += '"';
    for (const char c : text) {
      if (c == '"') out_ += '"';
      out_ += c;
    }
    out_ += '"';
  }

  const CsvStyle style_;
  std::string& out_;
  std::vector<std::string> names_;
  std::vector<CellType> types_;
  bool started_ = false;
  std::uint64_t guarded_ = 0;
};

}  // namespace

std::unique_ptr<ResultWriter> MakeCsvWriter(Columns columns, CsvStyle style, std::string& out) {
  return std::make_unique<CsvWriter>(columns, style, out);
}

}  // namespace pgkeel::command
