#include "server/values/own_type.h"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "absl/strings/numbers.h"

namespace pgkeel {
namespace {

constexpr std::int64_t kExactInDouble = std::int64_t{1} << 53;

// The kinds and the range of a value, or of an array's elements.
class Survey {
 public:
  explicit Survey(const v1::Value& value) { Add(value); }

  bool IsBoolean() const { return booleans_ && !numbers_ && !others_; }
  bool IsNumeric() const { return numbers_ && !booleans_ && !others_; }
  bool doubles() const { return doubles_; }
  bool whole() const { return whole_; }
  bool fits_float4() const { return fits_float4_; }

  bool Within(std::int64_t lowest, std::int64_t highest) const {
    return whole_ && lowest_ >= lowest && highest_ <= highest;
  }
  template <typename Integer>
  bool Fits() const {
    return Within(std::numeric_limits<Integer>::min(), std::numeric_limits<Integer>::max());
  }

 private:
  // NOLINTNEXTLINE(misc-no-recursion): at most kMaxArrayDimensions deep
  void Add(const v1::Value& value) {
    for (const v1::Value& element : value.array_value().elements()) Add(element);
    booleans_ |= value.has_bool_value();
    others_ |= value.has_text_value() || value.has_bytes_value();
    if (value.has_int_value()) AddInteger(value.int_value());
    if (value.has_double_value()) AddDouble(value.double_value());
  }

  void AddInteger(std::int64_t number) {
    numbers_ = true;
    lowest_ = std::min(lowest_, number);
    highest_ = std::max(highest_, number);
  }

  void AddDouble(double number) {
    using Float = std::numeric_limits<float>;
    numbers_ = doubles_ = true;
    const double size = std::abs(number);
    fits_float4_ &=
        !std::isfinite(size) || size == 0 || (size >= Float::denorm_min() && size <= Float::max());
    if (number == std::trunc(number) && number >= -0x1p63 && number < 0x1p63) {
      AddInteger(static_cast<std::int64_t>(number));
    } else {
      whole_ = false;
    }
  }

  bool booleans_ = false;
  bool numbers_ = false;
  bool doubles_ = false;
  bool others_ = false;
  bool whole_ = true;  // and within int8
  bool fits_float4_ = true;
  std::int64_t lowest_ = 0;
  std::int64_t highest_ = 0;
};

bool KeepsMeaning(const Survey& survey, TypeOid type) {
  const bool numeric = survey.IsNumeric();
  switch (type) {
    case kVarcharOid:  // unlike text, these are never inferred for want of a hint
    case kBpcharOid:
    case kNameOid:
    case kJsonOid:
    case kJsonbOid:
      return true;
    case kBoolOid:
      return survey.Within(0, 1);
    case kInt2Oid:
      return numeric && survey.Fits<std::int16_t>();
    case kInt4Oid:
      return numeric && survey.Fits<std::int32_t>();
    case kOidOid:
      return numeric && survey.Fits<std::uint32_t>();
    case kInt8Oid:
      return numeric && survey.whole();
    case kFloat4Oid:
      return numeric && survey.fits_float4();
    case kFloat8Oid:
      return numeric && (survey.doubles() || survey.Within(-kExactInDouble, kExactInDouble));
    case kNumericOid:
    case kIntervalOid:
      return numeric;
    default:
      return false;
  }
}

TypeOid ArrayOf(TypeOid type) {
  switch (type) {
    case kBoolOid:
      return kBoolArrayOid;
    case kInt4Oid:
      return kInt4ArrayOid;
    case kInt8Oid:
      return kInt8ArrayOid;
    case kFloat8Oid:
      return kFloat8ArrayOid;
    default:
      return kNumericArrayOid;
  }
}

}  // namespace

OwnType OwnTypeFor(const v1::Value& value, const Place& place) {
  const Survey survey(value);
  if ((!survey.IsBoolean() && !survey.IsNumeric()) || place.IsJson()) return {};
  const bool array = value.has_array_value();
  if (array == place.array && KeepsMeaning(survey, place.scalar)) return {};
  OwnType own{.wide = survey.doubles() ? kFloat8Oid : kInt8Oid, .narrow = kNumericOid};
  if (survey.whole()) own.narrow = survey.Fits<std::int32_t>() ? kInt4Oid : kInt8Oid;
  if (survey.IsBoolean()) own = {.wide = kBoolOid, .narrow = kBoolOid};
  return array ? OwnType{.wide = ArrayOf(own.wide), .narrow = ArrayOf(own.narrow)} : own;
}

bool ReadsDifferentlyElsewhere(const v1::Value& value) {
  // A fraction as money, an empty array as JSON, and bytes as text.
  return value.has_bytes_value() || !Survey(value).whole() ||
         (value.has_array_value() && value.array_value().elements().empty());
}

bool TextSuits(std::string_view text, const Place& place) {
  const absl::string_view given(text.data(), text.size());
  std::int64_t integer = 0;
  double real = 0;
  bool truth = false;
  if (place.array) return text.starts_with('{');
  if (place.scalar == kBoolOid) return absl::SimpleAtob(given, &truth);
  if (place.scalar == kInt4Oid || place.scalar == kInt8Oid)
    return absl::SimpleAtoi(given, &integer);
  return absl::SimpleAtod(given, &real);
}

}  // namespace pgkeel
