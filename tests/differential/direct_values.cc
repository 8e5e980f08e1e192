#include "tests/differential/direct_values.h"

#include <cstdlib>
#include <vector>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "tests/differential/call.h"
#include "tests/support/values.h"

namespace pgkeel::test {

std::string Spell(const v1::Value& value) {
  if (value.has_bytes_value()) return "\\x" + absl::BytesToHexString(value.bytes_value());
  if (!value.has_array_value()) return ToText(value);

  std::string text;
  const v1::Value* level = &value;
  for (const int lower : value.array_value().lower_bounds()) {
    absl::StrAppend(&text, "[", lower, ":", lower + level->array_value().elements_size() - 1, "]");
    level = &level->array_value().elements(0);
  }
  text += text.empty() ? "{" : "={";
  for (const v1::Value& element : value.array_value().elements()) {
    if (!text.ends_with('{')) text += ",";
    if (element.has_text_value() || element.has_bytes_value()) {
      text += "\"" + absl::StrReplaceAll(Spell(element), {{"\\", "\\\\"}, {"\"", "\\\""}}) + "\"";
    } else {
      text += Spell(element);
    }
  }
  return text + "}";
}

const Catalogue::Entry& Catalogue::Find(std::uint32_t type) {
  if (!entries_.contains(type)) {
    const std::vector<std::string> row =
        sql_.Rows(
                "SELECT typname, typbasetype, CASE typoutput WHEN 'array_out'::regproc THEN typelem"
                " ELSE 0 END, typdelim FROM pg_type WHERE oid = $1",
                {std::to_string(type)})
            .at(0);
    entries_[type] = {.name = row[0],
                      .base = static_cast<std::uint32_t>(std::stoul(row[1])),
                      .element = static_cast<std::uint32_t>(std::stoul(row[2])),
                      .delimiter = row[3][0]};
  }
  return entries_.at(type);
}

v1::Value Catalogue::Read(std::uint32_t type, const std::string& text) {
  const Entry& entry = Find(type);
  if (entry.base != 0) return Read(entry.base, text);
  if (entry.element != 0) {
    const std::size_t brace = text.find('{');
    std::string_view rest = std::string_view(text).substr(brace);
    v1::Value array = ReadNested(entry, rest);
    for (std::size_t at = text.find('['); at < brace; at = text.find('[', at + 1)) {
      array.mutable_array_value()->add_lower_bounds(std::stoi(text.substr(at + 1)));
    }
    return array;
  }
  switch (static_cast<Type>(type)) {
    case Type::kBool:
      return Bool(text == "t");
    case Type::kInt2:
    case Type::kInt4:
    case Type::kInt8:
    case Type::kOid:
      return Int(std::stoll(text));
    case Type::kFloat4:
    case Type::kFloat8:
      return Double(std::strtod(text.c_str(), nullptr));
    case Type::kBytea:
      return Bytes(absl::HexStringToBytes(text.substr(2)));
    default:
      return Text(text);
  }
}

v1::Value Catalogue::ReadNested(const Entry& array, std::string_view& rest) {
  const auto take = [&rest] {
    const char next = rest.at(0);
    rest.remove_prefix(1);
    return next;
  };
  std::string text;
  if (rest.starts_with('{')) {
    std::vector<v1::Value> elements;
    while (take() != '}') {
      if (!rest.starts_with('}')) elements.push_back(ReadNested(array, rest));
    }
    return Array(elements);
  }
  if (rest.starts_with('"')) {
    take();
    for (char next = take(); next != '"'; next = take()) text += next == '\\' ? take() : next;
    return Read(array.element, text);
  }
  while (rest.at(0) != array.delimiter && rest.at(0) != '}') text += take();
  return text == "NULL" ? Null() : Read(array.element, text);
}

}  // namespace pgkeel::test
