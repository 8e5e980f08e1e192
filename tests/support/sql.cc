#include "tests/support/sql.h"

#include <libpq-fe.h>

#include <stdexcept>

namespace pgkeel::test {

Sql::Sql(const std::string& url) : connection_(PQconnectdb(url.c_str()), PQfinish) {
  if (PQstatus(handle()) != CONNECTION_OK) throw std::runtime_error(PQerrorMessage(handle()));
  PQsetNoticeProcessor(handle(), [](void*, const char*) {}, nullptr);
}

void Sql::Exec(const std::string& sql, const Parameters& parameters) { Rows(sql, parameters); }

std::vector<std::vector<std::string>> Sql::Rows(const std::string& sql,
                                                const Parameters& parameters) {
  std::vector<const char*> values;
  for (const std::string& parameter : parameters) values.push_back(parameter.c_str());
  const std::unique_ptr<PGresult, void (*)(PGresult*)> result(
      values.empty() ? PQexec(handle(), sql.c_str())
                     : PQexecParams(handle(), sql.c_str(), static_cast<int>(values.size()), nullptr,
                                    values.data(), nullptr, nullptr, 0),
      PQclear);
  const ExecStatusType status = PQresultStatus(result.get());
  if (status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK) {
    throw std::runtime_error(sql + ": " + PQerrorMessage(handle()));
  }

  std::vector<std::vector<std::string>> rows(PQntuples(result.get()));
  for (int row = 0; row < PQntuples(result.get()); ++row) {
    for (int column = 0; column < PQnfields(result.get()); ++column) {
      const bool null = PQgetisnull(result.get(), row, column) != 0;
      rows[row].emplace_back(null ? "NULL" : PQgetvalue(result.get(), row, column));
    }
  }
  return rows;
}

std::string Sql::Scalar(const std::string& sql, const Parameters& parameters) {
  const auto rows = Rows(sql, parameters);
  if (rows.empty() || rows.front().empty()) throw std::runtime_error(sql + ": no value");
  return rows.front().front();
}

std::int64_t Sql::Number(const std::string& sql, const Parameters& parameters) {
  return std::stoll(Scalar(sql, parameters));
}

}  // namespace pgkeel::test
