#include "server/postgres/parameters.h"

#include <fmt/core.h>

#include <cstdint>
#include <limits>
#include <optional>

#include "server/postgres/array_text.h"
#include "server/postgres/scalar_text.h"

namespace pgkeel {
namespace {

constexpr int kMaxParameters = 65535;  // the protocol counts them in 16 bits

struct Flaw {
  const char* what;
  const char* fix;
};

constexpr Flaw kRagged{
    "is an array that is not rectangular",
    "Give every sub-array the same length and depth; none may be empty or NULL."};

// Walks one parameter.
class Inspection {
 public:
  std::optional<Flaw> Check(const v1::Value& value) {
    for (const v1::Value* level = &value; level->has_array_value();) {
      const v1::ArrayValue& array = level->array_value();
      lengths_.push_back(array.elements_size());
      if (array.elements().empty()) break;
      level = &array.elements(0);
    }
    if (lengths_.size() > kMaxArrayDimensions) {
      return Flaw{"is an array of more than 6 dimensions", "PostgreSQL allows at most 6."};
    }
    if (auto flaw = CheckLevel(value, 0)) return flaw;
    if (has_bytes_ && has_others_) {
      return Flaw{"is an array that mixes bytes with other values", "Send elements of one kind."};
    }
    return CheckBounds(value.array_value());
  }

  TypeOid type() const {
    if (!has_bytes_) return 0;
    return lengths_.empty() ? kByteaOid : kByteaArrayOid;
  }

  bool needs_delimiter() const {
    return leaves_ > 1 && (has_text_ || !(has_bytes_ || has_others_));
  }

 private:
  // NOLINTNEXTLINE(misc-no-recursion): at most kMaxArrayDimensions deep
  std::optional<Flaw> CheckLevel(const v1::Value& value, std::size_t depth) {
    if (value.has_array_value() != (depth < lengths_.size())) return kRagged;
    if (!value.has_array_value()) return CheckLeaf(value);
    const v1::ArrayValue& array = value.array_value();
    if (array.elements_size() != lengths_[depth]) return kRagged;
    if (depth > 0 && array.elements().empty()) return kRagged;
    if (depth > 0 && !array.lower_bounds().empty()) {
      return Flaw{"has lower_bounds on an inner array", "Put them all on the outermost array."};
    }
    for (const v1::Value& element : array.elements()) {
      if (auto flaw = CheckLevel(element, depth + 1)) return flaw;
    }
    return std::nullopt;
  }

  std::optional<Flaw> CheckLeaf(const v1::Value& value) {
    if (value.kind_case() == v1::Value::KIND_NOT_SET) {
      return Flaw{"has a value with no kind set", "Set null_value to send NULL."};
    }
    if (value.text_value().find('\0') != std::string::npos) {
      return Flaw{"has text with a NUL character, which PostgreSQL cannot store",
                  "Remove it, or send bytes to a bytea column."};
    }
    ++leaves_;
    has_text_ |= value.has_text_value();
    has_bytes_ |= value.has_bytes_value();
    has_others_ |= !value.has_bytes_value() && !value.has_null_value();
    return std::nullopt;
  }

  std::optional<Flaw> CheckBounds(const v1::ArrayValue& array) const {
    if (array.lower_bounds().empty()) return std::nullopt;
    if (leaves_ == 0 || std::cmp_not_equal(array.lower_bounds_size(), lengths_.size())) {
      return Flaw{"has lower_bounds that do not match its dimensions",
                  "Give one for each dimension, or none. An empty array has no dimensions."};
    }
    for (int i = 0; i < array.lower_bounds_size(); ++i) {
      if (array.lower_bounds(i) > std::numeric_limits<std::int32_t>::max() - lengths_[i]) {
        return Flaw{"has array indexes past 2147483646", "Use a smaller lower bound."};
      }
    }
    return std::nullopt;
  }

  std::vector<int> lengths_;  // of each dimension
  std::size_t leaves_ = 0;
  bool has_text_ = false;
  bool has_bytes_ = false;
  bool has_others_ = false;  // neither bytes nor NULL
};

bool IsPlainNumber(std::string_view text) {
  if (text.starts_with('-')) text.remove_prefix(1);
  const bool padded = text.size() > 1 && text[0] == '0' && text[1] != '.';
  return !text.empty() && text.front() != '.' && text.back() != '.' && !padded &&
         text.find_first_not_of("0123456789.") == std::string_view::npos;
}

// Whether the type would write `text` back as it is. False is always safe.
bool ReadsBack(std::string_view text, TypeOid type) {
  switch (type) {
    case 25:    // text
    case 1043:  // varchar
    case 1009:  // text[]
    case 1015:  // varchar[]
    case kByteaArrayOid:
      return true;
    case 16:  // bool
      return text == "true" || text == "false";
    case 20:    // int8
    case 21:    // int2
    case 23:    // int4
    case 1700:  // numeric
      return IsPlainNumber(text);
    case 1005:  // int2[]
    case 1007:  // int4[]
    case 1016:  // int8[]
      return text.find_first_not_of("{},-0123456789") == std::string_view::npos &&
             text.find(",0") == std::string_view::npos && !text.starts_with("{0");
    case 2950:  // uuid
      return text.size() == 36 && text[8] == '-' && text[13] == '-' && text[18] == '-' &&
             text[23] == '-' &&
             text.find_first_not_of("0123456789abcdef-") == std::string_view::npos;
    default:
      return false;
  }
}

}  // namespace

Fallible<ParameterShape> CheckParameters(const Values& values) {
  if (values.size() > kMaxParameters) {
    return InvalidRequest(fmt::format("The statement has {} parameters; PostgreSQL allows {}.",
                                      values.size(), kMaxParameters),
                          "Send arrays and unnest them, or use a Batch.");
  }
  ParameterShape shape;
  for (const v1::Value& value : values) {
    Inspection inspection;
    if (const auto flaw = inspection.Check(value)) {
      return InvalidRequest(fmt::format("Parameter ${} {}.", shape.types.size() + 1, flaw->what),
                            flaw->fix);
    }
    shape.types.push_back(inspection.type());
    shape.needs_delimiters |= inspection.needs_delimiter();
  }
  return shape;
}

Parameters::Parameters(const Values& values, const ParameterShape& shape,
                       std::string_view delimiters) {
  for (const v1::Value& value : values) {
    const std::size_t i = values_.size();
    if (value.has_null_value()) {
      AddText(nullptr);
    } else if (value.has_text_value()) {
      AddText(value.text_value().c_str());
    } else if (value.has_bytes_value()) {
      AddBytes(value.bytes_value());
    } else if (value.has_array_value()) {
      const char delimiter = i < delimiters.size() ? delimiters[i] : ',';
      Add(encoded_.emplace_front(EncodeArray(value.array_value(), delimiter)).c_str(), 0, 0,
          shape.types[i]);
    } else {
      AddText(encoded_.emplace_front(EncodeScalar(value)).c_str());
    }
  }
}

bool Parameters::UnalteredBy(const std::vector<TypeOid>& types) const {
  if (types.size() != values_.size()) return false;
  for (std::size_t i = 0; i < types.size(); ++i) {
    const bool is_text = values_[i] != nullptr && formats_[i] == 0;
    if (is_text && !ReadsBack(values_[i], types[i])) return false;
  }
  return true;
}

Parameters& Parameters::Add(const char* value, int length, int format, TypeOid type) {
  values_.push_back(value);
  lengths_.push_back(length);
  formats_.push_back(format);
  types_.push_back(type);
  return *this;
}

}  // namespace pgkeel
