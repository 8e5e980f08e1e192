#include "client/command/arguments/parameter.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "pgkeel/statement.h"

namespace pgkeel::command {
namespace {

// Parsing by events is the one way that the library shows a number as it was written.
class ArrayBuilder final : public nlohmann::json_sax<nlohmann::json> {
 public:
  v1::Value& value() { return value_; }
  const std::string& problem() const { return problem_; }

  bool null() override { return Add(Null()); }
  bool boolean(bool value) override { return Add(ToValue(value)); }
  bool number_integer(number_integer_t value) override { return AddText(std::to_string(value)); }
  bool number_unsigned(number_unsigned_t value) override { return AddText(std::to_string(value)); }
  bool number_float(number_float_t /*value*/, const string_t& text) override {
    return AddText(text);
  }
  bool string(string_t& text) override { return AddText(text); }

  bool start_array(std::size_t /*size*/) override {
    constexpr std::size_t kMaxDimensions = 6;
    if (open_.size() == kMaxDimensions) return Refuse("an array has at most 6 dimensions");
    v1::Value& array = open_.empty() ? value_ : *open_.back()->add_elements();
    open_.push_back(array.mutable_array_value());
    return true;
  }
  bool end_array() override {
    open_.pop_back();
    return true;
  }

  bool start_object(std::size_t /*size*/) override {
    return !open_.empty() && Refuse("an element cannot be an object; write it as a JSON string");
  }
  bool key(string_t& /*name*/) override { return false; }
  bool end_object() override { return false; }
  bool binary(binary_t& /*bytes*/) override { return false; }
  bool parse_error(std::size_t /*position*/, const std::string& /*token*/,
                   const nlohmann::json::exception& /*error*/) override {
    return false;
  }

 private:
  bool Add(v1::Value element) {
    if (open_.empty()) return false;
    *open_.back()->add_elements() = std::move(element);
    return true;
  }
  bool AddText(const std::string& text) { return Add(ToValue(text)); }
  bool Refuse(const char* problem) {
    problem_ = problem;
    return false;
  }

  v1::Value value_;
  std::vector<v1::ArrayValue*> open_;  // parts of value_
  std::string problem_ = R"(expected a JSON array, such as [1, 2] or ["a", null])";
};

}  // namespace

absl::StatusOr<v1::Value> ParseHexParameter(std::string hex) {
  if (hex.starts_with("\\x") || hex.starts_with("0x")) hex.erase(0, 2);
  if (hex.size() % 2 != 0 ||
      !std::ranges::all_of(hex, [](char c) { return absl::ascii_isxdigit(c); })) {
    return absl::InvalidArgumentError("expected pairs of hex digits, such as 00ff");
  }
  return Bytes(absl::HexStringToBytes(hex));
}

absl::StatusOr<v1::Value> ParseArrayParameter(const std::string& json) {
  ArrayBuilder builder;
  if (!nlohmann::json::sax_parse(json, &builder)) {
    return absl::InvalidArgumentError(builder.problem());
  }
  return std::move(builder.value());
}

}  // namespace pgkeel::command
