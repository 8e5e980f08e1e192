#include "server/values/parameters.h"

#include <fmt/core.h>

#include <cstdint>
#include <cstring>
#include <limits>
#include <optional>

#include "server/values/array_text.h"
#include "server/values/scalar_text.h"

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

  std::size_t leaves() const { return leaves_; }

  TypeOid type() const {
    if (!has_bytes_) return 0;
    return lengths_.empty() ? kByteaOid : kByteaArrayOid;
  }

  // `named` is the type that the parameter is sent with, or 0.
  bool NeedsPlace(TypeOid named) const {
    if (named == kByteaArrayOid) return false;
    if (!lengths_.empty()) return true;
    return has_number_ && (named == 0 || named == kMoneyOid || named >= kFirstAssignedOid);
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
    has_number_ |= value.has_bool_value() || value.has_int_value() || value.has_double_value();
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
  bool has_number_ = false;  // or a boolean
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
    case kTextOid:
    case kVarcharOid:
    case kTextArrayOid:
    case kVarcharArrayOid:
    case kByteaArrayOid:
      return true;
    case kBoolOid:
      return text == "true" || text == "false";
    case kInt8Oid:
    case kInt2Oid:
    case kInt4Oid:
    case kNumericOid:
      return IsPlainNumber(text);
    case kInt2ArrayOid:
    case kInt4ArrayOid:
    case kInt8ArrayOid:
      return text.find_first_not_of("{},-0123456789") == std::string_view::npos &&
             text.find(",0") == std::string_view::npos && !text.starts_with("{0");
    case kUuidOid:
      return text.size() == 36 && text[8] == '-' && text[13] == '-' && text[18] == '-' &&
             text[23] == '-' &&
             text.find_first_not_of("0123456789abcdef-") == std::string_view::npos;
    default:
      return false;
  }
}

std::string Encode(const v1::Value& value, const Place& place, const Typing& typing) {
  const Notation notation = Notation::For(place.scalar, typing.decimal_point);
  if (!value.has_array_value()) return EncodeScalar(value, notation);
  if (place.IsJson()) return EncodeJsonArray(value.array_value());
  return EncodeArray(value.array_value(), place.delimiter, notation);
}

}  // namespace

Fallible<ParameterShape> CheckParameters(const Values& values,
                                         const google::protobuf::RepeatedField<TypeOid>& types) {
  if (values.size() > kMaxParameters) {
    return InvalidRequest(fmt::format("The statement has {} parameters; PostgreSQL allows {}.",
                                      values.size(), kMaxParameters),
                          "Send arrays and unnest them, or use a Batch.");
  }
  if (types.size() > values.size()) {
    return InvalidRequest(fmt::format("The statement has {} param_types for {} parameters.",
                                      types.size(), values.size()),
                          "Give at most one type for each parameter.");
  }
  ParameterShape shape;
  for (const v1::Value& value : values) {
    Inspection inspection;
    if (const auto flaw = inspection.Check(value)) {
      return InvalidRequest(fmt::format("Parameter ${} {}.", shape.types.size() + 1, flaw->what),
                            flaw->fix);
    }
    shape.scalars += inspection.leaves();
    const auto i = static_cast<int>(shape.types.size());
    const TypeOid named = i < types.size() ? types[i] : 0;
    const TypeOid own = inspection.type();
    if (own == kByteaOid && named == kUnknownOid) {
      shape.types.push_back(0);
      shape.needs_places = true;
      continue;
    }
    if (own != 0 && named != 0 && named != own && named < kFirstAssignedOid) {
      return InvalidRequest(
          fmt::format("Parameter ${} is bytes, but param_types names type {}.", i + 1, named),
          "Send it as text, or leave its type out: bytes are bytea.");
    }
    shape.types.push_back(named != 0 ? named : own);
    shape.needs_places |= inspection.NeedsPlace(shape.types.back());
  }
  return shape;
}

Parameters::Parameters(const Values& values, const Typing& typing) {
  for (const v1::Value& value : values) {
    const std::size_t i = values_.size();
    const TypeOid type = typing.types[i];
    const Place place = i < typing.places.size() ? typing.places[i] : Place{.scalar = type};
    if (value.has_null_value() || value.has_text_value()) {
      Add(value.has_null_value() ? nullptr : value.text_value().c_str(), 0, 0, type);
    } else if (value.has_bytes_value() && type == kByteaOid) {
      AddBytes(value.bytes_value());
    } else if (value.has_bytes_value() && type == 0) {
      // The binary form of these types is the bytes themselves. libpq would cut a text at a NUL.
      const std::string& bytes = value.bytes_value();
      const bool raw = !place.array && (place.scalar == kByteaOid || place.scalar == kTextOid ||
                                        place.scalar == kVarcharOid);
      const bool binary = raw || bytes.find('\0') != std::string::npos;
      Add(bytes.c_str(), static_cast<int>(bytes.size()), binary ? 1 : 0, 0);
    } else {
      Add(encoded_.emplace_front(Encode(value, place, typing)).c_str(), 0, 0, type);
    }
  }
}

bool Parameters::UnalteredBy(const std::vector<TypeOid>& types) const {
  if (types.size() != values_.size()) return false;
  for (std::size_t i = 0; i < types.size(); ++i) {
    const bool is_inferred = values_[i] != nullptr && types_[i] == 0;
    const bool is_bytea = formats_[i] == 1 && types[i] == kByteaOid;
    if (is_inferred && !is_bytea && !ReadsBack(values_[i], types[i])) return false;
  }
  return true;
}

Parameters& Parameters::Add(const char* value, int length, int format, TypeOid type) {
  if (value != nullptr) bytes_ += format == 0 ? std::strlen(value) : length;
  values_.push_back(value);
  lengths_.push_back(length);
  formats_.push_back(format);
  types_.push_back(type);
  return *this;
}

}  // namespace pgkeel
