// What one connection knows about the database's types.
#ifndef PGKEEL_SERVER_POSTGRES_TYPES_H_
#define PGKEEL_SERVER_POSTGRES_TYPES_H_

#include <cstdint>
#include <string>
#include <unordered_map>

namespace pgkeel {

using TypeOid = std::uint32_t;

inline constexpr TypeOid kByteaOid = 17;
inline constexpr TypeOid kByteaArrayOid = 1001;

// How a type's text becomes a Value.
struct Decoding {
  enum class Scalar : std::uint8_t { kText, kBool, kInt, kDouble, kBytes };

  Scalar scalar = Scalar::kText;  // of the elements, for an array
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

  // Users' types can be renamed and dropped.
  void ForgetUserTypes();

 private:
  const TypeRow* Find(TypeOid oid) const;
  TypeOid BaseOf(TypeOid oid) const;

  std::unordered_map<TypeOid, TypeRow> types_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_TYPES_H_
