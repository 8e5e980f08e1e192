// Written by hand because JSON libraries hold numbers as doubles and documents in memory.
#include <fmt/core.h>

#include <algorithm>
#include <set>
#include <utility>
#include <vector>

#include "client/command/format/cell_text.h"
#include "client/command/format/result_writer.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

// Appends the first character of `text`, as \uXXXX if it could act on a terminal, and removes it.
void MoveCharacter(std::string_view& text, std::string& out) {
  if (text.front() >= ' ' && text.front() <= '~') {
    out += text.front();
    text.remove_prefix(1);
    return;
  }
  const Character c = FirstCharacter(text);
  if (c.code < 0) {
    out += "\\ufffd";
  } else if (c.code <= 0x9f || MovesText(c.code)) {
    out += fmt::format("\\u{:04x}", c.code);
  } else {
    out += text.substr(0, c.size);
  }
  text.remove_prefix(c.size);
}

void AppendString(std::string_view text, std::string& out) {
  out += '"';
  while (true) {
    const auto plain =
        std::ranges::find_if(text,
                             [](char c) { return c < ' ' || c > '~' || c == '"' || c == '\\'; }) -
        text.begin();
    out += text.substr(0, plain);
    text.remove_prefix(plain);
    if (text.empty()) break;
    const char c = text.front();
    if (c == '\n' || c == '\r' || c == '\t') {
      out += '\\';
      out += "nrt"[std::string_view("\n\r\t").find(c)];
      text.remove_prefix(1);
      continue;
    }
    if (c == '"' || c == '\\') out += '\\';
    MoveCharacter(text, out);
  }
  out += '"';
}

// Readers keep only one of two equal keys, so a repeated name gets a suffix that no column has.
std::vector<std::string> UniqueNames(Columns columns) {
  std::set<std::string> taken;
  for (const v1::Column& column : columns) taken.insert(column.name());
  std::set<std::string> seen;
  std::vector<std::string> names;
  for (const v1::Column& column : columns) {
    std::string name = column.name();
    if (!seen.insert(name).second) {
      for (int n = 2; !taken.insert(name).second; ++n) {
        name = fmt::format("{}_{}", column.name(), n);
      }
    }
    names.push_back(std::move(name));
  }
  return names;
}

class JsonWriter final : public ResultWriter {
 public:
  JsonWriter(Columns columns, JsonStyle style, std::string& out) : style_(style), out_(out) {
    for (const std::string& name : UniqueNames(columns)) AppendString(name, keys_.emplace_back());
    for (const v1::Column& column : columns) types_.push_back(CellTypeOf(column.type_oid()));
  }

  // Each row ends its line, so that a progress line never lands in the middle of one. That is
  // why the comma leads.
  void Add(const v1::Row& row) override {
    out_ += std::exchange(started_, true) ? ",{" : "[{";
    const int count = std::min(row.values_size(), static_cast<int>(types_.size()));
    for (int i = 0; i < count; ++i) {
      if (i > 0) out_ += ',';
      out_ += keys_[i];
      out_ += ':';
      AppendValue(row.values(i), types_[i]);
    }
    out_ += "}\n";
  }

  void Finish(const v1::Result& /*result*/) override { out_ += started_ ? "]\n" : "[]\n"; }

  // The array is never closed, so every parser rejects the document.
  void Abandon() override {
    if (started_) out_ += "INCOMPLETE: the statement failed after the rows above\n";
  }

 private:
  void AppendValue(const v1::Value& value, CellType type) {
    if (value.has_null_value()) {
      out_ += "null";
    } else if (value.has_array_value()) {
      out_ += '[';
      for (int i = 0; i < value.array_value().elements_size(); ++i) {
        if (i > 0) out_ += ',';
        AppendValue(value.array_value().elements(i), type);
      }
      out_ += ']';
    } else if (type == CellType::kJson) {
      AppendPrintableJson(value.text_value(), out_);
    } else {
      const std::string text = CellText(value, type);
      const bool quoted =
          style_.quote_numbers && (type == CellType::kInt8 || type == CellType::kNumeric);
      if (value.has_bool_value() || (!quoted && IsNumber(value, type) && IsPlainNumber(text))) {
        out_ += text;
      } else {
        AppendString(text, out_);
      }
    }
  }

  const JsonStyle style_;
  std::string& out_;
  std::vector<std::string> keys_;
  std::vector<CellType> types_;
  bool started_ = false;
};

}  // namespace

void AppendJsonString(std::string_view text, std::string& out) { AppendString(text, out); }

void AppendPrintableJson(std::string_view json, std::string& out) {
  while (!json.empty()) {
    // In valid JSON these can only be space between tokens, and whatever else needs an escape
    // can only be inside a string.
    if (json.front() == '\n' || json.front() == '\r' || json.front() == '\t') {
      out += ' ';
      json.remove_prefix(1);
    } else {
      MoveCharacter(json, out);
    }
  }
}

std::unique_ptr<ResultWriter> MakeJsonWriter(Columns columns, JsonStyle style, std::string& out) {
  return std::make_unique<JsonWriter>(columns, style, out);
}

}  // namespace pgkeel::command
