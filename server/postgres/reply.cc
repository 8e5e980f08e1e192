#include "server/postgres/reply.h"

#include <libpq-fe.h>

#include <cstdlib>

namespace pgkeel {

void Reply::Clear::operator()(pg_result* result) const { PQclear(result); }

void Reply::Clear::operator()(char* memory) const { PQfreemem(memory); }

int Reply::columns() const { return PQnfields(result()); }

std::string_view Reply::ColumnName(int column) const { return PQfname(result(), column); }

TypeOid Reply::ColumnType(int column) const { return PQftype(result(), column); }

std::int32_t Reply::ColumnModifier(int column) const { return PQfmod(result(), column); }

std::optional<std::string_view> Reply::Cell(int column) const {
  const int length = PQgetlength(result(), 0, column);
  if (length == 0 && PQgetisnull(result(), 0, column) != 0) return std::nullopt;
  return std::string_view(PQgetvalue(result(), 0, column), length);
}

std::string_view Reply::tag() const { return PQcmdStatus(result_.get()); }

std::uint64_t Reply::rows_affected() const {
  return std::strtoull(PQcmdTuples(result_.get()), nullptr, 10);
}

int Reply::parameters() const { return PQnparams(result()); }

TypeOid Reply::ParameterType(int parameter) const { return PQparamtype(result(), parameter); }

}  // namespace pgkeel
