// What one connection knows about the database's types.
#ifndef PGKEEL_SERVER_VALUES_TYPES_H_
#define PGKEEL_SERVER_VALUES_TYPES_H_

#include <cstdint>
#include <string>
#include <unordered_map>

#include "text/value_decoding.h"

namespace pgkeel {

using TypeOid = std::uint32_t;

// Lower OIDs are assigned in PostgreSQL's source and never change.
inline constexpr TypeOid kFirstAssignedOid = 10000;

inline constexpr TypeOid kBoolOid = 16;
inline constexpr TypeOid kByteaOid = 17;
inline constexpr TypeOid kNameOid = 19;
inline constexpr TypeOid kInt8Oid = 20;
inline constexpr TypeOid kInt2Oid = 21;
inline constexpr TypeOid kInt4Oid = 23;
inline constexpr TypeOid kTextOid = 25;
inline constexpr TypeOid kOidOid = 26;
inline constexpr TypeOid kJsonOid = 114;
inline constexpr TypeOid kFloat4Oid = 700;
inline constexpr TypeOid kFloat8Oid = 701;
inline constexpr TypeOid kUnknownOid = 705;
inline constexpr TypeOid kMoneyOid = 790;
inline constexpr TypeOid kBoolArrayOid = 1000;
inline constexpr TypeOid kByteaArrayOid = 1001;
inline constexpr TypeOid kInt2ArrayOid = 1005;
inline constexpr TypeOid kInt4ArrayOid = 1007;
inline constexpr TypeOid kTextArrayOid = 1009;
inline constexpr TypeOid kVarcharArrayOid = 1015;
inline constexpr TypeOid kInt8ArrayOid = 1016;
inline constexpr TypeOid kFloat8ArrayOid = 1022;
inline constexpr TypeOid kBpcharOid = 1042;
inline constexpr TypeOid kVarcharOid = 1043;
inline constexpr TypeOid kIntervalOid = 1186;
inline constexpr TypeOid kNumericArrayOid = 1231;
inline constexpr TypeOid kNumericOid = 1700;
inline constexpr TypeOid kUuidOid = 2950;
inline constexpr TypeOid kJsonbOid = 3802;

// The type that reads a parameter's text, with domains seen through.
struct Place {
  bool operator==(const Place&) const = default;
  bool IsJson() const { return !array && (scalar == kJsonOid || scalar == kJsonbOid); }

  TypeOid scalar = 0;  // of the elements, for an array; 0 if nothing is known
  bool array = false;
  char delimiter = ',';
};

// One row of pg_type.
struct TypeRow {
  std::string name;
  TypeOid base = 0;     // of a domain
  TypeOid element = 0;  // of a true array, which int2vector and point are not
  char delimiter = ',';
};

class TypeCatalog {
 public:
  // Both return oid, name, base, element and delimiter. The second takes an oid[], and adds the
  // types that those are built from.
  static const char* BuiltInSql();
  static const char* LookUpSql();

  void Add(TypeOid oid, TypeRow row) { types_[oid] = std::move(row); }
  bool Knows(TypeOid oid) const { return types_.contains(oid); }

  // An unknown type has no name, and stays text.
  std::string NameOf(TypeOid oid) const;
  Decoding DecodingOf(TypeOid oid) const;
  Place PlaceOf(TypeOid oid) const;

  // Users' types can be renamed and dropped.
  void ForgetUserTypes();

 private:
  const TypeRow* Find(TypeOid oid) const;
  TypeOid BaseOf(TypeOid oid) const;

  std::unordered_map<TypeOid, TypeRow> types_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_TYPES_H_
