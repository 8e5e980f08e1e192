#include "client/command/arguments/parameter_type.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

#include "absl/strings/ascii.h"
#include "text/number.h"

namespace pgkeel::command {
namespace {

struct BuiltInType {
  std::string_view name;  // pg_type.typname
  TypeOid oid;
  TypeOid array;
};

constexpr auto kBuiltInTypes = std::to_array<BuiltInType>({
    {"bool", TypeOid::kBool, TypeOid::kBoolArray},
    {"int2", TypeOid::kInt2, TypeOid::kInt2Array},
    {"int4", TypeOid::kInt4, TypeOid::kInt4Array},
    {"int8", TypeOid::kInt8, TypeOid::kInt8Array},
    {"float4", TypeOid::kFloat4, TypeOid::kFloat4Array},
    {"float8", TypeOid::kFloat8, TypeOid::kFloat8Array},
    {"numeric", TypeOid::kNumeric, TypeOid::kNumericArray},
    {"money", TypeOid::kMoney, TypeOid::kMoneyArray},
    {"oid", TypeOid::kOid, TypeOid::kOidArray},
    {"text", TypeOid::kText, TypeOid::kTextArray},
    {"varchar", TypeOid::kVarchar, TypeOid::kVarcharArray},
    {"bpchar", TypeOid::kBpchar, TypeOid::kBpcharArray},
    {"name", TypeOid::kName, TypeOid::kNameArray},
    {"bytea", TypeOid::kBytea, TypeOid::kByteaArray},
    {"bit", TypeOid::kBit, TypeOid::kBitArray},
    {"varbit", TypeOid::kVarbit, TypeOid::kVarbitArray},
    {"date", TypeOid::kDate, TypeOid::kDateArray},
    {"time", TypeOid::kTime, TypeOid::kTimeArray},
    {"timetz", TypeOid::kTimetz, TypeOid::kTimetzArray},
    {"timestamp", TypeOid::kTimestamp, TypeOid::kTimestampArray},
    {"timestamptz", TypeOid::kTimestamptz, TypeOid::kTimestamptzArray},
    {"interval", TypeOid::kInterval, TypeOid::kIntervalArray},
    {"uuid", TypeOid::kUuid, TypeOid::kUuidArray},
    {"json", TypeOid::kJson, TypeOid::kJsonArray},
    {"jsonb", TypeOid::kJsonb, TypeOid::kJsonbArray},
    {"jsonpath", TypeOid::kJsonpath, TypeOid::kJsonpathArray},
    {"xml", TypeOid::kXml, TypeOid::kXmlArray},
    {"inet", TypeOid::kInet, TypeOid::kInetArray},
    {"cidr", TypeOid::kCidr, TypeOid::kCidrArray},
    {"macaddr", TypeOid::kMacaddr, TypeOid::kMacaddrArray},
    {"tsvector", TypeOid::kTsvector, TypeOid::kTsvectorArray},
    {"tsquery", TypeOid::kTsquery, TypeOid::kTsqueryArray},
    {"regclass", TypeOid::kRegclass, TypeOid::kRegclassArray},
});

struct TypeAlias {
  std::string_view alias;
  std::string_view name;
};

constexpr auto kTypeAliases = std::to_array<TypeAlias>({
    {"boolean", "bool"},
    {"smallint", "int2"},
    {"int", "int4"},
    {"integer", "int4"},
    {"bigint", "int8"},
    {"real", "float4"},
    {"float", "float8"},
    {"double precision", "float8"},
    {"decimal", "numeric"},
    {"character varying", "varchar"},
    {"char", "bpchar"},
    {"character", "bpchar"},
    {"bit varying", "varbit"},
    {"time without time zone", "time"},
    {"time with time zone", "timetz"},
    {"timestamp without time zone", "timestamp"},
    {"timestamp with time zone", "timestamptz"},
});

// Removes what marks an array type, and says whether there was any. As in SQL, the number of
// dimensions is no part of the type.
bool StripArrayMarks(std::string& name) {
  const std::size_t size = name.size();
  if (name.starts_with('_')) {
    name.erase(0, 1);
  } else {
    while (name.ends_with("[]")) name.resize(name.size() - 2);
  }
  return name.size() != size;
}

}  // namespace

absl::StatusOr<TypeOid> ParseParameterType(const std::string& text) {
  const auto refuse = [&](const char* why) {
    return absl::InvalidArgumentError("'" + text + "' " + why);
  };
  if (!text.empty() && std::ranges::all_of(text, [](char c) { return absl::ascii_isdigit(c); })) {
    const auto oid = ParseNumber<std::uint32_t>(text);
    if (!oid.has_value()) return refuse("is above the largest OID, 4294967295");
    return TypeOid{*oid};
  }
  if (text.find('(') != std::string::npos) {
    return refuse("has a length or precision, which a parameter cannot; cast it in the SQL");
  }

  std::string name = absl::AsciiStrToLower(text);
  const bool is_array = StripArrayMarks(name);
  absl::RemoveExtraAsciiWhitespace(&name);
  const auto* alias = std::ranges::find(kTypeAliases, name, &TypeAlias::alias);
  if (alias != kTypeAliases.end()) name = alias->name;
  const auto* type = std::ranges::find(kBuiltInTypes, name, &BuiltInType::name);
  if (type == kBuiltInTypes.end()) {
    return refuse(
        "is not a common built-in type, such as int8, numeric or text[]; give the type's OID, "
        "from SELECT 'NAME'::regtype::oid, or cast the parameter in the SQL");
  }
  return is_array ? type->array : type->oid;
}

}  // namespace pgkeel::command
