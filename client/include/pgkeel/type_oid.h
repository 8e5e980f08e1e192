// Names PostgreSQL's types for Typed().
#ifndef PGKEEL_TYPE_OID_H_
#define PGKEEL_TYPE_OID_H_

#include <cstdint>

namespace pgkeel::inline client_library {

// A pg_type.oid. These are the common built-in types, whose OIDs are the same in every database.
// Write any other as TypeOid{oid}, with the number from a Column or from 'name'::regtype::oid.
enum class TypeOid : std::uint32_t {
  kInferred = 0,

  kBool = 16,
  kInt2 = 21,
  kInt4 = 23,
  kInt8 = 20,
  kFloat4 = 700,
  kFloat8 = 701,
  kNumeric = 1700,
  kMoney = 790,
  kOid = 26,
  kText = 25,
  kVarchar = 1043,
  kBpchar = 1042,
  kName = 19,
  kBytea = 17,
  kBit = 1560,
  kVarbit = 1562,
  kDate = 1082,
  kTime = 1083,
  kTimetz = 1266,
  kTimestamp = 1114,
  kTimestamptz = 1184,
  kInterval = 1186,
  kUuid = 2950,
  kJson = 114,
  kJsonb = 3802,
  kJsonpath = 4072,
  kXml = 142,
  kInet = 869,
  kCidr = 650,
  kMacaddr = 829,
  kTsvector = 3614,
  kTsquery = 3615,
  kRegclass = 2205,

  kBoolArray = 1000,
  kInt2Array = 1005,
  kInt4Array = 1007,
  kInt8Array = 1016,
  kFloat4Array = 1021,
  kFloat8Array = 1022,
  kNumericArray = 1231,
  kMoneyArray = 791,
  kOidArray = 1028,
  kTextArray = 1009,
  kVarcharArray = 1015,
  kBpcharArray = 1014,
  kNameArray = 1003,
  kByteaArray = 1001,
  kBitArray = 1561,
  kVarbitArray = 1563,
  kDateArray = 1182,
  kTimeArray = 1183,
  kTimetzArray = 1270,
  kTimestampArray = 1115,
  kTimestamptzArray = 1185,
  kIntervalArray = 1187,
  kUuidArray = 2951,
  kJsonArray = 199,
  kJsonbArray = 3807,
  kJsonpathArray = 4073,
  kXmlArray = 143,
  kInetArray = 1041,
  kCidrArray = 651,
  kMacaddrArray = 1040,
  kTsvectorArray = 3643,
  kTsqueryArray = 3645,
  kRegclassArray = 2210,
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_TYPE_OID_H_
