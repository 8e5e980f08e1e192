#include "tests/support/packed_rows.h"

#include <libpq-fe.h>

#include <memory>
#include <stdexcept>

namespace pgkeel::test {

TextRows Unpack(const v1::Result& result, int columns) {
  const std::string& packed = result.packed();
  std::size_t at = 0;
  TextRows rows(result.packed_count());
  for (auto& row : rows) {
    for (int column = 0; column < columns; ++column) {
      std::size_t mark = 0;
      for (unsigned shift = 0, byte = 0x80; byte >= 0x80; shift += 7) {
        byte = static_cast<unsigned char>(packed.at(at++));
        mark |= std::size_t{byte & 0x7FU} << shift;
      }
      row.emplace_back();
      if (mark == 0) continue;
      row.back() = packed.substr(at, mark - 1);
      at += mark - 1;
    }
  }
  if (at != packed.size()) throw std::runtime_error("the packed bytes are not whole rows");
  return rows;
}

TextRows DirectRows(const Sql& session, const std::string& sql) {
  const std::unique_ptr<PGresult, void (*)(PGresult*)> result(PQexec(session.handle(), sql.c_str()),
                                                              PQclear);
  if (PQresultStatus(result.get()) != PGRES_TUPLES_OK)
    throw std::runtime_error(PQerrorMessage(session.handle()));
  TextRows rows(PQntuples(result.get()));
  for (int row = 0; row < std::ssize(rows); ++row) {
    for (int column = 0; column < PQnfields(result.get()); ++column) {
      std::optional<std::string>& cell = rows[row].emplace_back();
      if (PQgetisnull(result.get(), row, column) == 0) cell = PQgetvalue(result.get(), row, column);
    }
  }
  return rows;
}

}  // namespace pgkeel::test
