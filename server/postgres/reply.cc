#include "server/postgres/reply.h"

#include <libpq-fe.h>

#include "text/number.h"

namespace pgkeel {

void Reply::Clear::operator()(pg_result* result) const { PQclear(result); }

void Reply::Clear::operator()(char* memory) const { PQfreemem(memory); }

int Reply::columns() const { return PQnfields(result()); }

std::string_view Reply::ColumnName(int column) const { return PQfname(result(), column); }

TypeOid Reply::ColumnType(int column) const { return PQftype(result(), column); }

std::int32_t Reply::ColumnModifier(int column) const { return PQfmod(result(), column); }

std::optional<std::size_t> Reply::ColumnWidth(int column) const {
  constexpr std::size_t kWidestFixedText = 128;
  constexpr std::size_t kBytesPerCharacter = 4;
  const TypeOid type = ColumnType(column);
  if (type < kFirstAssignedOid && PQfsize(result(), column) > 0) return kWidestFixedText;
  const bool has_length = (type == kBpcharOid || type == kVarcharOid || type == kNumericOid) &&
                          ColumnModifier(column) > 0;
  if (!has_length) return std::nullopt;
  // A numeric's precision is the upper half of its modifier.
  return type == kNumericOid ? kWidestFixedText + (ColumnModifier(column) >> 16)
                             : kBytesPerCharacter * ColumnModifier(column);
}

bool Reply::NextRow() { return ++row_ < PQntuples(result()); }

std::optional<std::string_view> Reply::Cell(int column) const {
  const int length = PQgetlength(result(), row_, column);
  if (length == 0 && PQgetisnull(result(), row_, column) != 0) return std::nullopt;
  return std::string_view(PQgetvalue(result(), row_, column), length);
}

std::string_view Reply::tag() const { return PQcmdStatus(result_.get()); }

std::uint64_t Reply::rows_affected() const {
  return ParseNumber<std::uint64_t>(PQcmdTuples(result_.get())).value_or(0);
}

int Reply::parameters() const { return PQnparams(result()); }

TypeOid Reply::ParameterType(int parameter) const { return PQparamtype(result(), parameter); }

}  // namespace pgkeel
