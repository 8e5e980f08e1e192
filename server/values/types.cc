#include "server/values/types.h"

namespace pgkeel {
namespace {

Decoding::Scalar ScalarOf(TypeOid oid) {
  switch (oid) {
    case kBoolOid:
      return Decoding::Scalar::kBool;
    case kByteaOid:
      return Decoding::Scalar::kBytes;
    case kInt8Oid:
    case kInt2Oid:
    case kInt4Oid:
    case kOidOid:
      return Decoding::Scalar::kInt;
    case kFloat4Oid:
    case kFloat8Oid:
      return Decoding::Scalar::kDouble;
    default:
      return Decoding::Scalar::kText;
  }
}

}  // namespace

const char* TypeCatalog::BuiltInSql() {
  return R"(SELECT oid, typname, typbasetype,
    CASE WHEN typoutput = 'pg_catalog.array_out'::pg_catalog.regproc THEN typelem ELSE 0 END,
    typdelim
  FROM pg_catalog.pg_type WHERE oid < 10000)";
}

const char* TypeCatalog::LookUpSql() {
  return R"(WITH RECURSIVE wanted(oid) AS (
    SELECT pg_catalog.unnest($1::pg_catalog.oid[])
    UNION
    SELECT pg_catalog.unnest(ARRAY[typbasetype, typelem])
    FROM wanted JOIN pg_catalog.pg_type USING (oid))
  SELECT oid, typname, typbasetype,
    CASE WHEN typoutput = 'pg_catalog.array_out'::pg_catalog.regproc THEN typelem ELSE 0 END,
    typdelim
  FROM pg_catalog.pg_type WHERE oid = ANY (ARRAY(SELECT oid FROM wanted)))";
}

std::string TypeCatalog::NameOf(TypeOid oid) const {
  const TypeRow* type = Find(oid);
  return type == nullptr ? "" : type->name;
}

Decoding TypeCatalog::DecodingOf(TypeOid oid) const {
  // An element that is a domain over an array stays text: nested, it would read as a dimension.
  const Place place = PlaceOf(oid);
  return {.scalar = ScalarOf(place.scalar), .array = place.array, .delimiter = place.delimiter};
}

Place TypeCatalog::PlaceOf(TypeOid oid) const {
  oid = BaseOf(oid);
  const TypeRow* type = Find(oid);
  if (type == nullptr || type->element == 0) return {.scalar = oid};
  const TypeRow* element = Find(type->element);
  return {.scalar = BaseOf(type->element),
          .array = true,
          .delimiter = element == nullptr ? type->delimiter : element->delimiter};
}

void TypeCatalog::ForgetUserTypes() {
  std::erase_if(types_, [](const auto& type) { return type.first >= kFirstAssignedOid; });
}

const TypeRow* TypeCatalog::Find(TypeOid oid) const {
  const auto found = types_.find(oid);
  return found == types_.end() ? nullptr : &found->second;
}

TypeOid TypeCatalog::BaseOf(TypeOid oid) const {
  for (const TypeRow* type = Find(oid); type != nullptr && type->base != 0; type = Find(oid)) {
    oid = type->base;
  }
  return oid;
}

}  // namespace pgkeel
