#include <algorithm>
#include <utility>
#include <vector>

#include "client/command/format/cell_text.h"
#include "client/command/format/display_width.h"
#include "client/command/format/result_writer.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Rows are held back in blocks, to learn how wide their columns are.
constexpr std::size_t kBlockRows = 1000;
constexpr std::size_t kBlockBytes = std::size_t{1} << 20;
// A wider cell is printed whole but sticks out, so that one huge value does not pad every row.
constexpr std::size_t kMaxColumnWidth = 120;

struct Cell {
  explicit Cell(std::string raw) : text(std::move(raw)), width(text.size()) {
    if (std::ranges::all_of(text, [](char c) { return c >= ' ' && c <= '~'; })) return;
    text = Printable(text);
    width = DisplayWidth(text);
  }

  std::string text;
  std::size_t width;
};

struct TableColumn {
  CellType type;
  std::size_t width = 0;
  bool align_right = false;
};

class TableWriter final : public ResultWriter {
 public:
  TableWriter(Columns columns, std::string& out) : out_(out) {
    for (const v1::Column& column : columns) {
      const Cell& name = header_.emplace_back(column.name());
      columns_.push_back({.type = CellTypeOf(column.type_oid()), .width = name.width});
    }
  }

  void Add(const v1::Row& row) override {
    ++rows_;
    if (columns_.empty()) return;
    std::vector<Cell>& cells = block_.emplace_back();
    cells.reserve(columns_.size());
    for (const v1::Value& value : row.values()) {
      if (cells.size() == columns_.size()) break;
      TableColumn& column = columns_[cells.size()];
      const Cell& cell = cells.emplace_back(CellText(value, column.type));
      block_bytes_ += sizeof(Cell) + cell.text.size();
      column.align_right = column.align_right || IsNumber(value, column.type);
      if (const std::size_t width = std::min(cell.width, kMaxColumnWidth); width > column.width) {
        column.width = width;
        header_is_due_ = true;
      }
    }
    if (block_.size() >= kBlockRows || block_bytes_ >= kBlockBytes) Flush();
  }

  void Flush() override {
    if (block_.empty()) return;
    if (header_is_due_) AppendHeader();
    for (const std::vector<Cell>& cells : block_) AppendLine(cells);
    block_.clear();
    block_bytes_ = 0;
  }

  void Finish(const v1::Result& result) override {
    if (!columns_.empty()) {
      Flush();
      if (!started_) AppendHeader();
      out_ += result.truncated() ? "(first " + Counted(rows_, "row") + "; more were left out)\n"
                                 : "(" + Counted(rows_, "row") + ")\n";
    }
    const std::string& tag = result.command_tag();
    const bool only_read =
        tag.starts_with("SELECT") || tag.starts_with("FETCH") || tag == "SHOW" || tag == "EXPLAIN";
    if (!tag.empty() && (columns_.empty() || !only_read)) out_ += Printable(tag) + "\n";
  }

  void Abandon() override {
    Flush();
    if (started_) out_ += "(INCOMPLETE: failed after " + Counted(rows_, "row") + ")\n";
  }

 private:
  // It is repeated whenever a later block widens a column.
  void AppendHeader() {
    if (started_) out_ += '\n';
    AppendLine(header_);
    for (std::size_t i = 0; i < columns_.size(); ++i) {
      if (i > 0) out_ += "-+-";
      out_.append(columns_[i].width, '-');
    }
    out_ += '\n';
    started_ = true;
    header_is_due_ = false;
  }

  void AppendLine(const std::vector<Cell>& cells) {
    for (std::size_t i = 0; i < cells.size(); ++i) {
      const TableColumn& column = columns_[i];
      const std::size_t padding = column.width - std::min(column.width, cells[i].width);
      if (i > 0) out_ += " | ";
      if (column.align_right) out_.append(padding, ' ');
      out_ += cells[i].text;
      if (!column.align_right && i + 1 < cells.size()) out_.append(padding, ' ');
    }
    out_ += '\n';
  }

  std::string& out_;
  std::vector<Cell> header_;
  std::vector<TableColumn> columns_;
  std::vector<std::vector<Cell>> block_;
  std::size_t block_bytes_ = 0;
  std::uint64_t rows_ = 0;
  bool started_ = false;
  bool header_is_due_ = true;
};

}  // namespace

std::unique_ptr<ResultWriter> MakeTableWriter(Columns columns, std::string& out) {
  return std::make_unique<TableWriter>(columns, out);
}

}  // namespace pgkeel::command
