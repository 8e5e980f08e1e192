#include "client/command/table_columns.h"

#include "client/command/sql_names.h"

namespace pgkeel::command {

Expected<std::vector<CopyColumn>> TableColumns(const Client& client,
                                               const std::vector<std::string>& table,
                                               const CallOptions& options) {
  // A domain has its base type's category. Money is spelt as the database's own locale says.
  constexpr const char* kSql = R"(
      SELECT a.attname::text,
             t.typcategory = 'N' AND t.typoutput <> 'pg_catalog.cash_out'::regproc,
             t.typcategory = 'D'
      FROM pg_catalog.pg_attribute a JOIN pg_catalog.pg_type t ON t.oid = a.atttypid
      WHERE a.attrelid = $1::text::regclass AND a.attnum > 0 AND NOT a.attisdropped
        AND a.attgenerated = ''
      ORDER BY a.attnum)";
  const Expected<v1::QueryResponse> response = client.Query(
      Sql(kSql, QuoteNames(table, '.')), {.timeout = options.timeout,
                                          .read_only = true,
                                          .settings = options.settings,
                                          .stop = options.stop,
                                          .wait_for_database = options.wait_for_database});
  if (!response.ok()) {
    v1::Failure failure = response.failure();
    failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);  // of the copy
    return failure;
  }
  std::vector<CopyColumn> columns;
  for (const v1::Row& row : response->result().rows()) {
    CopyColumn& column = columns.emplace_back(CopyColumn{.name = row.values(0).text_value()});
    if (row.values(1).bool_value()) column.kind = CopyColumn::Kind::kNumber;
    if (row.values(2).bool_value()) column.kind = CopyColumn::Kind::kDate;
  }
  return columns;
}

std::vector<std::string> NamesOf(const std::vector<CopyColumn>& columns) {
  std::vector<std::string> names;
  names.reserve(columns.size());
  for (const CopyColumn& column : columns) names.push_back(column.name);
  return names;
}

}  // namespace pgkeel::command
